/* Reads many datagrams for one call from Python. Where GRO cannot join packets, the interpreter's work on
 * each would cost about as much as the kernel's. */
#include <Python.h>
#include <arpa/inet.h>
#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <time.h>

#define MAX_RUNS 256
#define LONGEST_READ 65536

typedef struct {
    Py_ssize_t size, count;
    size_t control_size;
    union {
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } source;
    _Alignas(struct cmsghdr) char control[128];
} Run;

static int alike(const Run *a, const Run *b) {
    return a->size == b->size && a->control_size == b->control_size &&
           !memcmp(&a->source, &b->source, sizeof a->source) && !memcmp(a->control, b->control, a->control_size);
}

/* Takes the kernel's time of arrival out of a read's ancillary data, where it would end every run. */
static double take_stamp(struct msghdr *message) {
    struct timespec time = {0};
    for (struct cmsghdr *part = CMSG_FIRSTHDR(message); part; part = CMSG_NXTHDR(message, part))
        if (part->cmsg_level == SOL_SOCKET && part->cmsg_len == CMSG_LEN(sizeof time)) {
            memcpy(&time, CMSG_DATA(part), sizeof time);
            memset(CMSG_DATA(part), 0, sizeof time);
        }
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* Returns the number of runs. `error` is what ended them: 0 if it was a limit. `stamps` may be NULL. */
static int read_all(int descriptor, char *buffer, Py_ssize_t room, int most, Run *runs, double *stamps,
                    int *error) {
    int count = 0;
    for (; most > 0 && count < MAX_RUNS && room >= LONGEST_READ; most--) {
        Run *run = memset(&runs[count], 0, sizeof *run);
        struct iovec space = {buffer, LONGEST_READ};
        struct msghdr message = {.msg_name = &run->source, .msg_namelen = sizeof run->source,
                                 .msg_iov = &space, .msg_iovlen = 1,
                                 .msg_control = run->control, .msg_controllen = sizeof run->control};
        if ((run->size = recvmsg(descriptor, &message, MSG_DONTWAIT)) < 0) {
            *error = errno;
            break;
        }
        run->control_size = message.msg_controllen;
        if (stamps) *stamps++ = take_stamp(&message);
        buffer += run->size;
        room -= run->size;
        if (count == 0 || !alike(run, run - 1)) count++;
        runs[count - 1].count++;
    }
    return count;
}

static PyObject *source_of(const Run *run) {
    char host[INET6_ADDRSTRLEN] = "";
    if (run->source.v4.sin_family == AF_INET) {
        inet_ntop(AF_INET, &run->source.v4.sin_addr, host, sizeof host);
        return Py_BuildValue("si", host, ntohs(run->source.v4.sin_port));
    }
    const struct sockaddr_in6 *v6 = &run->source.v6;
    inet_ntop(AF_INET6, &v6->sin6_addr, host, sizeof host);
    return Py_BuildValue("siII", host, ntohs(v6->sin6_port), ntohl(v6->sin6_flowinfo), v6->sin6_scope_id);
}

/* Takes over `item`, which may be NULL. On failure it releases the list and returns NULL. */
static PyObject *append(PyObject *list, PyObject *item) {
    if (!item || PyList_Append(list, item) < 0) Py_CLEAR(list);
    Py_XDECREF(item);
    return list;
}

static PyObject *ancillary_of(Run *run) {
    struct msghdr message = {.msg_control = run->control, .msg_controllen = run->control_size};
    PyObject *list = PyList_New(0);
    for (struct cmsghdr *part = CMSG_FIRSTHDR(&message); part && list; part = CMSG_NXTHDR(&message, part)) {
        PyObject *value = PyBytes_FromStringAndSize((char *)CMSG_DATA(part), part->cmsg_len - CMSG_LEN(0));
        list = append(list, Py_BuildValue("iiN", part->cmsg_level, part->cmsg_type, value));
    }
    return list;
}

static PyObject *read_runs(PyObject *Py_UNUSED(module), PyObject *args) {
    int descriptor, most, count, error = 0;
    Py_buffer buffer, stamps = {0};
    Run runs[MAX_RUNS];
    if (!PyArg_ParseTuple(args, "iw*i|w*", &descriptor, &buffer, &most, &stamps)) return NULL;
    if (stamps.buf && most > stamps.len / (Py_ssize_t)sizeof(double)) most = stamps.len / sizeof(double);
    Py_BEGIN_ALLOW_THREADS
    count = read_all(descriptor, buffer.buf, buffer.len, most, runs, stamps.buf, &error);
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&buffer);
    PyBuffer_Release(&stamps);
    PyObject *list = PyList_New(0);
    for (Run *run = runs; run < runs + count && list; run++)
        list = append(list, Py_BuildValue("nnNN", run->size, run->count, ancillary_of(run), source_of(run)));
    return Py_BuildValue("Ni", list, error);
}

static PyMethodDef methods[] = {
    {"read_runs", read_runs, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_syscalls", .m_methods = methods};

PyMODINIT_FUNC PyInit__syscalls(void) { return PyModule_Create(&definition); }
