/* Takes samples through the steps of one part of a network, by calling its kernels. */
#include <stdlib.h>
#include <string.h>
#ifdef __linux__
#include <sys/mman.h>
#endif

#define ADDRESS(x) ((int64_t)(intptr_t)(x))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define HUGE_PAGE ((size_t)1 << 21)

/* Zeroed memory on huge pages, where there are any. `*block` is what to free. */
static char *allocate(size_t size, void **block) {
    char *memory = *block = calloc(size + 2 * HUGE_PAGE, 1);
    if (!memory) return NULL;
    memory += -(uintptr_t)memory % HUGE_PAGE;
#ifdef MADV_HUGEPAGE
    madvise(memory, size + -size % HUGE_PAGE, MADV_HUGEPAGE);
#endif
    return memory;
}

/* What one thread works in. */
typedef struct Space {
    struct Space *next;
    void *block;
    char *scratch;
    int64_t misses, waiting; /* See run_kernels. */
    int64_t states[ROWS], *calls, tables[];
} Space;

/* A part in one session. Spaces that are not in use wait in a list. */
typedef struct {
    const void *offer; /* It comes first, for the library that dispatches. See operator.c. */
    const Part *part;
    void *block;
    char *weights, locked;
    Space *idle;
} Instance;

static Space *make_space(const Instance *instance) {
    const Part *part = instance->part;
    Space *space = malloc(sizeof(Space) + 16 * (part->buffer_count + part->call_count));
    if (!space) return NULL;
    if (!(space->scratch = allocate(part->scratch_bytes + ROWS * STATE_BYTES, &space->block))) {
        free(space);
        return NULL;
    }
    space->misses = space->waiting = 0;
    for (int64_t i = 0; i < ROWS; i++)
        space->states[i] = ADDRESS(space->scratch + part->scratch_bytes + i * STATE_BYTES);
    int64_t homes[] = {ADDRESS(instance->weights), ADDRESS(space->scratch), 0};
    for (int64_t i = 0; i < part->buffer_count; i++) {
        space->tables[2 * i] = homes[part->buffers[i].home] + part->buffers[i].offset;
        space->tables[2 * i + 1] = part->buffers[i].size;
    }
    space->calls = space->tables + 2 * part->buffer_count;
    for (int64_t i = 0; i < part->call_count; i++) {
        space->calls[2 * i] = ADDRESS(part->calls[i].kernel);
        space->calls[2 * i + 1] = ADDRESS(space->tables + 2 * part->calls[i].first_buffer);
    }
    return space;
}

/* Puts a space into the list or, given none, takes one out. */
static Space *exchange(Instance *instance, Space *space) {
    while (__atomic_test_and_set(&instance->locked, __ATOMIC_ACQUIRE)) {}
    if (space) space->next = instance->idle, instance->idle = space;
    else if ((space = instance->idle)) instance->idle = space->next;
    __atomic_clear(&instance->locked, __ATOMIC_RELEASE);
    return space;
}

/* One run of the operator. */
typedef struct Job {
    Instance *instance;
    float **data; /* By port. */
    int64_t steps, samples, group, taken, done;
    /* If set, it runs two calls of a function side by side where the session has the threads. */
    void (*in_pairs)(struct Job *, void (*)(void *, size_t), void *);
    const void *context;
} Job;

static int64_t floats_of(const Port *port) { return port->height * port->width * port->channels; }

static void move_spikes(const Port *port, unsigned char *row, float *x, int inward) {
    for (int64_t y = 0; y < port->height; y++)
        for (int64_t i = 0; i < port->width; i++) {
            int64_t pixel = (y + port->top) * port->bordered_width + i + port->left;
            unsigned char *up = row + pixel * port->bits / 8, *down = up + port->channels / 8;
            int is_signed = port->bits > port->channels;
            if (inward) memset(up, 0, port->bits / 8);
            for (int64_t c = 0; c < port->channels; c++, x++) {
                if (!inward)
                    *x = (up[c / 8] >> c % 8 & 1) - (is_signed && down[c / 8] >> c % 8 & 1);
                else if (*x != 0)
                    (*x > 0 ? up : down)[c / 8] |= 1 << c % 8;
            }
        }
}

/* Between the ports and the scratch: `count` samples from `first`, `steps` steps from `start`. */
static void move_steps(const Job *job, Space *space, int64_t first, int64_t count, int64_t start,
                       int64_t steps, int inward) {
    const Part *part = job->instance->part;
    for (int64_t p = inward ? 0 : part->inputs; p < part->inputs + !inward * part->outputs; p++) {
        const Port *port = &part->ports[p];
        for (int64_t row = 0; port->kind != SAMPLE && row < count * steps; row++) {
            int64_t outer = (start + row % steps) * job->samples + first + row / steps;
            float *x = job->data[p] + outer * floats_of(port);
            char *ours = space->scratch + port->offset + row * port->row_bytes;
            if (port->kind == SPIKES) move_spikes(port, (unsigned char *)ours, x, inward);
            else if (inward) memcpy(ours, x, port->row_bytes);
            else memcpy(x, ours, port->row_bytes);
        }
    }
}

