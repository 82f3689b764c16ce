/* gpudecode.sources._walk: walks over the headers of a file without the GIL, and builds Fields on demand. */
#include "fields.h"

#include <stdlib.h>

#include "walk.h"

/* Cuts a buffer into pairs of sections, each behind `prefix` other octets. */
static PyObject *list_of_pairs(const Buffer *buffer, size_t prefix)
{
    PyObject *list = PyList_New(0);
    for (size_t at = 0, size; list && at < buffer->size; at += size) {
        size = prefix + pair_size(buffer->at + at + prefix);
        PyObject *pair = PyBytes_FromStringAndSize((const char *)buffer->at + at, (Py_ssize_t)size);
        if (!pair || PyList_Append(list, pair) < 0)
            Py_CLEAR(list);
        Py_XDECREF(pair);
    }
    return list;
}

static PyObject *read_headers(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    Py_ssize_t file;
    unsigned long long start, size;
    unsigned most;
    const char *times;
    Py_ssize_t times_size;
    if (!PyArg_ParseTuple(arguments, "(nKK)Iy#", &file, &start, &size, &most, &times, &times_size))
        return NULL;
    Templates templates = {(const TimeOctets *)times, (size_t)times_size / sizeof(TimeOctets)};
    Headers headers = {0};
    Buffer labels = {0};
    bool is_ordinary, has_labels;
    Py_BEGIN_ALLOW_THREADS
    is_ordinary = walk((Stretch){file, start, size}, most, &headers);
    has_labels = is_ordinary && labels_without_run(&headers, templates, &labels);
    Py_END_ALLOW_THREADS
    PyObject *result = !is_ordinary ? Py_NewRef(Py_None)
                                    : Py_BuildValue("y#NNy#", headers.records.at, (Py_ssize_t)headers.records.size,
                                                    list_of_pairs(&headers.sections, 0),
                                                    list_of_pairs(&headers.contexts, 1), has_labels ? labels.at : NULL,
                                                    (Py_ssize_t)labels.size);
    free(labels.at);
    free_headers(&headers);
    return result;
}

static PyMethodDef methods[] = {
    {"read_headers", read_headers, METH_VARARGS, "The headers of an ordinary file, as columns; None for any other."},
    {"build_fields", build_fields, METH_VARARGS, "The Fields of some rows of those columns."},
    {0},
};

static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED}, /* calls share nothing that they change */
#endif
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "gpudecode.sources._walk", .m_methods = methods,
                                 .m_slots = slots};

PyMODINIT_FUNC PyInit__walk(void) { return PyModuleDef_Init(&definition); }
