/* The loops of kernel.py, which says what each does. They know nothing of batteries. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>

#define COUNT(view) ((view).len / (view).itemsize)

static PyObject *refuse(const char *what) {
    if (!PyErr_Occurred()) PyErr_SetString(PyExc_ValueError, what);
    return NULL;
}

/* Open a contiguous array whose items have this size, and one of these codes. */
static int open_array(PyObject *array, Py_buffer *view, const char *codes, Py_ssize_t size, int flags) {
    if (PyObject_GetBuffer(array, view, PyBUF_C_CONTIGUOUS | PyBUF_FORMAT | flags) < 0) return 0;
    const char *code = view->format + (view->format[0] == '=' || view->format[0] == (PY_LITTLE_ENDIAN ? '<' : '>'));
    if (view->itemsize == size && *code && strchr(codes, *code)) return 1;
    PyBuffer_Release(view);
    refuse("an array has the wrong type");
    return 0;
}

/* Only Python's own numbers are read, so no other code can run and change a list meanwhile. */
static int read_number(PyObject *item, double *value) {
    if (PyFloat_Check(item)) *value = PyFloat_AS_DOUBLE(item);
    else if (PyLong_Check(item)) *value = PyLong_AsDouble(item);
    else return refuse("a value is not a number") != NULL;
    return *value != -1.0 || !PyErr_Occurred();
}

static PyObject *blend(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    Py_buffer view;
    if (count != 3 || !PyList_Check(args[1]) || !PyList_Check(args[2]) ||
        !open_array(args[0], &view, "d", 8, PyBUF_WRITABLE))
        return refuse("blend(rows, newest, gains)");
    Py_ssize_t width = PyList_GET_SIZE(args[1]), means = PyList_GET_SIZE(args[2]);
    double *first = view.buf, gain;
    int sound = COUNT(view) == width * (means + 1);
    for (Py_ssize_t j = 0; sound && j < width; j++) sound = read_number(PyList_GET_ITEM(args[1], j), first + j);
    for (Py_ssize_t k = 0; sound && k < means && (sound = read_number(PyList_GET_ITEM(args[2], k), &gain)); k++) {
        double *row = first + (k + 1) * width;
        for (Py_ssize_t j = 0; j < width; j++) row[j] += gain * (first[j] - row[j]);
    }
    PyBuffer_Release(&view);
    return sound ? Py_NewRef(Py_None) : refuse("the values do not fit the rows");
}

static PyObject *steps_below(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    Py_buffer view;
    double least_rise, level;
    if (count != 3 || !PyList_Check(args[1]) || !read_number(args[2], &least_rise) ||
        !open_array(args[0], &view, "d", 8, 0))
        return refuse("steps_below(curves, levels, least_rise)");
    Py_ssize_t levels = PyList_GET_SIZE(args[1]);
    PyObject *result = view.ndim == 1 || (view.ndim == 2 && view.shape[0] == levels) ? PyList_New(levels) : NULL;
    for (Py_ssize_t k = 0; result && k < levels; k++) {
        Py_ssize_t points = view.shape[view.ndim - 1];
        const double *curve = (double *)view.buf + (view.ndim - 1) * k * points;
        PyObject *item = NULL;
        if (read_number(PyList_GET_ITEM(args[1], k), &level)) {
            double total = 0;
            for (Py_ssize_t j = 1; j < points; j++) {
                double above = level - (curve[j] + curve[j - 1]) / 2, rise = fabs(curve[j] - curve[j - 1]);
                rise = rise < least_rise ? least_rise : rise;
                total += 2 * above >= rise ? 1 : 2 * above <= -rise ? 0 : above / rise + 0.5;
            }
            item = PyFloat_FromDouble(total);
        }
        if (item) PyList_SET_ITEM(result, k, item);
        else Py_CLEAR(result);
    }
    PyBuffer_Release(&view);
    return result ? result : refuse("the levels do not fit the curves");
}

static PyObject *walked(const Py_buffer *views) {
    const int32_t *roots = views[0].buf, *right = views[3].buf;
    const int8_t *feature = views[1].buf;
    const double *value = views[2].buf;
    const float *inputs = views[4].buf;
    Py_ssize_t nodes = COUNT(views[1]), input_count = COUNT(views[4]);
    double total = 0, squares = 0;
    if (COUNT(views[2]) != nodes || COUNT(views[3]) != nodes) return NULL;
    for (Py_ssize_t k = 0; k < COUNT(views[0]); k++) {
        Py_ssize_t node = roots[k];
        if (node < 0 || node >= nodes) return NULL;
        while (feature[node] >= 0) {
            if (feature[node] >= input_count || right[node] <= node || right[node] >= nodes) return NULL;
            node = inputs[feature[node]] <= value[node] ? node + 1 : right[node];
        }
        total += value[node], squares += value[node] * value[node];
    }
    return Py_BuildValue("dd", total, squares);
}

static PyObject *walk(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const codes[] = {"il", "b", "d", "il", "f"};
    static const Py_ssize_t sizes[] = {4, 1, 8, 4, 4};
    Py_buffer views[5];
    int opened = 0;
    while (count == 5 && opened < 5 && open_array(args[opened], views + opened, codes[opened], sizes[opened], 0)) opened++;
    PyObject *sums = opened == 5 ? walked(views) : NULL;
    while (opened) PyBuffer_Release(views + --opened);
    return sums ? sums : refuse("a walk leaves its tree");
}

#define FUNCTION(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef functions[] = {FUNCTION(blend), FUNCTION(steps_below), FUNCTION(walk), {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, functions};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModuleDef_Init(&definition); }