/* Each total, less `discount` times what the output holds so far. */
static void read_totals(const Job *job, Space *space, int64_t first, int64_t count, float discount) {
    const Part *part = job->instance->part;
    for (int64_t p = part->inputs; p < part->inputs + part->outputs; p++)
        for (int64_t i = 0; part->ports[p].kind == SAMPLE && i < count; i++) {
            int64_t size = floats_of(&part->ports[p]);
            const float *total = (float *)(intptr_t)(space->states[i] + part->ports[p].offset);
            float *y = job->data[p] + (first + i) * size;
            if (!discount) memcpy(y, total, 4 * size);
            else for (int64_t k = 0; k < size; k++) y[k] = total[k] - discount * y[k];
        }
}

typedef struct {
    const Space *space;
    int64_t calls, arrived, late, progress[3][16]; /* A cache line apart. */
    Frame frames[2];
} Pair;

/* The first thread to arrive leads, so the second never waits for one that has not started. */
static void drive(void *given, size_t unused) {
    Pair *pair = given;
    int64_t which = __atomic_fetch_add(&pair->arrived, 1, __ATOMIC_RELAXED);
    if (which) pair->late = __atomic_load_n(pair->progress[1], __ATOMIC_RELAXED) == pair->calls;
    na_driver(ADDRESS(pair->space->calls), pair->calls, ADDRESS(&pair->frames[which]),
              ADDRESS(pair->progress[which + 1]), ADDRESS(pair->progress[which]));
}

/* Splitting the steps only costs time if there is no second thread, and the API does not tell.
 * So if the second half keeps starting after the first has ended, it is tried ever more rarely. */
static void run_kernels(Job *job, Space *space, int64_t count, int64_t steps, int64_t flags) {
    int64_t calls = job->instance->part->call_count;
    Frame all = {.samples = count, .states = ADDRESS(space->states), .steps = steps, .last = steps,
                 .flags = flags};
    Pair pair = {.space = space, .calls = calls, .progress = {{calls}}, .frames = {all, all}};
    if (!job->in_pairs || steps < SHARED_STEPS || space->waiting-- > 0) {
        drive(&pair, 0);
        return;
    }
    pair.frames[0].last = pair.frames[1].first = steps / 2;
    pair.frames[0].flags |= KEEP;
    pair.frames[1].flags &= KEEP;
    job->in_pairs(job, drive, &pair);
    space->misses = pair.late ? MIN(space->misses + 1, 11) : 0;
    space->waiting = (1 << space->misses) / 8;
}

static void run_group(Job *job, Space *space, int64_t first, int64_t count) {
    const Part *part = job->instance->part;
    for (int64_t i = 0; i < count; i++) {
        char *state = (char *)(intptr_t)space->states[i];
        if (!HOLDS_STARTS) memset(state, 0, STATE_BYTES);
        for (const Port *port = part->ports; port < part->ports + part->inputs; port++)
            if (port->kind == SAMPLE)
                memcpy(state + port->offset,
                       job->data[port - part->ports] + (first + i) * floats_of(port),
                       port->row_bytes);
    }
    int64_t skipped = MIN(SKIPPED, job->steps);
    for (int64_t done = 0, steps; done < job->steps; done += steps) {
        steps = MIN((done < skipped ? skipped : job->steps) - done, STEPS);
        move_steps(job, space, first, count, done, steps, 1);
        run_kernels(job, space, count, steps,
                    FRESH * (HOLDS_STARTS && !done) + KEEP * (done + steps < job->steps));
        move_steps(job, space, first, count, done, steps, 0);
        if (done + steps == skipped) read_totals(job, space, first, count, 0);
    }
    read_totals(job, space, first, count, skipped ? 1 - SKIPPED_STEP_WEIGHT : 0);
}

/* Takes groups of samples until none is left. Without memory it leaves them to other threads. */
static void work(void *given, size_t unused) {
    Job *job = given;
    if (__atomic_load_n(&job->taken, __ATOMIC_RELAXED) >= job->samples) return;
    Space *space = exchange(job->instance, NULL);
    if (!space && !(space = make_space(job->instance))) return;
    for (int64_t first;
         (first = __atomic_fetch_add(&job->taken, job->group, __ATOMIC_RELAXED)) < job->samples;) {
        int64_t count = MIN(job->group, job->samples - first);
        run_group(job, space, first, count);
        __atomic_fetch_add(&job->done, count, __ATOMIC_RELAXED);
    }
    exchange(job->instance, space);
}
