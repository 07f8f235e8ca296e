/* Sends a connected socket's datagrams evenly, from a thread that never takes the GIL. send_queue.py has the
 * theory of operation and the Python side. Times are seconds on CLOCK_MONOTONIC. */
#include <Python.h>
#include <errno.h>
#include <netinet/in.h>
#include <pthread.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/timerfd.h>
#include <unistd.h>

#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#endif
#define MAX_SEGMENTS 64
#define MAX_DATAGRAM 65507

/* A burst is a millisecond of packets, as in Linux's TCP, and within RFC 9002's ten. It is longer only where
 * the thread would otherwise wake more than 4,000 times a second. */
#define BURST_TIME 0.001
#define LEAST_BURST_TIME 0.00025
#define LEAST_BURST 2
#define MOST_BURST 8

/* A wake-up that is this late costs nothing. More lateness is made up at the peak rate. */
#define SLACK 0.0005
#define PEAK 1.1

/* How long to leave a socket alone whose buffer is full. */
#define RETRY_TIME 0.001

typedef struct Batch {
    struct Batch *next;
    size_t size, count, gone;
    double spacing;
    char rows[];
} Batch;

/* Datagrams that lie back to back. With `picks`, only those that it names. */
typedef struct {
    char *data;
    size_t size;
    const int64_t *picks;
} Rows;

/* What became of some datagrams. */
typedef struct {
    unsigned long long refused;
    int refusal; /* the errno of the latest that was refused */
    int error;   /* the latest errno of any kind */
} Outcome;

typedef struct {
    PyObject_HEAD
    int socket, timer;
    double catch_up;
    bool is_open, has_thread;
    pthread_t thread;
    size_t largest_segment; /* belongs to whoever is sending */

    pthread_mutex_t lock; /* guards all that follows */
    bool is_sending, is_closing, is_blocked;
    Batch *first, *last;
    size_t packets, bytes;
    double seconds;       /* the sum of the waiting packets' spacings */
    double due, peak_due; /* when the next burst may leave, by the rate and by the peak rate */
    Outcome outcome;
} Queue;

static double later(double a, double b) { return a > b ? a : b; }
static size_t fewer(size_t a, size_t b) { return a < b ? a : b; }

static char *row_at(Rows rows, size_t i) { return rows.data + (rows.picks ? (size_t)rows.picks[i] : i) * rows.size; }

static Rows rows_from(Rows rows, size_t first) {
    if (rows.picks) rows.picks += first;
    else rows.data += first * rows.size;
    return rows;
}

static double time_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static void wake_at(const Queue *queue, double time) {
    struct itimerspec setting = {.it_value = {.tv_sec = (time_t)time}};
    setting.it_value.tv_nsec = (long)((time - (double)setting.it_value.tv_sec) * 999999999.0);
    timerfd_settime(queue->timer, TFD_TIMER_ABSTIME, &setting, NULL);
}

/* Both of these return how many rows went, or -1 and an errno. */
static int send_joined(int socket, Rows rows, size_t count) {
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(uint16_t))] = {0};
    struct iovec runs[MAX_SEGMENTS];
    size_t used = 0;
    for (size_t i = 0; i < count; i++) {
        if (i == 0 || row_at(rows, i) != row_at(rows, i - 1) + rows.size)
            runs[used++] = (struct iovec){row_at(rows, i), 0};
        runs[used - 1].iov_len += rows.size;
    }
    struct msghdr message = {
        .msg_iov = runs, .msg_iovlen = used, .msg_control = control, .msg_controllen = sizeof control};
    struct cmsghdr *part = CMSG_FIRSTHDR(&message);
    uint16_t segment = (uint16_t)rows.size;
    part->cmsg_level = IPPROTO_UDP;
    part->cmsg_type = UDP_SEGMENT;
    part->cmsg_len = CMSG_LEN(sizeof segment);
    memcpy(CMSG_DATA(part), &segment, sizeof segment);
    return sendmsg(socket, &message, MSG_DONTWAIT) < 0 ? -1 : (int)count;
}

