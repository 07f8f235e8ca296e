/* AES-256-GMAC over a batch of datagrams, by the system's libcrypto. hop_seal.py has the Python side.
 *
 * The library is opened at run time, so building needs none of its headers. Its GCM mode functions are used
 * on top of an EVP block cipher: EVP's own GCM takes longer to start a message than to hash a datagram. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <dlfcn.h>
#include <stdbool.h>
#include <stdlib.h>

#define KEY_SIZE 32
#define NONCE_SIZE 12
#define BLOCK_SIZE 16
#define TAG_SIZE 16

/* A shorter batch is done sooner than another thread could wake to use the GIL. */
#define BYTES_WORTH_THE_GIL 16384

typedef unsigned char Byte;
typedef void BlockFunction(const Byte *in, Byte *out, const void *key);

/* As <openssl/evp.h> and <openssl/modes.h> have declared them since 1.1.0. */
static struct {
    void *(*EVP_CIPHER_CTX_new)(void);
    void (*EVP_CIPHER_CTX_free)(void *cipher);
    const void *(*EVP_aes_256_ecb)(void);
    int (*EVP_EncryptInit_ex)(void *cipher, const void *type, void *engine, const Byte *key, const Byte *iv);
    int (*EVP_EncryptUpdate)(void *cipher, Byte *out, int *written, const Byte *in, int size);
    void *(*CRYPTO_gcm128_new)(void *key, BlockFunction *encrypt);
    void (*CRYPTO_gcm128_release)(void *gcm);
    void (*CRYPTO_gcm128_setiv)(void *gcm, const Byte *nonce, size_t size);
    int (*CRYPTO_gcm128_aad)(void *gcm, const Byte *data, size_t size);
    void (*CRYPTO_gcm128_tag)(void *gcm, Byte *tag, size_t size);
    int (*CRYPTO_gcm128_finish)(void *gcm, const Byte *tag, size_t size);
} lib;

/* A key, ready for use. Setting one up costs more than a short batch does. For one thread at a time. */
typedef struct {
    void *cipher, *gcm;
    bool failed;
} Mac;

static const char MAC_NAME[] = "occnet.wire._gmac.Mac";
static const char REFUSAL[] = "libcrypto would not do AES-256-GMAC";

static void encrypt_block(const Byte *in, Byte *out, const void *key) {
    Mac *mac = (Mac *)key;
    int written = 0;
    mac->failed |= lib.EVP_EncryptUpdate(mac->cipher, out, &written, in, BLOCK_SIZE) != 1 || written != BLOCK_SIZE;
}

static void release(Mac *mac) {
    if (mac->gcm) lib.CRYPTO_gcm128_release(mac->gcm);
    lib.EVP_CIPHER_CTX_free(mac->cipher);
    free(mac);
}

static void destroy(PyObject *capsule) { release(PyCapsule_GetPointer(capsule, MAC_NAME)); }

static PyObject *prepare(PyObject *Py_UNUSED(module), PyObject *args) {
    const Byte *key;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y#", &key, &size)) return NULL;
    if (size != KEY_SIZE) return PyErr_Format(PyExc_ValueError, "wanted is a key of 32 bytes");
    Mac *mac = calloc(1, sizeof *mac);
    if (!mac) return PyErr_NoMemory();
    mac->cipher = lib.EVP_CIPHER_CTX_new();
    if (mac->cipher && lib.EVP_EncryptInit_ex(mac->cipher, lib.EVP_aes_256_ecb(), NULL, key, NULL) == 1)
        mac->gcm = lib.CRYPTO_gcm128_new(mac, encrypt_block);
    PyObject *capsule = mac->gcm ? PyCapsule_New(mac, MAC_NAME, destroy) : PyErr_Format(PyExc_RuntimeError, REFUSAL);
    if (!capsule) release(mac);
    return capsule;
}

