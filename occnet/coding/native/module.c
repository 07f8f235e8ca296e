/* The Python face of the C kernel. It checks every shape and index, then works without the GIL. */
#include <Python.h>
#include <stdlib.h>
#include <string.h>

#include "band.h"
#include "crc32.h"

#define MAX_ARRAYS 10
#define MAX_COLUMNS (1 << 28)
#define ANY (-1)

/* What one call has borrowed. After the first failure, each further step does nothing. */
typedef struct {
    Py_buffer views[MAX_ARRAYS];
    int held, failed;
    Scratch scratch;
} Call;

static void require(Call *call, int holds, const char *message) {
    if (holds || call->failed) return;
    PyErr_SetString(PyExc_ValueError, message);
    call->failed = 1;
}

/* Items are bytes, signed 32-bit columns or unsigned 64-bit words, in this machine's byte order. */
static int has_type(const Py_buffer *view, Py_ssize_t item_size) {
    const char *codes = item_size == 1 ? "B" : item_size == 4 ? "il" : "LQ";
    const char *format = view->format ? view->format : "B";
    return view->itemsize == item_size && strlen(format) == 1 && strchr(codes, format[0]);
}

/* Borrows an array of one or two dimensions whose last is contiguous. Sizes count items. */
static Rows borrow(Call *call, PyObject *array, int flags, int dimensions, Py_ssize_t item_size,
                   Py_ssize_t count, Py_ssize_t size) {
    Rows none = {0};
    if (call->failed) return none;
    Py_buffer *view = &call->views[call->held];
    if (PyObject_GetBuffer(array, view, PyBUF_STRIDES | PyBUF_FORMAT | flags) < 0) {
        call->failed = 1;
        return none;
    }
    call->held++;
    require(call, view->ndim == dimensions && has_type(view, item_size), "an array has the wrong type");
    if (call->failed) return none;
    int last = dimensions - 1;
    require(call, view->len == 0 || view->shape[last] == 1 || view->strides[last] == item_size,
            "an array's rows are not contiguous");
    require(call, (uintptr_t)view->buf % (uintptr_t)item_size == 0, "an array is not aligned");
    Rows rows = {view->buf, view->shape[0], last ? view->shape[1] : 1, view->strides[0]};
    require(call, (count == ANY || rows.count == count) && (size == ANY || rows.size == size),
            "an array has the wrong shape");
    return rows;
}

static Rows borrow_bytes(Call *call, PyObject *array, int flags, Py_ssize_t count, Py_ssize_t size) {
    return borrow(call, array, flags, 2, 1, count, size);
}

static int32_t *borrow_integers(Call *call, PyObject *array, int flags, Py_ssize_t count) {
    return (int32_t *)borrow(call, array, flags, 1, 4, count, ANY).data;
}

static int32_t *borrow_columns(Call *call, PyObject *array, Py_ssize_t count, int least, const Band *band) {
    int32_t *columns = borrow_integers(call, array, 0, count);
    for (Py_ssize_t i = 0; i < count && !call->failed; i++)
        require(call, columns[i] >= least && columns[i] < band->columns, "a column is out of range");
    return columns;
}

static Band borrow_band(Call *call, PyObject *arrays, int flags) {
    Band band = {0};
    PyObject *vectors, *symbols, *ages, *ends;
    Py_ssize_t width;
    if (!PyArg_ParseTuple(arrays, "OOOOn", &vectors, &symbols, &ages, &ends, &width)) {
        call->failed = 1;
        return band;
    }
    require(call, width > 0 && width <= MAX_COLUMNS, "the width is out of range");
    if (call->failed) return band;
    band.width = width;
    band.words = band_words(width);
    Rows coefficients = borrow(call, vectors, flags | PyBUF_C_CONTIGUOUS, 2, 8, ANY, band.words);
    band.columns = coefficients.count;
    require(call, band.columns <= MAX_COLUMNS, "there are too many columns");
    Rows payload = borrow_bytes(call, symbols, flags | PyBUF_C_CONTIGUOUS, band.columns, ANY);
    band.vectors = (uint64_t *)coefficients.data;
    band.symbols = payload.data;
    band.symbol_size = payload.size;
    band.ages = borrow_integers(call, ages, flags, band.columns);
    band.ends = borrow_integers(call, ends, flags, band.columns);
    if (call->failed) return band;
    call->scratch.vector = calloc((size_t)scratch_words(&band), sizeof(uint64_t));
    call->scratch.terms = malloc((size_t)scratch_terms(&band) * sizeof(uint8_t *));
    if (!call->scratch.vector || !call->scratch.terms) {
        PyErr_NoMemory();
        call->failed = 1;
    }
    return band;
}

/* Gives everything back. Returns whether the call succeeded. */
static int finish(Call *call) {
    while (call->held) PyBuffer_Release(&call->views[--call->held]);
    free(call->scratch.vector);
    free(call->scratch.terms);
    return !call->failed;
}

static PyObject *insert(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *arrays, *a[4];
    int rank;
    if (!PyArg_ParseTuple(args, "O!iOOOO", &PyTuple_Type, &arrays, &rank, a, a + 1, a + 2, a + 3))
        return NULL;
    Call call = {0};
    Band band = borrow_band(&call, arrays, PyBUF_WRITABLE);
    Rows vectors = borrow_bytes(&call, a[1], 0, ANY, ANY);
    Rows symbols = borrow_bytes(&call, a[2], 0, vectors.count, band.symbol_size);
    int32_t *starts = borrow_columns(&call, a[0], vectors.count, 0, &band);
    int32_t *pivots = borrow_integers(&call, a[3], PyBUF_WRITABLE, vectors.count);
    require(&call, rank >= 0 && rank <= band.columns, "the rank is out of range");
    if (!call.failed) {
        Py_BEGIN_ALLOW_THREADS
        rank = band_insert(&band, rank, starts, vectors, symbols, pivots, call.scratch);
        Py_END_ALLOW_THREADS
    }
    return finish(&call) ? PyLong_FromLong(rank) : NULL;
}

