/* The loops of kernel.py, which says what each does. They know nothing of batteries. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <math.h>
#include <stdint.h>

#define COUNT(view) ((view).len / (view).itemsize)
/* Trees are walked side by side, so that the waits for memory overlap. */
#define TREES_AT_ONCE 32
#define MAX_INPUTS 128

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

static int read_index(PyObject *item, Py_ssize_t count, Py_ssize_t *index) {
    *index = PyLong_AsSsize_t(item);
    return (*index >= 0 && *index < count) || refuse("an index is out of range");
}

static PyObject *taken(const Py_buffer *view, PyObject *at) {
    Py_ssize_t index;
    if (!PyTuple_Check(at))
        return read_index(at, COUNT(*view), &index) ? PyFloat_FromDouble(((double *)view->buf)[index]) : NULL;
    PyObject *values = PyList_New(PyTuple_GET_SIZE(at));
    for (Py_ssize_t k = 0; values && k < PyTuple_GET_SIZE(at); k++) {
        PyObject *value = taken(view, PyTuple_GET_ITEM(at, k));
        if (value) PyList_SET_ITEM(values, k, value);
        else Py_CLEAR(values);
    }
    return values;
}

static PyObject *take(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    Py_buffer view;
    if (count != 2 || !open_array(args[0], &view, "d", 8, 0)) return refuse("take(array, at)");
    PyObject *values = taken(&view, args[1]);
    PyBuffer_Release(&view);
    return values;
}

static int placed(const Py_buffer *view, PyObject *at, PyObject *values) {
    Py_ssize_t index;
    if (!PyTuple_Check(at)) return read_index(at, COUNT(*view), &index) && read_number(values, (double *)view->buf + index);
    if (!PyList_Check(values) || PyList_GET_SIZE(values) != PyTuple_GET_SIZE(at)) return 0;
    for (Py_ssize_t k = 0; k < PyTuple_GET_SIZE(at); k++)
        if (!placed(view, PyTuple_GET_ITEM(at, k), PyList_GET_ITEM(values, k))) return 0;
    return 1;
}

static PyObject *put(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    Py_buffer view;
    if (count != 3 || !open_array(args[0], &view, "d", 8, PyBUF_WRITABLE)) return refuse("put(array, at, values)");
    int done = placed(&view, args[1], args[2]);
    PyBuffer_Release(&view);
    return done ? Py_NewRef(Py_None) : refuse("the values do not fit the indices");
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

static PyObject *walked(const Py_buffer *views, const double *inputs, Py_ssize_t input_count) {
    const int32_t *roots = views[0].buf, *right = views[3].buf;
    const int8_t *feature = views[1].buf;
    const double *value = views[2].buf;
    Py_ssize_t trees = COUNT(views[0]), nodes = COUNT(views[1]), at[TREES_AT_ONCE];
    double total = 0, squares = 0;
    if (COUNT(views[2]) != nodes || COUNT(views[3]) != nodes) return NULL;
    for (Py_ssize_t first = 0; first < trees; first += TREES_AT_ONCE) {
        Py_ssize_t group = Py_MIN(trees - first, TREES_AT_ONCE);
        for (Py_ssize_t k = 0; k < group; k++)
            if ((at[k] = roots[first + k]) < 0 || at[k] >= nodes) return NULL;
        for (int moving = 1; moving;) {
            moving = 0;
            for (Py_ssize_t k = 0; k < group; k++) {
                Py_ssize_t node = at[k], input = feature[node];
                if (input < 0) continue;
                if (input >= input_count || right[node] <= node || right[node] >= nodes) return NULL;
                /* No branch, which would be guessed wrong half of the time. */
                at[k] = right[node] + (inputs[input] <= value[node]) * (node + 1 - right[node]);
                moving = 1;
            }
        }
        for (Py_ssize_t k = 0; k < group; k++) total += value[at[k]], squares += value[at[k]] * value[at[k]];
    }
    return Py_BuildValue("dd", total, squares);
}

static PyObject *walk(PyObject *module, PyObject *const *args, Py_ssize_t count) {
    static const char *const codes[] = {"il", "b", "d", "il"};
    static const Py_ssize_t sizes[] = {4, 1, 8, 4};
    Py_buffer views[4];
    double inputs[MAX_INPUTS];
    if (count != 2 || !PyTuple_Check(args[0]) || PyTuple_GET_SIZE(args[0]) != 4 || !PyList_Check(args[1]) ||
        PyList_GET_SIZE(args[1]) > MAX_INPUTS)
        return refuse("walk(trees, inputs)");
    for (Py_ssize_t k = 0; k < PyList_GET_SIZE(args[1]); k++) {
        if (!read_number(PyList_GET_ITEM(args[1], k), inputs + k)) return NULL;
        inputs[k] = (float)inputs[k];
    }
    int opened = 0;
    while (opened < 4 && open_array(PyTuple_GET_ITEM(args[0], opened), views + opened, codes[opened], sizes[opened], 0))
        opened++;
    PyObject *sums = opened == 4 ? walked(views, inputs, PyList_GET_SIZE(args[1])) : NULL;
    while (opened) PyBuffer_Release(views + --opened);
    return sums ? sums : refuse("a walk leaves its tree");
}

#define FUNCTION(name) {#name, (PyCFunction)(void (*)(void))name, METH_FASTCALL, NULL}
static PyMethodDef functions[] = {
    FUNCTION(take), FUNCTION(put), FUNCTION(blend), FUNCTION(steps_below), FUNCTION(walk), {NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, functions};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModuleDef_Init(&definition); }
