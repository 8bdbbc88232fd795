// Threads keep shelves of numbers that grow, shrink and move, and check every word. Children are
// forked to check them too. It is built against each C library, dynamically and statically.
//
//   shelves MIB ROUNDS    prints a sum that depends only on the two
//   shelves MIB 0         goes on until its input ends, beside threads that are blocked in calls
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define must(holds) ((holds) ? (void)0 : fail(#holds))

enum { THREADS = 4, SHELVES = 16, PAGE_WORDS = 512, LETTER_BYTES = 1 << 20 };

struct shelf {
    uint64_t *words, version;
    size_t count;
};

static struct shelf shelves[THREADS][SHELVES];
static uint64_t sums[THREADS];
static size_t usual_pages;
static atomic_bool is_over;
static int ending[2], letters[2];

static void fail(const char *what) {
    dprintf(2, "shelves: not so: %s (%s)\n", what, strerror(errno));
    _exit(1);
}

static uint64_t mix(uint64_t value) {
    value *= 0x9e3779b97f4a7c15;
    return value ^ value >> 29;
}

static void fill(struct shelf *shelf, size_t from) {
    for (size_t i = from; i < shelf->count; i++) shelf->words[i] = mix(shelf->version + i);
}

static uint64_t check(const struct shelf *shelf) {
    for (size_t i = 0; i < shelf->count; i++)
        if (shelf->words[i] != mix(shelf->version + i)) fail("no wrong bytes");
    return shelf->count ? shelf->words[shelf->count - 1] : 0;
}

// Even shelves are the allocator's, and odd ones are mappings.
static void resize(struct shelf *shelf, int is_mapping, size_t count) {
    size_t before = shelf->count, bytes = count * sizeof(uint64_t);
    void *words = shelf->words;
    if (!is_mapping)
        must((words = realloc(words, bytes)) != NULL);
    else if (before)
        words = mremap(words, before * sizeof(uint64_t), bytes, MREMAP_MAYMOVE);
    else
        words = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    must(words != MAP_FAILED);
    shelf->words = words;
    shelf->count = count;
    fill(shelf, before);
}

static void clear(struct shelf *shelf, int is_mapping) {
    if (!is_mapping) free(shelf->words);
    if (is_mapping && shelf->count) must(!munmap(shelf->words, shelf->count * sizeof(uint64_t)));
    *shelf = (struct shelf){.version = mix(shelf->version + 1)};
}

static void *rearrange(void *number) {
    size_t thread = (size_t)number;
    for (size_t index = 0; index < SHELVES; index++) {
        struct shelf *shelf = &shelves[thread][index];
        uint64_t choice = mix(sums[thread] + thread * SHELVES + index + 1);
        if (choice % 3 == 0 || !shelf->count) clear(shelf, index % 2), shelf->version += choice;
        resize(shelf, index % 2, (usual_pages * 3 / 4 + choice % (usual_pages / 2)) * PAGE_WORDS);
        sums[thread] += check(shelf);
    }
    return NULL;
}

// Threads end in each round, which is when the kernel writes without waiting for a pager.
static void do_round(int round) {
    pthread_t threads[THREADS];
    for (size_t i = 0; i < THREADS; i++)
        must(!pthread_create(&threads[i], NULL, rearrange, (void *)i));
    for (size_t i = 0; i < THREADS; i++) must(!pthread_join(threads[i], NULL));
    int status;
    pid_t child = fork();
    if (child == 0) {
        rearrange((void *)(size_t)(round % THREADS));
        _exit(0);
    }
    must(child > 0 && waitpid(child, &status, 0) == child && status == 0);
}

static void *await_event(void *unused) {
    struct epoll_event event = {.events = EPOLLIN};
    int poller = epoll_create1(0);
    must(!epoll_ctl(poller, EPOLL_CTL_ADD, ending[0], &event));
    must(epoll_wait(poller, &event, 1, -1) == 1);
    return unused;
}

static void *write_letter(void *unused) {
    static char letter[LETTER_BYTES];
    for (size_t i = 0; i < LETTER_BYTES; i++) letter[i] = (char)mix(i);
    must(write(letters[1], letter, LETTER_BYTES) == LETTER_BYTES);
    return unused;
}

static void *read_letter_at_end(void *unused) {
    char part[4096];
    must(read(0, part, 1) == 0);
    is_over = 1;
    must(write(ending[1], "", 1) == 1);
    for (size_t done = 0; done < LETTER_BYTES;) {
        ssize_t count = read(letters[0], part, sizeof part);
        must(count > 0);
        for (ssize_t i = 0; i < count; i++) must(part[i] == (char)mix(done++));
    }
    return unused;
}

static void *sleep_in_full(void *unused) {
    while (!is_over) {
        struct timespec start, end, nap = {.tv_nsec = 200000000};
        clock_gettime(CLOCK_MONOTONIC, &start);
        must(!nanosleep(&nap, NULL));
        clock_gettime(CLOCK_MONOTONIC, &end);
        must((end.tv_sec - start.tv_sec) * 1000000000 + end.tv_nsec - start.tv_nsec >= nap.tv_nsec);
    }
    return unused;
}

static void go_on_until_input_ends(void) {
    void *(*const waiters[])(void *) = {await_event, write_letter, read_letter_at_end, sleep_in_full};
    pthread_t threads[4];
    must(!pipe(ending) && !pipe(letters));
    // Even an ignored signal wakes a thread that is traced.
    sigset_t children;
    must(!sigemptyset(&children) && !sigaddset(&children, SIGCHLD));
    must(!pthread_sigmask(SIG_BLOCK, &children, NULL));
    for (size_t i = 0; i < 4; i++) must(!pthread_create(&threads[i], NULL, waiters[i], NULL));
    for (int round = 0; !is_over; round++) {
        do_round(round);
        dprintf(2, "round %d\n", round);
    }
    for (size_t i = 0; i < 4; i++) must(!pthread_join(threads[i], NULL));
}

int main(int count, char **arguments) {
    must(count == 3 && atoi(arguments[1]) > 0);
    usual_pages = (size_t)atoi(arguments[1]) * 256 / (THREADS * SHELVES);
    int rounds = atoi(arguments[2]);
    if (rounds == 0) go_on_until_input_ends();
    for (int round = 0; round < rounds; round++) do_round(round);
    uint64_t sum = 0;
    for (size_t i = 0; i < THREADS * SHELVES; i++) sum += check(&shelves[i / SHELVES][i % SHELVES]);
    printf("%016llx\n", (unsigned long long)sum);
    return 0;
}
