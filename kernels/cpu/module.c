/* gpudecode.backends._cpu: reads the named tuples of a batch, then decodes it without the GIL. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "kernels.h"

/* The fields of one call, and the buffers that keep their bytes alive. */
typedef struct {
    Field *fields;
    Py_buffer *buffers; /* two a field */
    size_t count;
} Batch;

static bool refuse(const char *message)
{
    PyErr_SetString(PyExc_ValueError, message);
    return false;
}

static void *allocate(size_t count, size_t size)
{
    void *memory = PyMem_Calloc(count, size);
    return memory ? memory : PyErr_NoMemory();
}

/* These converters are for PyArg_ParseTuple's "O&"; its own unsigned formats let numbers wrap. */
static int to_uint32(PyObject *object, void *out)
{
    long long number = PyLong_AsLongLong(object);
    if (number == -1 && PyErr_Occurred())
        return false;
    *(uint32_t *)out = (uint32_t)number;
    return (0 <= number && number <= UINT32_MAX) || refuse("a count is negative or needs more than 32 bits");
}

static int to_kernels(PyObject *object, void *out)
{
    const Kernels **kernels = out;
    for (size_t i = 0; PyUnicode_Check(object) && (*kernels = instruction_set(i)); i++)
        if (PyUnicode_CompareWithASCIIString(object, (*kernels)->name) == 0)
            return true;
    return refuse("this processor has no such instruction set");
}

static int to_groups(PyObject *object, void *out)
{
    Groups *g = out;
    uint32_t *parts[] = {
        &g->missing_management, &g->number,      &g->width_reference, &g->width_bits, &g->length_reference,
        &g->length_increment,   &g->last_length, &g->length_bits,     &g->order,      &g->descriptor_octets};
    for (size_t i = 0; object != Py_None && i < sizeof parts / sizeof *parts; i++) {
        PyObject *part = PyTuple_GetItem(object, (Py_ssize_t)i);
        if (!part || !to_uint32(part, parts[i]))
            return false;
    }
    return true;
}

static int to_levels(PyObject *object, void *out)
{
    Field *field = out;
    Py_ssize_t count = PyTuple_Size(object);
    if (count <= 0)
        return count == 0;
    if (!(field->levels = allocate((size_t)count, sizeof *field->levels)))
        return false;
    for (Py_ssize_t i = 0; i < count; i++) {
        long level = PyLong_AsLong(PyTuple_GetItem(object, i));
        if (level == -1 && PyErr_Occurred())
            return false;
        if (level < INT16_MIN || level > UINT16_MAX)
            return refuse("a run-length level needs more than 16 bits");
        field->levels[field->level_count++] = (int32_t)level;
    }
    return true;
}

static bool borrow(PyObject *object, Py_buffer *buffer, Bytes *bytes)
{
    if (PyObject_GetBuffer(object, buffer, PyBUF_SIMPLE) < 0)
        return false;
    *bytes = (Bytes){buffer->buf, (size_t)buffer->len};
    return true;
}

static int to_packing(PyObject *object, void *out)
{
    Field *field = out;
    PyObject *ccsds;
    if (!PyTuple_Check(object))
        return refuse("a field's packing is not a Packing");
    return PyArg_ParseTuple(object, "O&O&diiO&O&OO&:Packing", to_uint32, &field->template, to_uint32,
                            &field->size, &field->reference, &field->binary_scale, &field->decimal_scale,
                            to_uint32, &field->bits, to_groups, &field->groups, &ccsds, to_levels, field);
}

static bool read_field(PyObject *packed, Field *field, Py_buffer buffers[2])
{
    PyObject *data, *bitmap;
    if (!PyTuple_Check(packed))
        return refuse("a field is not a Packed");
    if (!PyArg_ParseTuple(packed, "O&OO:Packed", to_packing, field, &data, &bitmap))
        return false;
    if (!within_limits(field))
        return refuse("the cpu back end does not take this packing, or it is outside GRIB's limits");
    field->has_bitmap = bitmap != Py_None;
    return borrow(data, &buffers[0], &field->data) &&
           (!field->has_bitmap || borrow(bitmap, &buffers[1], &field->bitmap));
}

