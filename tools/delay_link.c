/* A link with delay between two network namespaces, for kernels without netem. tools/delay_link.py drives it.
 *
 *     delay_link NAMESPACE_FILE DEVICE NAMESPACE_FILE DEVICE
 *
 * It makes a TAP device in each namespace. In each direction a frame waits in a drop-tail queue, takes its
 * share of the rate, may be lost, and is delayed, in that order. A line of input sets one direction:
 *
 *     DIRECTION BITS_PER_SECOND QUEUE_BYTES DELAY_SECONDS LOSS_AFTER_ARRIVAL LOSS_AFTER_LOSS
 *
 * Every line, an empty one too, is answered with a line of counts. The link ends when its input does.
 */
#define _GNU_SOURCE
#include <err.h>
#include <fcntl.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <poll.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/random.h>
#include <time.h>
#include <unistd.h>

enum { LARGEST_FRAME = 65536 + 14, BATCH = 256 };
/* Waking for every frame of a fast link would take the processor from the programs under test. */
static const double SHORTEST_SLEEP = 250e-6;

struct frame {
    struct frame *next;
    double due;
    size_t size;
    char data[];
};

struct count {
    unsigned long long frames, bytes;
};

struct settings {
    double rate, queue, delay;
    double loss[2]; /* the chance of a loss after an arrival, and after a loss */
};

struct direction {
    int from, to;
    struct settings is;
    double idle_at; /* when the queue will have drained */
    bool lost_last;
    struct frame *first, *last; /* as many as the queue and the delay hold */
    struct count offered, overflowed, lost;
};

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static int make_device(const char *namespace, const char *name) {
    int entrance = open(namespace, O_RDONLY);
    if (entrance < 0 || setns(entrance, CLONE_NEWNET)) err(1, "%s", namespace);
    close(entrance);
    struct ifreq request = {.ifr_flags = IFF_TAP | IFF_NO_PI};
    snprintf(request.ifr_name, IFNAMSIZ, "%s", name);
    int device = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
    if (device < 0 || ioctl(device, TUNSETIFF, &request)) err(1, "/dev/net/tun");
    return device;
}

static void add(struct count *count, size_t size) {
    count->frames++;
    count->bytes += size;
}

static void admit(struct direction *way, const char *data, size_t size, double time) {
    add(&way->offered, size);
    if (way->idle_at < time) way->idle_at = time;
    if (!way->is.rate || (way->idle_at - time) * way->is.rate / 8 > way->is.queue) {
        add(&way->overflowed, size);
        return;
    }
    way->idle_at += size * 8 / way->is.rate;
    way->lost_last = drand48() < way->is.loss[way->lost_last];
    if (way->lost_last) {
        add(&way->lost, size);
        return;
    }
    struct frame *frame = malloc(sizeof *frame + size);
    if (!frame) err(1, "malloc");
    *frame = (struct frame){.due = way->idle_at + way->is.delay, .size = size};
    memcpy(frame->data, data, size);
    *(way->first ? &way->last->next : &way->first) = frame;
    way->last = frame;
}

/* Returns how many frames there were. */
static int take_in(struct direction *way, double time) {
    static char data[LARGEST_FRAME];
    int taken = 0;
    for (ssize_t size; taken < BATCH && (size = read(way->from, data, sizeof data)) > 0; taken++)
        admit(way, data, size, time);
    return taken;
}

static void deliver(struct direction *way, double time) {
    for (struct frame *frame; (frame = way->first) && frame->due <= time; free(frame)) {
        (void)!write(way->to, frame->data, frame->size); /* fails while the device is down, as it should */
        way->first = frame->next;
    }
}

/* Returns false at the end of the input. The driver waits for each answer, so no line is left in a buffer. */
static bool obey(struct direction ways[2]) {
    char line[256];
    unsigned index;
    struct settings is;
    if (!fgets(line, sizeof line, stdin)) return false;
    int fields = sscanf(line, "%u %lf %lf %lf %lf %lf", &index, &is.rate, &is.queue, &is.delay, is.loss, is.loss + 1);
    if (fields == 6 && index < 2)
        ways[index].is = is;
    else if (fields != EOF)
        errx(2, "not a direction's settings: %s", line);
    for (struct direction *way = ways; way < ways + 2; way++)
        printf("%llu %llu %llu %llu %llu %llu ", way->offered.frames, way->offered.bytes, way->overflowed.frames,
               way->overflowed.bytes, way->lost.frames, way->lost.bytes);
    return puts("") != EOF && !fflush(stdout);
}

int main(int argc, char **argv) {
    if (argc != 5) errx(2, "usage: delay_link NAMESPACE_FILE DEVICE NAMESPACE_FILE DEVICE");
    int near = make_device(argv[1], argv[2]), far = make_device(argv[3], argv[4]);
    struct direction ways[2] = {{.from = near, .to = far}, {.from = far, .to = near}};
    long seed;
    if (getrandom(&seed, sizeof seed, 0) < 0) err(1, "getrandom");
    srand48(seed);
    /* A link that waited for the processor would turn a paced flow into bursts. */
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 1}))
        warn("no real-time priority, so a busy machine will add jitter");

    for (;;) {
        double time = now(), wait = 60;
        int most = 0;
        for (struct direction *way = ways; way < ways + 2; way++) {
            deliver(way, time);
            int taken = take_in(way, time);
            if (taken > most) most = taken;
            if (way->first && way->first->due - time < wait) wait = way->first->due - time;
        }
        if (most || wait < SHORTEST_SLEEP) wait = most == BATCH ? 0 : SHORTEST_SLEEP;
        struct pollfd watched[] = {{STDIN_FILENO, POLLIN, 0}, {near, POLLIN, 0}, {far, POLLIN, 0}};
        struct timespec pause = {(time_t)wait, (long)((wait - (time_t)wait) * 1e9)};
        /* While frames keep coming they are fetched by the clock, several at a time. */
        ppoll(watched, most ? 1 : 3, &pause, NULL);
        if (watched[0].revents && !obey(ways)) return 0;
        if ((watched[1].revents | watched[2].revents) & POLLERR) errx(1, "a device has been deleted");
    }
}