static PyObject *combine(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *arrays, *a[6];
    if (!PyArg_ParseTuple(args, "O!OOOOOO", &PyTuple_Type, &arrays, a, a + 1, a + 2, a + 3, a + 4, a + 5))
        return NULL;
    Call call = {0};
    Band band = borrow_band(&call, arrays, 0);
    Rows vectors = borrow_bytes(&call, a[4], PyBUF_WRITABLE, ANY, ANY);
    Rows symbols = borrow_bytes(&call, a[5], PyBUF_WRITABLE, vectors.count, band.symbol_size);
    Rows masks = borrow_bytes(&call, a[3], 0, vectors.count, vectors.size);
    int32_t *starts = borrow_columns(&call, a[0], vectors.count, 0, &band);
    int32_t *leads = borrow_columns(&call, a[1], vectors.count, -1, &band);
    int32_t *horizons = borrow_integers(&call, a[2], 0, vectors.count);
    require(&call, vectors.size >= (band.width + 7) / 8, "the vectors are narrower than the band");
    if (!call.failed) {
        int status;
        Py_BEGIN_ALLOW_THREADS
        status = band_combine(&band, starts, leads, horizons, masks, vectors, symbols, call.scratch);
        Py_END_ALLOW_THREADS
        require(&call, status == 0, "a lead is free or outside its window");
    }
    return finish(&call) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *solve(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *arrays;
    if (!PyArg_ParseTuple(args, "O!", &PyTuple_Type, &arrays)) return NULL;
    Call call = {0};
    Band band = borrow_band(&call, arrays, PyBUF_WRITABLE);
    for (Py_ssize_t pivot = 0; pivot < band.columns && !call.failed; pivot++)
        require(&call, band.ages[pivot] != BAND_FREE, "the basis is not full");
    if (!call.failed) {
        Py_BEGIN_ALLOW_THREADS
        band_solve(&band, call.scratch);
        Py_END_ALLOW_THREADS
    }
    return finish(&call) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *work_on_symbols(PyObject *args, void (*work)(const Band *, Scratch)) {
    PyObject *arrays;
    if (!PyArg_ParseTuple(args, "O!", &PyTuple_Type, &arrays)) return NULL;
    Call call = {0};
    Band band = borrow_band(&call, arrays, PyBUF_WRITABLE);
    if (!call.failed) {
        Py_BEGIN_ALLOW_THREADS
        work(&band, call.scratch);
        Py_END_ALLOW_THREADS
    }
    return finish(&call) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *substitute(PyObject *Py_UNUSED(module), PyObject *args) {
    return work_on_symbols(args, band_substitute);
}

static PyObject *propagate(PyObject *Py_UNUSED(module), PyObject *args) {
    return work_on_symbols(args, band_propagate);
}

static PyObject *scatter(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *a[3];
    if (!PyArg_ParseTuple(args, "OOO", a, a + 1, a + 2)) return NULL;
    Call call = {0};
    Rows rows = borrow_bytes(&call, a[0], 0, ANY, ANY);
    Rows targets = borrow(&call, a[1], PyBUF_C_CONTIGUOUS, 2, 4, rows.count, ANY);
    Rows sums = borrow_bytes(&call, a[2], PyBUF_WRITABLE, ANY, rows.size);
    const int32_t *picks = (const int32_t *)targets.data;
    for (Py_ssize_t i = 0; !call.failed && i < targets.count * targets.size; i++)
        require(&call, picks[i] >= 0 && picks[i] < sums.count, "a target is out of range");
    if (!call.failed) {
        targets.pitch = targets.size * (ptrdiff_t)sizeof(int32_t);
        Py_BEGIN_ALLOW_THREADS
        scatter_rows(rows, targets, sums);
        Py_END_ALLOW_THREADS
    }
    return finish(&call) ? Py_NewRef(Py_None) : NULL;
}

static PyObject *checksum(PyObject *Py_UNUSED(module), PyObject *args) {
    PyObject *a[2];
    if (!PyArg_ParseTuple(args, "OO", a, a + 1)) return NULL;
    Call call = {0};
    Rows rows = borrow_bytes(&call, a[0], 0, ANY, ANY);
    Rows sums = borrow_bytes(&call, a[1], PyBUF_WRITABLE, rows.count, 4);
    if (!call.failed) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < rows.count; i++) {
            uint32_t crc = crc32_of(rows.data + i * rows.pitch, (size_t)rows.size);
            for (int byte = 0; byte < 4; byte++)
                sums.data[i * sums.pitch + byte] = (uint8_t)(crc >> (24 - 8 * byte));
        }
        Py_END_ALLOW_THREADS
    }
    return finish(&call) ? Py_NewRef(Py_None) : NULL;
}

static PyMethodDef methods[] = {
    {"insert", insert, METH_VARARGS, NULL},
    {"combine", combine, METH_VARARGS, NULL},
    {"solve", solve, METH_VARARGS, NULL},
    {"substitute", substitute, METH_VARARGS, NULL},
    {"propagate", propagate, METH_VARARGS, NULL},
    {"scatter", scatter, METH_VARARGS, NULL},
    {"checksum", checksum, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native", .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
    crc32_init();
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddStringConstant(module, "name", "c") < 0 ||
                   PyModule_AddStringConstant(module, "instructions", band_init()) < 0))
        Py_CLEAR(module);
    return module;
}
