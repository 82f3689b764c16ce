/* Builds Fields from the records of a walk.
 *
 * What a section 4 means is left to Python. Most differ from an earlier one only in their member, so a Product is
 * put together from two that Python has parsed: one with the same other octets, and one with the same member.
 */
#include "fields.h"

#include <string.h>

#include "walk.h"

enum { SECTION = 0, MEMBER = 7, ENSEMBLE_SIZE = 8, PRODUCT_ITEMS = 11 }; /* of grib.product.Product */
enum { FIELD_ATTRIBUTES = 9, LONGEST_JOINED = 2048 };

/* As sources.table.Tools. */
typedef struct {
    PyObject *field, *attributes, *span, *packing, *groups, *product;
    PyObject *parse_product, *member_octets;
} Tools;

typedef struct {
    Tools tools;
    PyObject *source, *contexts;
    PyObject *known; /* the Products of this message, by the rest of their section or by their member's octets */

    /* Of the field before, as the next mostly has the same. */
    uint32_t context, bitmap_length;
    PyObject *message, *grid; /* borrowed */
    long template;
    Py_ssize_t member_start, member_end;
    PyObject *groups;
    Groups group_numbers;
} Builder;

/* These objects are in no cycle, and to look through thousands of them would take the collector longer than
 * it takes to make them. */
static PyObject *untracked(PyObject *object)
{
    if (object)
        PyObject_GC_UnTrack(object);
    return object;
}

/* An instance of a NamedTuple. It takes over the reference to `items`, which may be NULL after an error. */
static PyObject *named_tuple(PyObject *type, PyObject *items)
{
    newfunc new_tuple = (newfunc)PyType_GetSlot(&PyTuple_Type, Py_tp_new);
    PyObject *arguments = items ? PyTuple_Pack(1, items) : NULL;
    PyObject *result = arguments ? new_tuple((PyTypeObject *)type, arguments, NULL) : NULL;
    Py_XDECREF(arguments);
    Py_XDECREF(items);
    return untracked(result);
}

/* Finds where the member lies in a section 4. Without a fixed place, both ends are 0. */
static bool locate_member(Builder *builder, const uint8_t *octets, Py_ssize_t length)
{
    long template = length < 9 ? -1 : (long)number_at(octets + 7, 2);
    if (template == builder->template)
        return true;
    PyObject *centre = PyObject_GetAttrString(builder->message, "centre");
    PyObject *ends = PyObject_CallFunction(builder->tools.member_octets, "lN", template, centre);
    bool is_read = ends && PyArg_Parse(ends, "(nn)", &builder->member_start, &builder->member_end);
    Py_XDECREF(ends);
    builder->template = template;
    return is_read;
}

static PyObject *joined_product(const Tools *tools, PyObject *section, PyObject *with_rest, PyObject *with_member)
{
    PyObject *items = PyTuple_New(PRODUCT_ITEMS);
    for (Py_ssize_t i = 0; items && i < PRODUCT_ITEMS; i++) {
        PyObject *from = i == MEMBER || i == ENSEMBLE_SIZE ? with_member : with_rest;
        PyObject *item = i == SECTION ? section : PyTuple_GetItem(from, i);
        if (!item || PyTuple_SetItem(items, i, Py_NewRef(item)) < 0)
            Py_CLEAR(items);
    }
    return named_tuple(tools->product, items);
}

static PyObject *product_of(Builder *builder, const uint8_t *octets, Py_ssize_t length)
{
    if (!locate_member(builder, octets, length))
        return NULL;
    Py_ssize_t start = builder->member_start, end = builder->member_end;
    bool has_member = 0 < start && start < end && end <= length && length <= LONGEST_JOINED;
    PyObject *section = PyBytes_FromStringAndSize((const char *)octets, length);
    if (!section)
        return NULL;

    PyObject *rest_key = NULL, *member_key = NULL, *product = NULL;
    if (has_member) {
        char rest[LONGEST_JOINED];
        memcpy(rest, octets, (size_t)length);
        memset(rest + start, 0, (size_t)(end - start));
        rest_key = PyBytes_FromStringAndSize(rest, length);
        member_key = PyBytes_FromStringAndSize((const char *)octets + start, end - start);
    }
    PyObject *with_rest = rest_key && member_key ? PyDict_GetItem(builder->known, rest_key) : NULL;
    PyObject *with_member = with_rest ? PyDict_GetItem(builder->known, member_key) : NULL;
    if (with_member) {
        product = joined_product(&builder->tools, section, with_rest, with_member);
    } else if (!PyErr_Occurred()) {
        product = PyObject_CallFunctionObjArgs(builder->tools.parse_product, builder->message, section, NULL);
        if (product && has_member &&
            (PyDict_SetItem(builder->known, rest_key, product) < 0 ||
             PyDict_SetItem(builder->known, member_key, product) < 0))
            Py_CLEAR(product);
    }
    Py_XDECREF(rest_key);
    Py_XDECREF(member_key);
    Py_DECREF(section);
    return product;
}

