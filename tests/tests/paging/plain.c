// An ordinary program for tools to work on. A thread and then a forked child each fill 24 MiB,
// check it, and print how much of it is still in memory.
#define _GNU_SOURCE
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGES = 6144, WORDS = PAGES * 512 };

// The leak checker reads all that it can reach from here.
static volatile size_t *volatile kept;

static void *fill(void *who) {
    static unsigned char states[PAGES];
    volatile size_t *words = kept = aligned_alloc(4096, WORDS * sizeof *words);
    for (size_t i = 0; i < WORDS; i++) words[i] = i * i;
    if (madvise((void *)words, 4096, MADV_NORMAL)) abort();
    for (size_t i = 0; i < WORDS; i++)
        if (words[i] != i * i) abort();
    int resident = 0;
    if (mincore((void *)words, WORDS * sizeof *words, states)) abort();
    for (int page = 0; page < PAGES; page++) resident += states[page] & 1;
    dprintf(1, "the %s was %s\n", (const char *)who, resident < PAGES / 2 ? "paged" : "left alone");
    return NULL;
}

int main(void) {
    pthread_t thread;
    int status;
    if (pthread_create(&thread, NULL, fill, "thread") || pthread_join(thread, NULL)) abort();
    if (fork() == 0) _exit(fill("child") != NULL);
    return wait(&status) < 0 || status != 0;
}