/* Call close_batch afterwards, whether this succeeds or not. */
static bool open_batch(PyObject *tuple, Batch *batch)
{
    size_t count = (size_t)PyTuple_Size(tuple);
    if (!(batch->fields = allocate(count, sizeof(Field))) ||
        !(batch->buffers = allocate(2 * count, sizeof(Py_buffer))))
        return false;
    while (batch->count < count) {
        size_t i = batch->count++;
        if (!read_field(PyTuple_GetItem(tuple, (Py_ssize_t)i), &batch->fields[i], &batch->buffers[2 * i]))
            return false;
    }
    return true;
}

static void close_batch(Batch *batch)
{
    for (size_t i = 0; i < batch->count; i++) {
        PyMem_Free(batch->fields[i].levels);
        PyBuffer_Release(&batch->buffers[2 * i]);
        PyBuffer_Release(&batch->buffers[2 * i + 1]);
    }
    PyMem_Free(batch->fields);
    PyMem_Free(batch->buffers);
}

/* Release the buffer afterwards, whether this succeeds or not. */
static bool open_output(PyObject *array, Py_ssize_t rows, bool doubles, Py_buffer *buffer, Output *out)
{
    if (PyObject_GetBuffer(array, buffer, PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0)
        return false;
    if (strcmp(buffer->format, "f") && (!doubles || strcmp(buffer->format, "d")))
        return refuse(doubles ? "out must be aligned float32 or float64" : "out must be aligned float32");
    if (buffer->ndim != 2 || buffer->shape[0] != rows)
        return refuse("out must have two axes, and one row for each result");
    *out = (Output){buffer->buf, (size_t)rows, (size_t)buffer->shape[1], (size_t)buffer->itemsize};
    return (uintptr_t)out->at % out->item_size == 0 || refuse("out must be aligned");
}

static PyObject *list_faults(const Fault *faults, size_t count)
{
    PyObject *list = PyList_New(0);
    for (size_t i = 0; list && i < count; i++) {
        if (!faults[i])
            continue;
        PyObject *pair = Py_BuildValue("ni", (Py_ssize_t)i, (int)faults[i]);
        if (!pair || PyList_Append(list, pair) < 0)
            Py_CLEAR(list);
        Py_XDECREF(pair);
    }
    return list;
}

static PyObject *decode(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const Kernels *kernels;
    PyObject *fields, *array, *result = NULL;
    Py_ssize_t threads;
    if (!PyArg_ParseTuple(arguments, "O&O!On", to_kernels, &kernels, &PyTuple_Type, &fields, &array,
                          &threads))
        return NULL;
    Batch batch = {0};
    Py_buffer buffer = {0};
    Output out;
    Fault *faults = NULL;
    if (open_output(array, PyTuple_Size(fields), true, &buffer, &out) && open_batch(fields, &batch) &&
        (faults = allocate(batch.count, sizeof *faults))) {
        Py_BEGIN_ALLOW_THREADS
        decode_fields(kernels, batch.fields, out, threads > 1 ? (size_t)threads : 1, faults);
        Py_END_ALLOW_THREADS
        result = list_faults(faults, batch.count);
    }
    PyMem_Free(faults);
    close_batch(&batch);
    PyBuffer_Release(&buffer);
    return result;
}

static PyObject *check(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const Kernels *kernels;
    PyObject *fields, *result = NULL;
    uint32_t points;
    if (!PyArg_ParseTuple(arguments, "O&O!O&", to_kernels, &kernels, &PyTuple_Type, &fields, to_uint32, &points))
        return NULL;
    Batch batch = {0};
    Fault *faults = NULL;
    if (open_batch(fields, &batch) && (faults = allocate(batch.count, sizeof *faults))) {
        Py_BEGIN_ALLOW_THREADS
        check_fields(kernels, batch.fields, batch.count, points, faults);
        Py_END_ALLOW_THREADS
        result = list_faults(faults, batch.count);
    }
    PyMem_Free(faults);
    close_batch(&batch);
    return result;
}

static bool read_members(PyObject *tuple, size_t field_count, Member *members)
{
    uint64_t total = 0;
    for (Py_ssize_t i = 0; i < PyTuple_Size(tuple); i++) {
        uint32_t added, subtracted;
        double tolerance;
        if (!PyArg_Parse(PyTuple_GetItem(tuple, i), "(O&O&d)", to_uint32, &added, to_uint32, &subtracted,
                         &tolerance))
            return false;
        members[i] = (Member){added, subtracted, tolerance};
        total += (uint64_t)added + subtracted;
    }
    return total == field_count || refuse("the members do not add up to the fields");
}

static bool read_statistics(PyObject *tuple, Statistic *statistics)
{
    for (Py_ssize_t i = 0; i < PyTuple_Size(tuple); i++) {
        int kind;
        double parameter;
        if (!PyArg_Parse(PyTuple_GetItem(tuple, i), "(id)", &kind, &parameter))
            return false;
        if (kind < 0 || kind >= KINDS)
            return refuse("unknown kind of statistic");
        if (kind == PERCENTILE && !(parameter >= 0 && parameter <= 100))
            return refuse("a percentile runs from 0 to 100");
        statistics[i] = (Statistic){(Kind)kind, parameter};
    }
    return true;
}

static PyObject *reduce(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const Kernels *kernels;
    PyObject *fields, *member_tuple, *statistic_tuple, *array, *result = NULL;
    if (!PyArg_ParseTuple(arguments, "O&O!O!O!O", to_kernels, &kernels, &PyTuple_Type, &fields, &PyTuple_Type,
                          &member_tuple, &PyTuple_Type, &statistic_tuple, &array))
        return NULL;
    size_t member_count = (size_t)PyTuple_Size(member_tuple);
    Batch batch = {0};
    Py_buffer buffer = {0};
    Output out;
    Member *members = NULL;
    Statistic *statistics = NULL;
    if (open_output(array, PyTuple_Size(statistic_tuple), false, &buffer, &out) &&
        open_batch(fields, &batch) && (members = allocate(member_count, sizeof *members)) &&
        read_members(member_tuple, batch.count, members) &&
        (statistics = allocate(out.rows, sizeof *statistics)) &&
        read_statistics(statistic_tuple, statistics)) {
        Outcome outcome;
        Py_BEGIN_ALLOW_THREADS
        outcome = reduce_ensemble(kernels, (Ensemble){batch.fields, members, batch.count, member_count},
                                  statistics, out);
        Py_END_ALLOW_THREADS
        result = outcome == NO_MEMORY ? PyErr_NoMemory() : PyBool_FromLong(outcome == REDUCED);
    }
    PyMem_Free(members);
    PyMem_Free(statistics);
    close_batch(&batch);
    PyBuffer_Release(&buffer);
    return result;
}

static PyObject *instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(arguments))
{
    PyObject *list = PyList_New(0);
    for (size_t i = 0; list && instruction_set(i); i++) {
        PyObject *name = PyUnicode_FromString(instruction_set(i)->name);
        if (!name || PyList_Append(list, name) < 0)
            Py_CLEAR(list);
        Py_XDECREF(name);
    }
    return list;
}

static PyMethodDef methods[] = {
    {"decode", decode, METH_VARARGS, "Decode a batch; returns (index, fault) for each damaged field."},
    {"check", check, METH_VARARGS, "Find the faults of a batch as decode does, without decoding it."},
    {"reduce", reduce, METH_VARARGS, "Take ensemble statistics; returns False if a field is damaged."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "The instruction sets that run here, best first."},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "gpudecode.backends._cpu",
                                 .m_methods = methods};

PyMODINIT_FUNC PyInit__cpu(void) { return PyModuleDef_Init(&definition); }
