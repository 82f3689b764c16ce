/* From Python's objects to the structures of field.h. Whatever returns false or NULL has set an exception. */
#ifndef GPUDECODE_ARGUMENTS_H
#define GPUDECODE_ARGUMENTS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernels.h"

/* The fields of one call, and the buffers that keep their bytes alive. Starts zeroed. */
typedef struct {
    Field *fields;
    Py_buffer *buffers; /* two a field */
    size_t count;
    Member *members;
    size_t member_count;
} Batch;

bool refuse(const char *message);
void *allocate(size_t count, size_t size);

/* These converters are for PyArg_ParseTuple's "O&"; its own unsigned formats let numbers wrap. */
int to_uint32(PyObject *object, void *out);
int to_kernels(PyObject *object, void *out);

/* Call close_batch afterwards, whether these succeed or not. */
bool open_batch(PyObject *tuple, Batch *batch);
bool read_members(PyObject *tuple, Batch *batch);
void close_batch(Batch *batch);

/* Release the buffer afterwards, whether these succeed or not. `formats` are those of Python's `struct`. The
 * parts must lie within so many points, and fill a row of `out`. */
bool open_output(PyObject *array, size_t rows, const char *formats, Py_buffer *buffer, Output *out);
bool open_parts(PyObject *array, size_t points, Output out, Py_buffer *buffer, Parts *parts);

bool read_statistics(PyObject *tuple, Statistic *statistics);
bool read_normalisations(PyObject *tuple, size_t count, Normalisation *normalisations);

static inline Ensemble ensemble_of(const Batch *batch)
{
    return (Ensemble){batch->fields, batch->members, batch->count, batch->member_count};
}

#endif
