/* arguments.h says what each of these does. */
#include "arguments.h"

bool refuse(const char *message)
{
    PyErr_SetString(PyExc_ValueError, message);
    return false;
}

void *allocate(size_t count, size_t size)
{
    void *memory = PyMem_Calloc(count, size);
    return memory ? memory : PyErr_NoMemory();
}

int to_uint32(PyObject *object, void *out)
{
    long long number = PyLong_AsLongLong(object);
    if (number == -1 && PyErr_Occurred())
        return false;
    *(uint32_t *)out = (uint32_t)number;
    return (0 <= number && number <= UINT32_MAX) || refuse("a count is negative or needs more than 32 bits");
}

int to_kernels(PyObject *object, void *out)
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

static int to_ccsds(PyObject *object, void *out)
{
    Ccsds *c = out;
    return object == Py_None ||
           PyArg_Parse(object, "(O&O&O&)", to_uint32, &c->flags, to_uint32, &c->block_size, to_uint32, &c->interval);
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
    if (!PyTuple_Check(object))
        return refuse("a field's packing is not a Packing");
    PyObject *tiles; /* which Python takes apart before it calls a kernel */
    return PyArg_ParseTuple(object, "O&O&diiO&O&O&O&|O:Packing", to_uint32, &field->template, to_uint32,
                            &field->size, &field->reference, &field->binary_scale, &field->decimal_scale,
                            to_uint32, &field->bits, to_groups, &field->groups, to_ccsds, &field->ccsds, to_levels,
                            field, &tiles);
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

bool open_batch(PyObject *tuple, Batch *batch)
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

void close_batch(Batch *batch)
{
    for (size_t i = 0; i < batch->count; i++) {
        PyMem_Free(batch->fields[i].levels);
        PyBuffer_Release(&batch->buffers[2 * i]);
        PyBuffer_Release(&batch->buffers[2 * i + 1]);
    }
    PyMem_Free(batch->members);
    PyMem_Free(batch->fields);
    PyMem_Free(batch->buffers);
}

bool open_output(PyObject *array, size_t rows, const char *formats, Py_buffer *buffer, Output *out)
{
    if (PyObject_GetBuffer(array, buffer, PyBUF_WRITABLE | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0)
        return false;
    if (strlen(buffer->format) != 1 || !strchr(formats, buffer->format[0]))
        return refuse("out must be aligned, and of a type of float that this call writes");
    if (buffer->ndim != 2 || (size_t)buffer->shape[0] != rows)
        return refuse("out must have two axes, and one row for each result");
    *out = (Output){buffer->buf, rows, (size_t)buffer->shape[1], (size_t)buffer->itemsize};
    return (uintptr_t)out->at % out->item_size == 0 || refuse("out must be aligned");
}

bool open_parts(PyObject *array, size_t points, Output out, Py_buffer *buffer, Parts *parts)
{
    if (PyObject_GetBuffer(array, buffer, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0)
        return false;
    bool is_aligned = (uintptr_t)buffer->buf % sizeof(uint32_t) == 0;
    /* On Windows, NumPy's uint32 is an unsigned long. */
    bool is_uint32 = buffer->itemsize == 4 && (!strcmp(buffer->format, "I") || !strcmp(buffer->format, "L"));
    if (!is_uint32 || buffer->ndim != 2 || buffer->shape[0] != 2 || !is_aligned)
        return refuse("parts must be a row of starts and a row of lengths, in aligned uint32");
    size_t count = (size_t)buffer->shape[1];
    *parts = (Parts){buffer->buf, (const uint32_t *)buffer->buf + count, count};
    uint64_t end = 0, total = 0;
    for (size_t i = 0; i < count; i++) {
        if (parts->starts[i] < end || parts->lengths[i] == 0)
            return refuse("parts must ascend, and neither overlap nor be empty");
        end = (uint64_t)parts->starts[i] + parts->lengths[i];
        total += parts->lengths[i];
    }
    return (end <= points && total == out.points) || refuse("parts must lie within the field, and fill out");
}

bool read_members(PyObject *tuple, Batch *batch)
{
    batch->member_count = (size_t)PyTuple_Size(tuple);
    if (!(batch->members = allocate(batch->member_count, sizeof(Member))))
        return false;
    uint64_t total = 0;
    for (size_t i = 0; i < batch->member_count; i++) {
        uint32_t added, subtracted;
        double tolerance;
        PyObject *member = PyTuple_GetItem(tuple, (Py_ssize_t)i);
        if (!PyArg_Parse(member, "(O&O&d)", to_uint32, &added, to_uint32, &subtracted, &tolerance))
            return false;
        if (added == 0 && subtracted == 0)
            return refuse("a member has no field");
        batch->members[i] = (Member){added, subtracted, tolerance};
        total += (uint64_t)added + subtracted;
    }
    return total == batch->count || refuse("the members do not add up to the fields");
}

bool read_statistics(PyObject *tuple, Statistic *statistics)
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

bool read_normalisations(PyObject *tuple, size_t count, Normalisation *normalisations)
{
    if ((size_t)PyTuple_Size(tuple) != count)
        return refuse("there must be one normalisation for each member");
    for (size_t i = 0; i < count; i++) {
        PyObject *pair = PyTuple_GetItem(tuple, (Py_ssize_t)i);
        if (!PyArg_Parse(pair, "(ff)", &normalisations[i].mean, &normalisations[i].deviation))
            return false;
    }
    return true;
}