static int send_apart(int socket, Rows rows, size_t count) {
    struct mmsghdr messages[MAX_SEGMENTS];
    struct iovec parts[MAX_SEGMENTS];
    for (size_t i = 0; i < count; i++) {
        parts[i] = (struct iovec){row_at(rows, i), rows.size};
        messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &parts[i], .msg_iovlen = 1}};
    }
    return sendmmsg(socket, messages, (unsigned)count, MSG_DONTWAIT);
}

/* Returns how many rows are gone, sent or refused. The rest found the socket's buffer full. */
static size_t send_rows(Queue *queue, Rows rows, size_t count, Outcome *outcome) {
    size_t gone = 0, size = rows.size;
    bool is_retry = false;
    while (gone < count) {
        size_t most = fewer(count - gone, MAX_SEGMENTS), fitting = fewer(most, MAX_DATAGRAM / size);
        bool joined = !is_retry && fitting > 1 && size <= queue->largest_segment;
        int sent = joined ? send_joined(queue->socket, rows_from(rows, gone), fitting)
                          : send_apart(queue->socket, rows_from(rows, gone), most);
        if (sent >= 0) {
            gone += (size_t)sent;
            is_retry = false;
        } else if (errno == EAGAIN) {
            break;
        } else if (joined && (errno == EIO || errno == EINVAL || errno == EMSGSIZE || errno == ENOPROTOOPT)) {
            queue->largest_segment = size - 1;
        } else if (errno == ECONNREFUSED || (!is_retry && errno != ENOBUFS)) {
            /* An ICMP error about an earlier datagram fails this one instead, so it gets another try. */
            outcome->error = errno;
            is_retry = true;
        } else {
            size_t lost = joined ? fitting : 1;
            outcome->error = outcome->refusal = errno;
            outcome->refused += lost;
            gone += lost;
            is_retry = false;
        }
    }
    return gone;
}

/* Called with the lock, which it lets go of meanwhile. */
static size_t send_unlocked(Queue *queue, Rows rows, size_t count) {
    Outcome outcome = {0};
    pthread_mutex_unlock(&queue->lock);
    size_t gone = send_rows(queue, rows, count, &outcome);
    pthread_mutex_lock(&queue->lock);
    queue->outcome.refused += outcome.refused;
    if (outcome.refusal) queue->outcome.refusal = outcome.refusal;
    if (outcome.error) queue->outcome.error = outcome.error;
    queue->is_blocked = gone < count;
    return gone;
}

static double burst_size(double spacing) {
    double packets = BURST_TIME / spacing;
    return packets > MOST_BURST ? later(MOST_BURST, LEAST_BURST_TIME / spacing) : later(LEAST_BURST, packets);
}

static void forget_old_lateness(Queue *queue, double now) {
    queue->due = later(queue->due, now - queue->catch_up);
    queue->peak_due = later(queue->peak_due, now - SLACK);
}

static void remove_sent(Queue *queue, size_t count) {
    Batch *batch = queue->first;
    double seconds = (double)count * batch->spacing;
    queue->due += seconds;
    queue->peak_due += seconds / PEAK;
    queue->seconds -= seconds;
    queue->packets -= count;
    if ((batch->gone += count) < batch->count) return;
    queue->bytes -= batch->count * batch->size;
    if (!(queue->first = batch->next)) queue->seconds = 0;
    free(batch);
}