/* Returns a borrowed reference. */
static PyObject *groups_of(Builder *builder, const Record *record)
{
    const Groups *g = &record->groups;
    if (record->template != COMPLEX && record->template != DIFFERENCED)
        return Py_None;
    if (!builder->groups || memcmp(&builder->group_numbers, g, sizeof *g)) {
        Py_XDECREF(builder->groups);
        PyObject *items = Py_BuildValue("IIIIIIIIII", g->missing_management, g->number, g->width_reference,
                                        g->width_bits, g->length_reference, g->length_increment, g->last_length,
                                        g->length_bits, g->order, g->descriptor_octets);
        builder->groups = named_tuple(builder->tools.groups, items);
        builder->group_numbers = *g;
    }
    return builder->groups;
}

static PyObject *packing_of(Builder *builder, const Record *record)
{
    PyObject *groups = groups_of(builder, record);
    if (!groups)
        return NULL;
    const Ccsds *c = &record->ccsds;
    PyObject *ccsds =
        record->template == CCSDS ? Py_BuildValue("III", c->flags, c->block_size, c->interval) : Py_NewRef(Py_None);
    PyObject *items = Py_BuildValue("IIdiiION()y", record->template, record->size, (double)record->reference,
                                    record->binary_scale, record->decimal_scale, record->bits, groups, ccsds, "");
    return named_tuple(builder->tools.packing, items);
}

static PyObject *span_of(const Tools *tools, unsigned long long offset, unsigned long long length)
{
    return named_tuple(tools->span, Py_BuildValue("KK", offset, length));
}

static bool enter_context(Builder *builder, uint32_t number)
{
    if (builder->message && number == builder->context)
        return true;
    PyObject *context = PyList_GetItem(builder->contexts, number), *message;
    if (!context || !PyArg_ParseTuple(context, "OOI", &message, &builder->grid, &builder->bitmap_length))
        return false;
    if (message != builder->message) {
        PyDict_Clear(builder->known);
        builder->template = -1;
        builder->member_start = builder->member_end = 0;
    }
    builder->message = message;
    builder->context = number;
    return true;
}

/* A Field is frozen, so its attributes are set as its own __init__ sets them. */
static PyObject *field_of(Builder *builder, const Record *record, PyObject *sections)
{
    const Tools *tools = &builder->tools;
    char *octets;
    Py_ssize_t size, length = record->product_length;
    if (PyBytes_AsStringAndSize(sections, &octets, &size) < 0 || !enter_context(builder, record->context))
        return NULL;
    if (length > size)
        return PyErr_Format(PyExc_ValueError, "the sections are not those of the record");
    PyObject *product = product_of(builder, (const uint8_t *)octets, length);
    PyObject *packing = product ? packing_of(builder, record) : NULL;
    if (!packing) {
        Py_XDECREF(product);
        return NULL;
    }
    PyObject *bitmap =
        record->bitmap_offset ? span_of(tools, record->bitmap_offset, builder->bitmap_length) : Py_NewRef(Py_None);
    PyObject *values = Py_BuildValue("OKOONNy#NN", builder->source, (unsigned long long)record->offset,
                                     builder->message, builder->grid, product, packing, octets + length, size - length,
                                     bitmap, span_of(tools, record->data_offset, record->data_length));
    PyObject *field = values ? PyType_GenericAlloc((PyTypeObject *)tools->field, 0) : NULL;
    for (Py_ssize_t i = 0; field && i < FIELD_ATTRIBUTES; i++) {
        PyObject *name = PyTuple_GetItem(tools->attributes, i);
        if (!name || PyObject_GenericSetAttr(field, name, PyTuple_GetItem(values, i)) < 0)
            Py_CLEAR(field);
    }
    Py_XDECREF(values);
    return untracked(field);
}

PyObject *build_fields(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    Builder builder = {0};
    Tools *t = &builder.tools;
    Py_buffer records;
    PyObject *sections;
    if (!PyArg_ParseTuple(arguments, "(O!O!O!O!O!O!OO)Oy*O!O!", &PyType_Type, &t->field, &PyTuple_Type,
                          &t->attributes, &PyType_Type, &t->span, &PyType_Type, &t->packing, &PyType_Type,
                          &t->groups, &PyType_Type, &t->product, &t->parse_product, &t->member_octets,
                          &builder.source, &records, &PyList_Type, &sections, &PyList_Type, &builder.contexts))
        return NULL;
    Py_ssize_t count = records.len / (Py_ssize_t)sizeof(Record);
    builder.known = PyDict_New();
    PyObject *fields = builder.known ? PyList_New(0) : NULL;
    for (Py_ssize_t i = 0; fields && i < count; i++) {
        Record record;
        memcpy(&record, (const char *)records.buf + (size_t)i * sizeof record, sizeof record);
        PyObject *own = PyList_GetItem(sections, i);
        PyObject *field = own ? field_of(&builder, &record, own) : NULL;
        if (!field || PyList_Append(fields, field) < 0)
            Py_CLEAR(fields);
        Py_XDECREF(field);
    }
    Py_XDECREF(builder.known);
    Py_XDECREF(builder.groups);
    PyBuffer_Release(&records);
    return fields;
}