/* Without `good` it writes each row's tag, and with it checks them. */
static void work(Mac *mac, const Py_buffer *rows, Py_ssize_t nonce_at, Byte *good) {
    size_t covered = (size_t)rows->shape[1] - TAG_SIZE;
    for (Py_ssize_t i = 0; i < rows->shape[0]; i++) {
        Byte *row = (Byte *)rows->buf + i * rows->strides[0];
        lib.CRYPTO_gcm128_setiv(mac->gcm, row + nonce_at, NONCE_SIZE);
        mac->failed |= lib.CRYPTO_gcm128_aad(mac->gcm, row, covered) != 0;
        if (good) good[i] = lib.CRYPTO_gcm128_finish(mac->gcm, row + covered, TAG_SIZE) == 0;
        else lib.CRYPTO_gcm128_tag(mac->gcm, row + covered, TAG_SIZE);
    }
}

static PyObject *call(PyObject *args, bool verifies) {
    Py_ssize_t nonce_at;
    PyObject *capsule, *array, *result = NULL;
    Py_buffer rows;
    if (!PyArg_ParseTuple(args, "OOn", &capsule, &array, &nonce_at)) return NULL;
    Mac *mac = PyCapsule_GetPointer(capsule, MAC_NAME);
    if (!mac || PyObject_GetBuffer(array, &rows, PyBUF_STRIDES | (verifies ? 0 : PyBUF_WRITABLE)) < 0) return NULL;
    if (rows.ndim != 2 || rows.itemsize != 1 || rows.strides[1] != 1 || nonce_at < 0 ||
        nonce_at > rows.shape[1] - TAG_SIZE - NONCE_SIZE) {
        PyErr_SetString(PyExc_ValueError, "wanted are rows of bytes with a nonce and a tag");
    } else if ((result = verifies ? PyByteArray_FromStringAndSize(NULL, rows.shape[0]) : Py_NewRef(Py_None))) {
        Byte *good = verifies ? (Byte *)PyByteArray_AsString(result) : NULL;
        PyThreadState *thread = rows.len >= BYTES_WORTH_THE_GIL ? PyEval_SaveThread() : NULL;
        work(mac, &rows, nonce_at, good);
        if (thread) PyEval_RestoreThread(thread);
        if (mac->failed) {
            Py_CLEAR(result);
            PyErr_SetString(PyExc_RuntimeError, REFUSAL);
        }
    }
    PyBuffer_Release(&rows);
    return result;
}

static PyObject *seal(PyObject *Py_UNUSED(module), PyObject *args) { return call(args, false); }
static PyObject *verify(PyObject *Py_UNUSED(module), PyObject *args) { return call(args, true); }

#define FIND(name) (*(void **)&lib.name = dlsym(library, #name))

static bool load(const char *name) {
    void *library = dlopen(name, RTLD_NOW);
    return library && FIND(EVP_CIPHER_CTX_new) && FIND(EVP_CIPHER_CTX_free) && FIND(EVP_aes_256_ecb) &&
           FIND(EVP_EncryptInit_ex) && FIND(EVP_EncryptUpdate) && FIND(CRYPTO_gcm128_new) &&
           FIND(CRYPTO_gcm128_release) && FIND(CRYPTO_gcm128_setiv) && FIND(CRYPTO_gcm128_aad) &&
           FIND(CRYPTO_gcm128_tag) && FIND(CRYPTO_gcm128_finish);
}

static PyMethodDef methods[] = {
    {"prepare", prepare, METH_VARARGS, NULL},
    {"seal", seal, METH_VARARGS, NULL},
    {"verify", verify, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_gmac", .m_methods = methods};

PyMODINIT_FUNC PyInit__gmac(void) {
    if (load("libcrypto.so.4") || load("libcrypto.so.3") || load("libcrypto.so.1.1"))
        return PyModule_Create(&definition);
    return PyErr_Format(PyExc_ImportError, "there is no libcrypto of OpenSSL 1.1 or later");
}