/* Sends all that is due, and sets the timer for the rest. A burst may span batches. */
static void send_due(Queue *queue) {
    double burst_left = 0; /* the share of the current burst that is still to go */
    for (Batch *batch; (batch = queue->first) && !queue->is_closing;) {
        size_t count = batch->count - batch->gone;
        if (batch->spacing > 0) {
            double now = time_now(), burst = burst_size(batch->spacing);
            forget_old_lateness(queue, now);
            if (burst_left * burst < 1) {
                double due = later(queue->due, queue->peak_due);
                if (due > now) {
                    wake_at(queue, due);
                    return;
                }
                burst_left = 1;
            }
            if (burst_left * burst < (double)count) count = (size_t)(burst_left * burst);
            burst_left -= (double)count / burst;
        }
        Rows rows = {batch->rows, batch->size, NULL};
        remove_sent(queue, send_unlocked(queue, rows_from(rows, batch->gone), count));
        if (queue->is_blocked) {
            wake_at(queue, time_now() + RETRY_TIME);
            return;
        }
    }
}

static void *run(void *argument) {
    Queue *queue = argument;
    for (bool is_closing = false; !is_closing;) {
        uint64_t expirations;
        if (read(queue->timer, &expirations, sizeof expirations) < 0 && errno != EINTR) break;
        pthread_mutex_lock(&queue->lock);
        if (!queue->is_sending) {
            queue->is_sending = true;
            send_due(queue);
            queue->is_sending = false;
        }
        is_closing = queue->is_closing;
        pthread_mutex_unlock(&queue->lock);
    }
    return NULL;
}

static bool append(Queue *queue, Rows rows, size_t count, double spacing) {
    size_t size = rows.size;
    pthread_mutex_unlock(&queue->lock);
    Batch *batch = malloc(sizeof *batch + count * size);
    if (batch) {
        *batch = (Batch){.size = size, .count = count, .spacing = spacing};
        for (size_t i = 0; i < count; i++) memcpy(batch->rows + i * size, row_at(rows, i), size);
    }
    pthread_mutex_lock(&queue->lock);
    if (!batch) return false;
    *(queue->first ? &queue->last->next : &queue->first) = batch;
    queue->last = batch;
    queue->packets += count;
    queue->bytes += count * size;
    queue->seconds += (double)count * spacing;
    return true;
}

/* What can go at once goes from the caller's thread, and without a copy if it needs no spacing. */
static bool take(Queue *queue, Rows rows, size_t count, double spacing) {
    pthread_mutex_lock(&queue->lock);
    size_t gone = queue->first || spacing > 0 ? 0 : send_unlocked(queue, rows, count);
    bool taken = gone == count || append(queue, rows_from(rows, gone), count - gone, spacing);
    if (!queue->is_sending && queue->first && queue->first == queue->last) {
        queue->is_sending = true;
        send_due(queue);
        queue->is_sending = false;
    }
    pthread_mutex_unlock(&queue->lock);
    return taken;
}

static bool are_picks(const Py_buffer *picks, Py_ssize_t limit) {
    if (picks->len % 8 || (uintptr_t)picks->buf % _Alignof(int64_t)) return false;
    for (const int64_t *pick = picks->buf, *end = pick + picks->len / 8; pick < end; pick++)
        if (*pick < 0 || *pick >= limit) return false;
    return true;
}

static PyObject *put(PyObject *self, PyObject *args) {
    Queue *queue = (Queue *)self;
    Py_buffer data, picks = {0};
    Py_ssize_t size;
    double spacing;
    if (!PyArg_ParseTuple(args, "y*nd|z*", &data, &size, &spacing, &picks)) return NULL;
    bool is_valid = queue->is_open && size > 0 && data.len % size == 0 && spacing >= 0 && spacing <= 1 &&
                    (!picks.obj || are_picks(&picks, data.len / size));
    bool taken = true;
    size_t count = !is_valid ? 0 : (size_t)(picks.obj ? picks.len / 8 : data.len / size);
    if (count) {
        Py_BEGIN_ALLOW_THREADS
        taken = take(queue, (Rows){data.buf, (size_t)size, picks.buf}, count, spacing);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&data);
    PyBuffer_Release(&picks);
    if (!is_valid)
        return PyErr_Format(PyExc_ValueError, "put wants an open queue, whole rows, a spacing of 0 to 1, and picks of them");
    return taken ? Py_NewRef(Py_None) : PyErr_NoMemory();
}

