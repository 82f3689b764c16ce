/* gpudecode.sources._walk: walks over headers without the GIL, and then builds their Fields.
 *
 * What a section 4 means is left to Python. Most differ from an earlier one only in their member, so a Product is
 * put together from two that Python has parsed: one with the same other octets, and one with the same member.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "walk.h"

enum { SECTION = 0, MEMBER = 7, ENSEMBLE_SIZE = 8, PRODUCT_ITEMS = 11 }; /* of grib.product.Product */
enum { FIELD_ATTRIBUTES = 9 };

/* As sources.walking.Tools. */
typedef struct {
    PyObject *field, *attributes, *span, *packing, *groups, *product;
    PyObject *parse_product, *member_octets, *header_error;
} Tools;

typedef struct {
    Tools tools;
    PyObject *source, *message, *grid, *bitmap;
    PyObject *known; /* Products, by the rest of their section or by their member's octets */

    /* Of the field before, as the next mostly has the same. */
    long template;
    Py_ssize_t member_start, member_end;
    PyObject *groups;
    uint32_t group_numbers[GROUP_NUMBERS];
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
static bool locate_member(Builder *builder, const Header *header)
{
    long template = header->product_length < 9 ? -1 : header->bytes[7] << 8 | header->bytes[8];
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

static PyObject *product_of(Builder *builder, const Header *header)
{
    if (!locate_member(builder, header))
        return NULL;
    Py_ssize_t length = header->product_length, start = builder->member_start, end = builder->member_end;
    bool has_member = 0 < start && start < end && end <= length;
    PyObject *section = PyBytes_FromStringAndSize((const char *)header->bytes, length);
    if (!section)
        return NULL;

    PyObject *rest_key = NULL, *member_key = NULL, *product = NULL;
    if (has_member) {
        char rest[WINDOW];
        memcpy(rest, header->bytes, (size_t)length);
        memset(rest + start, 0, (size_t)(end - start));
        rest_key = PyBytes_FromStringAndSize(rest, length);
        member_key = PyBytes_FromStringAndSize((const char *)header->bytes + start, end - start);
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
static PyObject *groups_of(Builder *builder, const Header *header)
{
    const uint32_t *n = header->groups;
    if (header->template == 0)
        return Py_None;
    if (!builder->groups || memcmp(builder->group_numbers, n, sizeof header->groups)) {
        Py_XDECREF(builder->groups);
        PyObject *items = Py_BuildValue("IIIIIIIIII", n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8], n[9]);
        builder->groups = named_tuple(builder->tools.groups, items);
        memcpy(builder->group_numbers, n, sizeof header->groups);
    }
    return builder->groups;
}

static PyObject *packing_of(Builder *builder, const Header *header)
{
    PyObject *groups = groups_of(builder, header);
    if (!groups)
        return NULL;
    PyObject *items = Py_BuildValue("IIdiiIOO()", header->template, header->size, header->reference,
                                    header->binary_scale, header->decimal_scale, header->bits, groups, Py_None);
    return named_tuple(builder->tools.packing, items);
}

/* A Field is frozen, so its attributes are set as its own __init__ sets them. */
static PyObject *field_of(Builder *builder, const Header *header)
{
    const Tools *tools = &builder->tools;
    PyObject *product = product_of(builder, header);
    PyObject *packing = product ? packing_of(builder, header) : NULL;
    if (!packing) {
        Py_XDECREF(product);
        return NULL;
    }
    const char *packing_section = (const char *)header->bytes + header->product_length;
    unsigned long long offset = header->offset, start = header->data_offset, length = header->data_length;
    PyObject *values = Py_BuildValue("OKOONNy#ON", builder->source, offset, builder->message, builder->grid, product,
                                     packing, packing_section, (Py_ssize_t)header->packing_length,
                                     header->uses_bitmap ? builder->bitmap : Py_None,
                                     named_tuple(tools->span, Py_BuildValue("KK", start, length)));
    PyObject *field = values ? PyType_GenericAlloc((PyTypeObject *)tools->field, 0) : NULL;
    for (Py_ssize_t i = 0; field && i < FIELD_ATTRIBUTES; i++) {
        PyObject *name = PyTuple_GetItem(tools->attributes, i);
        if (!name || PyObject_GenericSetAttr(field, name, PyTuple_GetItem(values, i)) < 0)
            Py_CLEAR(field);
    }
    Py_XDECREF(values);
    return untracked(field);
}

/* The list ends before a field whose section 4 is unsound. */
static PyObject *fields_of(Builder *builder, const Header *headers, size_t count)
{
    PyObject *fields = PyList_New(0);
    for (size_t i = 0; fields && i < count; i++) {
        PyObject *field = field_of(builder, &headers[i]);
        if (!field && PyErr_ExceptionMatches(builder->tools.header_error)) {
            PyErr_Clear();
            break;
        }
        if (!field || PyList_Append(fields, field) < 0)
            Py_CLEAR(fields);
        Py_XDECREF(field);
    }
    return fields;
}

static PyObject *take_fields(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    Builder builder = {.template = -1};
    Tools *t = &builder.tools;
    int descriptor;
    unsigned long long start, size, position;
    unsigned points, most;
    if (!PyArg_ParseTuple(arguments, "(O!O!O!O!O!O!OOO)(iKK)KIOOOIOO!", &PyType_Type, &t->field, &PyTuple_Type,
                          &t->attributes, &PyType_Type, &t->span, &PyType_Type, &t->packing, &PyType_Type,
                          &t->groups, &PyType_Type, &t->product, &t->parse_product, &t->member_octets,
                          &t->header_error, &descriptor, &start, &size, &position, &most, &builder.source,
                          &builder.message, &builder.grid, &points, &builder.bitmap, &PyDict_Type, &builder.known))
        return NULL;
    Header *headers = PyMem_Malloc(((size_t)most + 1) * sizeof *headers);
    if (!headers)
        return PyErr_NoMemory();
    Place place = {descriptor, start, size, points, builder.bitmap != Py_None};
    size_t count;
    Py_BEGIN_ALLOW_THREADS
    count = walk(place, position, headers, most);
    Py_END_ALLOW_THREADS
    PyObject *fields = fields_of(&builder, headers, count);
    Py_XDECREF(builder.groups);
    PyMem_Free(headers);
    return fields;
}

static PyMethodDef methods[] = {
    {"take_fields", take_fields, METH_VARARGS, "The ordinary fields that follow one another from a position on."},
    {0},
};

static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "gpudecode.sources._walk", .m_methods = methods};

PyMODINIT_FUNC PyInit__walk(void) { return PyModuleDef_Init(&definition); }
