/* gpudecode.backends._cpu: reads the named tuples of a batch, then decodes it without the GIL. */
#include "arguments.h"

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
    if (open_batch(fields, &batch) && open_output(array, batch.count, "fd", &buffer, &out) &&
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

static PyObject *decode_parts_of_batch(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const Kernels *kernels;
    PyObject *fields, *stretches, *array, *result = NULL;
    uint32_t points;
    if (!PyArg_ParseTuple(arguments, "O&O!O&OO", to_kernels, &kernels, &PyTuple_Type, &fields, to_uint32, &points,
                          &stretches, &array))
        return NULL;
    Batch batch = {0};
    Py_buffer out_buffer = {0}, parts_buffer = {0};
    Output out;
    Parts parts;
    Fault *faults = NULL;
    if (open_batch(fields, &batch) && open_output(array, batch.count, "f", &out_buffer, &out) &&
        open_parts(stretches, points, out, &parts_buffer, &parts) &&
        (faults = allocate(batch.count, sizeof *faults))) {
        Py_BEGIN_ALLOW_THREADS
        decode_parts(kernels, batch.fields, points, parts, out, faults);
        Py_END_ALLOW_THREADS
        result = list_faults(faults, batch.count);
    }
    PyMem_Free(faults);
    close_batch(&batch);
    PyBuffer_Release(&parts_buffer);
    PyBuffer_Release(&out_buffer);
    return result;
}

static PyObject *decode_records(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const Kernels *kernels;
    PyObject *stretches, *array, *result = NULL;
    Py_ssize_t file;
    unsigned long long start, size;
    uint32_t points;
    Py_buffer records, out_buffer = {0}, parts_buffer = {0};
    if (!PyArg_ParseTuple(arguments, "O&(nKK)y*O&OO", to_kernels, &kernels, &file, &start, &size, &records,
                          to_uint32, &points, &stretches, &array))
        return NULL;
    Output out;
    Parts parts;
    if (((uintptr_t)records.buf % _Alignof(Record) == 0 || refuse("the records must be aligned")) &&
        open_output(array, (size_t)records.len / sizeof(Record), "f", &out_buffer, &out) &&
        open_parts(stretches, points, out, &parts_buffer, &parts)) {
        bool are_sound;
        Py_BEGIN_ALLOW_THREADS
        are_sound = decode_from_file(kernels, (Stretch){file, start, size}, records.buf, points, parts, out);
        Py_END_ALLOW_THREADS
        result = PyBool_FromLong(are_sound);
    }
    PyBuffer_Release(&parts_buffer);
    PyBuffer_Release(&out_buffer);
    PyBuffer_Release(&records);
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

static PyObject *reduce(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const Kernels *kernels;
    PyObject *fields, *members, *stretches, *statistic_tuple, *array, *result = NULL;
    uint32_t points;
    if (!PyArg_ParseTuple(arguments, "O&O!O!O&OO!O", to_kernels, &kernels, &PyTuple_Type, &fields, &PyTuple_Type,
                          &members, to_uint32, &points, &stretches, &PyTuple_Type, &statistic_tuple, &array))
        return NULL;
    Batch batch = {0};
    Py_buffer out_buffer = {0}, parts_buffer = {0};
    Output out;
    Parts parts;
    Statistic *statistics = NULL;
    if (open_output(array, (size_t)PyTuple_Size(statistic_tuple), "f", &out_buffer, &out) &&
        open_parts(stretches, points, out, &parts_buffer, &parts) && open_batch(fields, &batch) &&
        read_members(members, &batch) && (statistics = allocate(out.rows, sizeof *statistics)) &&
        read_statistics(statistic_tuple, statistics)) {
        Outcome outcome;
        Py_BEGIN_ALLOW_THREADS
        outcome = reduce_ensemble(kernels, ensemble_of(&batch), points, parts, statistics, out);
        Py_END_ALLOW_THREADS
        result = outcome == NO_MEMORY ? PyErr_NoMemory() : PyBool_FromLong(outcome == DONE);
    }
    PyMem_Free(statistics);
    close_batch(&batch);
    PyBuffer_Release(&parts_buffer);
    PyBuffer_Release(&out_buffer);
    return result;
}

static PyObject *summarise(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const Kernels *kernels;
    PyObject *member_array, *statistic_tuple, *array, *result = NULL;
    uint32_t count;
    if (!PyArg_ParseTuple(arguments, "O&OO&O!O", to_kernels, &kernels, &member_array, to_uint32, &count,
                          &PyTuple_Type, &statistic_tuple, &array))
        return NULL;
    Py_buffer member_buffer = {0}, out_buffer = {0};
    Output members, out;
    Statistic *statistics = NULL;
    if (open_output(member_array, count, "f", &member_buffer, &members) &&
        open_output(array, (size_t)PyTuple_Size(statistic_tuple), "f", &out_buffer, &out) &&
        ((count && members.points == out.points) || refuse("there must be members, with as many points as out")) &&
        (statistics = allocate(out.rows, sizeof *statistics)) && read_statistics(statistic_tuple, statistics)) {
        Outcome outcome;
        Py_BEGIN_ALLOW_THREADS
        outcome = summarise_rows(kernels, members, statistics, out);
        Py_END_ALLOW_THREADS
        result = outcome == DONE ? Py_NewRef(Py_None) : PyErr_NoMemory();
    }
    PyMem_Free(statistics);
    PyBuffer_Release(&member_buffer);
    PyBuffer_Release(&out_buffer);
    return result;
}

/* What Python holds in a capsule. */
typedef struct {
    Batch batch;
    Kept *kept;
    size_t points;
} Holder;

static const char HOLDER[] = "gpudecode.kept";

static void free_holder(Holder *holder)
{
    if (holder->kept)
        free_kept(holder->kept);
    close_batch(&holder->batch);
    PyMem_Free(holder);
}

static void free_capsule(PyObject *capsule) { free_holder(PyCapsule_GetPointer(capsule, HOLDER)); }

static PyObject *keep(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const Kernels *kernels;
    PyObject *fields, *members, *capsule = NULL, *result = NULL;
    uint32_t points;
    int with_waypoints;
    Holder *holder;
    if (!PyArg_ParseTuple(arguments, "O&O!O!O&p", to_kernels, &kernels, &PyTuple_Type, &fields, &PyTuple_Type,
                          &members, to_uint32, &points, &with_waypoints) ||
        !(holder = allocate(1, sizeof *holder)))
        return NULL;
    Batch *batch = &holder->batch;
    Fault *faults = NULL;
    holder->points = points;
    if (open_batch(fields, batch) && read_members(members, batch) &&
        (faults = allocate(batch->count, sizeof *faults))) {
        Py_BEGIN_ALLOW_THREADS
        holder->kept = keep_fields(kernels, ensemble_of(batch), points, with_waypoints, faults);
        Py_END_ALLOW_THREADS
        capsule = holder->kept ? PyCapsule_New(holder, HOLDER, free_capsule) : PyErr_NoMemory();
    }
    if (capsule)
        result = Py_BuildValue("NnN", capsule, (Py_ssize_t)kept_bytes(holder->kept),
                               list_faults(faults, batch->count));
    else
        free_holder(holder);
    PyMem_Free(faults);
    return result;
}

static PyObject *decode_parts_of_kept(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    PyObject *capsule, *stretches, *pairs, *array, *result = NULL;
    const Holder *holder;
    if (!PyArg_ParseTuple(arguments, "OOO!O", &capsule, &stretches, &PyTuple_Type, &pairs, &array) ||
        !(holder = PyCapsule_GetPointer(capsule, HOLDER)))
        return NULL;
    size_t rows = holder->batch.member_count;
    bool normalises = PyTuple_Size(pairs) > 0;
    Py_buffer out_buffer = {0}, parts_buffer = {0};
    Output out;
    Parts parts;
    Normalisation *normalisations = NULL;
    bool *overflows = NULL;
    if (open_output(array, rows, "ef", &out_buffer, &out) &&
        open_parts(stretches, holder->points, out, &parts_buffer, &parts) &&
        (overflows = allocate(rows, sizeof *overflows)) &&
        (!normalises || ((normalisations = allocate(rows, sizeof *normalisations)) &&
                         read_normalisations(pairs, rows, normalisations)))) {
        Outcome outcome;
        Py_BEGIN_ALLOW_THREADS
        outcome = decode_kept(holder->kept, parts, normalisations, out, overflows);
        Py_END_ALLOW_THREADS
        result = outcome == DONE ? PyBytes_FromStringAndSize((const char *)overflows, (Py_ssize_t)rows)
                                 : PyErr_NoMemory();
    }
    PyMem_Free(normalisations);
    PyMem_Free(overflows);
    PyBuffer_Release(&parts_buffer);
    PyBuffer_Release(&out_buffer);
    return result;
}

static PyObject *reverse_odd_rows(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    const Kernels *kernels;
    PyObject *array, *result = NULL;
    uint32_t rows;
    if (!PyArg_ParseTuple(arguments, "O&OO&", to_kernels, &kernels, &array, to_uint32, &rows))
        return NULL;
    Py_buffer buffer = {0};
    Output out;
    if (open_output(array, rows, "f", &buffer, &out)) {
        Py_BEGIN_ALLOW_THREADS
        for (size_t row = 1; row < out.rows; row += 2)
            kernels->reverse((float *)out.at + row * out.points, out.points);
        Py_END_ALLOW_THREADS
        result = Py_NewRef(Py_None);
    }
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
    {"decode_parts", decode_parts_of_batch, METH_VARARGS, "Decode parts of a batch; returns what decode does."},
    {"decode_records", decode_records, METH_VARARGS, "Decode parts of fields in a file; returns whether all are sound."},
    {"check", check, METH_VARARGS, "Find the faults of a batch as decode does, without decoding it."},
    {"reduce", reduce, METH_VARARGS, "Take ensemble statistics; returns False if a field is damaged."},
    {"summarise", summarise, METH_VARARGS, "Take ensemble statistics of members that are decoded."},
    {"keep", keep, METH_VARARGS, "Keep members ready; returns them, their bytes and the faults of their fields."},
    {"decode_kept", decode_parts_of_kept, METH_VARARGS, "Decode parts; returns 1 for each member that overflows."},
    {"reverse_odd_rows", reverse_odd_rows, METH_VARARGS, "Turn rows 1, 3, 5 and so on round, in place."},
    {"instruction_sets", instruction_sets, METH_NOARGS, "The instruction sets that run here, best first."},
    {0},
};

static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED}, /* calls share nothing that they change */
#endif
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "gpudecode.backends._cpu", .m_methods = methods,
                                 .m_slots = slots};

PyMODINIT_FUNC PyInit__cpu(void) { return PyModuleDef_Init(&definition); }