static PyObject *poll_state(PyObject *self, PyObject *Py_UNUSED(args)) {
    Queue *queue = (Queue *)self;
    pthread_mutex_lock(&queue->lock);
    double now = time_now();
    forget_old_lateness(queue, now);
    double lead = queue->due + queue->seconds - now;
    double backlog = later(0, later(lead, queue->peak_due + queue->seconds / PEAK - now));
    Py_ssize_t packets = (Py_ssize_t)queue->packets, bytes = (Py_ssize_t)queue->bytes;
    bool is_blocked = queue->is_blocked;
    Outcome outcome = queue->outcome;
    queue->outcome = (Outcome){0};
    pthread_mutex_unlock(&queue->lock);
    return Py_BuildValue("nnNddKii", packets, bytes, PyBool_FromLong(is_blocked), backlog, -lead, outcome.refused,
                         outcome.refusal, outcome.error);
}

static void stop(Queue *queue) {
    if (queue->has_thread) {
        pthread_mutex_lock(&queue->lock);
        queue->is_closing = true;
        wake_at(queue, time_now());
        pthread_mutex_unlock(&queue->lock);
        pthread_join(queue->thread, NULL);
    }
    if (queue->timer >= 0) close(queue->timer);
    queue->timer = -1;
    queue->is_open = queue->has_thread = false;
    for (Batch *batch; (batch = queue->first); free(batch)) queue->first = batch->next;
}

static PyObject *close_queue(PyObject *self, PyObject *Py_UNUSED(args)) {
    stop((Queue *)self);
    Py_RETURN_NONE;
}

static void destroy(PyObject *self) {
    PyObject *type = (PyObject *)Py_TYPE(self);
    stop((Queue *)self);
    pthread_mutex_destroy(&((Queue *)self)->lock);
    PyObject_Free(self);
    Py_DECREF(type);
}

/* Signals are left to Python's threads. Returns an errno, or 0. */
static int start_thread(Queue *queue) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&queue->thread, NULL, run, queue);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    queue->has_thread = !error;
    return error;
}

static PyObject *create(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    int socket, offload;
    double catch_up;
    if (!PyArg_ParseTuple(args, "ipd", &socket, &offload, &catch_up)) return NULL;
    Queue *queue = (Queue *)PyType_GenericAlloc(type, 0);
    if (!queue) return NULL;
    pthread_mutex_init(&queue->lock, NULL);
    queue->socket = socket;
    queue->catch_up = catch_up;
    queue->largest_segment = offload ? MAX_DATAGRAM : 0;
    queue->timer = timerfd_create(CLOCK_MONOTONIC, TFD_CLOEXEC);
    int error = queue->timer < 0 ? errno : start_thread(queue);
    if (error) {
        Py_DECREF(queue);
        errno = error;
        return PyErr_SetFromErrno(PyExc_OSError);
    }
    queue->is_open = true;
    return (PyObject *)queue;
}

static PyMethodDef methods[] = {
    {"put", put, METH_VARARGS, NULL},
    {"poll", poll_state, METH_NOARGS, NULL},
    {"close", close_queue, METH_NOARGS, NULL},
    {NULL, NULL, 0, NULL},
};
static PyType_Slot slots[] = {{Py_tp_new, create}, {Py_tp_dealloc, destroy}, {Py_tp_methods, methods}, {0, NULL}};
static PyType_Spec spec = {"occnet.daemon.net._send_queue.Queue", sizeof(Queue), 0, Py_TPFLAGS_DEFAULT, slots};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_send_queue"};

PyMODINIT_FUNC PyInit__send_queue(void) {
    PyObject *module = PyModule_Create(&definition), *type = module ? PyType_FromSpec(&spec) : NULL;
    if (!type || PyModule_AddObjectRef(module, "Queue", type) < 0) Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
