/* The system calls for many small files of one folder, in one go and without the GIL. See bulk.py.
 *
 * Nothing here reports an error. A file that does not go smoothly gets None for an answer, and Python then
 * takes it by itself. */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <fcntl.h>
#include <stdbool.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#define NANOSECONDS 1000000000LL
#define NO_REPLACE 1 /* RENAME_NOREPLACE, which not every libc names */

/* As `state_of` in files/guard.py has it. */
typedef struct {
    unsigned long long inode;
    long long size, mtime, ctime;
} State;

typedef struct {
    const char *name, *new_name;
    int new_folder;
    unsigned mode;
    long long group; /* negative if any will do */
    Py_buffer data;
    State state;
    bool went_smoothly, is_last;
} File;

static bool nanoseconds_of(struct timespec time, long long *result) {
    return !__builtin_mul_overflow((long long)time.tv_sec, NANOSECONDS, result) &&
           !__builtin_add_overflow(*result, (long long)time.tv_nsec, result);
}

static bool take_state(const struct stat *status, State *state) {
    state->inode = status->st_ino;
    state->size = status->st_size;
    return nanoseconds_of(status->st_mtim, &state->mtime) && nanoseconds_of(status->st_ctim, &state->ctime);
}

static bool state_at(int folder, const char *name, State *state) {
    struct stat status;
    return fstatat(folder, name, &status, AT_SYMLINK_NOFOLLOW) == 0 && take_state(&status, state);
}

static bool parse_create(PyObject *item, File *file) {
    return PyArg_ParseTuple(item, "yILy*", &file->name, &file->mode, &file->state.mtime, &file->data);
}

static bool create_one(int folder, File *file) {
    int descriptor = openat(folder, file->name, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, file->mode);
    if (descriptor < 0) return false;
    struct timespec time = {(time_t)(file->state.mtime / NANOSECONDS), (long)(file->state.mtime % NANOSECONDS)};
    struct stat status;
    bool written = write(descriptor, file->data.buf, (size_t)file->data.len) == file->data.len;
    /* Reading back shows whether these two have worked. A needless chmod would be written to the journal. */
    if (fstat(descriptor, &status) == 0 && (status.st_mode & 07777) != file->mode) fchmod(descriptor, file->mode);
    futimens(descriptor, (struct timespec[]){time, time});
    return close(descriptor) == 0 && written;
}

static bool parse_read(PyObject *item, File *file) {
    return PyArg_ParseTuple(item, "yILLw*", &file->name, &file->mode, &file->state.mtime, &file->group, &file->data);
}

/* The state is taken before the content, so a write that the reading misses shows at the next look. */
static bool read_one(int folder, File *file) {
    int descriptor = openat(folder, file->name, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_NOATIME | O_CLOEXEC);
    if (descriptor < 0) return false;
    struct stat status;
    long long mtime = file->state.mtime;
    bool is_as_meant = fstat(descriptor, &status) == 0 && status.st_mode == (S_IFREG | file->mode) &&
                       (file->group < 0 || file->group == status.st_gid) && take_state(&status, &file->state) &&
                       file->state.mtime == mtime && file->state.size == file->data.len &&
                       read(descriptor, file->data.buf, (size_t)file->data.len) == file->data.len;
    close(descriptor);
    return is_as_meant;
}

static bool parse_rename(PyObject *item, File *file) {
    State *state = &file->state;
    return PyArg_ParseTuple(item, "y(KLLL)iy", &file->name, &state->inode, &state->size, &state->mtime,
                            &state->ctime, &file->new_folder, &file->new_name);
}

/* It stops at a file that is not the same afterwards, so that the name can be taken from it at once. */
static bool rename_one(int folder, File *file) {
    State before;
    if (!state_at(folder, file->name, &before) || memcmp(&before, &file->state, sizeof before)) return false;
    if (syscall(SYS_renameat2, folder, file->name, file->new_folder, file->new_name, NO_REPLACE)) return false;
    if (!state_at(file->new_folder, file->new_name, &file->state)) file->state.size = -1;
    before.ctime = file->state.ctime;
    file->is_last = memcmp(&before, &file->state, sizeof before) != 0;
    return true;
}

static bool parse_look(PyObject *item, File *file) { return PyArg_Parse(item, "y", &file->name); }
static bool look_one(int folder, File *file) { return state_at(folder, file->name, &file->state); }

static PyObject *answer_of(const File *file) {
    const State *state = &file->state;
    if (!file->went_smoothly) return Py_NewRef(Py_None);
    return Py_BuildValue("(KLLL)", state->inode, state->size, state->mtime, state->ctime);
}

/* The items come as a tuple, which keeps their names alive while the GIL is released. */
static PyObject *for_each(PyObject *args, bool (*parse)(PyObject *, File *), bool (*work)(int, File *)) {
    int folder;
    PyObject *items, *answers = NULL;
    if (!PyArg_ParseTuple(args, "iO!", &folder, &PyTuple_Type, &items)) return NULL;
    Py_ssize_t count = PyTuple_Size(items), parsed = 0;
    File *files = PyMem_Calloc((size_t)count + 1, sizeof *files);
    if (!files) return PyErr_NoMemory();
    while (parsed < count && parse(PyTuple_GetItem(items, parsed), &files[parsed])) parsed++;
    if (parsed == count) {
        Py_BEGIN_ALLOW_THREADS
        for (Py_ssize_t i = 0; i < count && !(i && files[i - 1].is_last); i++)
            files[i].went_smoothly = work(folder, &files[i]);
        Py_END_ALLOW_THREADS
        answers = PyList_New(count);
    }
    for (Py_ssize_t i = 0; answers && i < count; i++) {
        PyObject *answer = answer_of(&files[i]);
        if (!answer || PyList_SetItem(answers, i, answer) < 0) Py_CLEAR(answers);
    }
    while (parsed--) PyBuffer_Release(&files[parsed].data);
    PyMem_Free(files);
    return answers;
}

static PyObject *create(PyObject *Py_UNUSED(module), PyObject *args) { return for_each(args, parse_create, create_one); }
static PyObject *read_back(PyObject *Py_UNUSED(module), PyObject *args) { return for_each(args, parse_read, read_one); }
static PyObject *move(PyObject *Py_UNUSED(module), PyObject *args) { return for_each(args, parse_rename, rename_one); }
static PyObject *look(PyObject *Py_UNUSED(module), PyObject *args) { return for_each(args, parse_look, look_one); }

static PyMethodDef methods[] = {
    {"create", create, METH_VARARGS, NULL},
    {"read_back", read_back, METH_VARARGS, NULL},
    {"move", move, METH_VARARGS, NULL},
    {"look", look, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_bulk", .m_methods = methods};

PyMODINIT_FUNC PyInit__bulk(void) { return PyModule_Create(&definition); }
