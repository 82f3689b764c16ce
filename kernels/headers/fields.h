#ifndef GPUDECODE_FIELDS_H
#define GPUDECODE_FIELDS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>

/* As sources/_walk.pyi declares it. */
PyObject *build_fields(PyObject *module, PyObject *arguments);

#endif
