/* Threads, barriers and checks for the guests that race or measure. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define MAX_THREADS 64
#define BLOCK 64
#define PAGE 8192
#define ALONE __attribute__((aligned(BLOCK)))
#define COUNT(array) ((long)(sizeof(array) / sizeof *(array)))
#define CHECK(condition) \
    ((condition) ? (void)0 : (printf("line %d: %s is false\n", __LINE__, #condition), exit(1)))

static long threads;
static pthread_t team[MAX_THREADS];

static inline uint64_t tick(void)
{
    uint64_t now;
    __asm__ volatile("rd %%tick, %0" : "=r"(now) : : "memory");
    return now;
}

static inline void drain_stores(void)
{
    __asm__ volatile("membar #StoreLoad" : : : "memory");
}

static inline uint64_t next_random(uint64_t *state)
{
    *state = *state * 6364136223846793005 + 1442695040888963407;
    return *state >> 33;
}

/* A barrier that spins, so that no thread enters the kernel. */
static inline void meet(void)
{
    static long arrived ALONE;
    static volatile long generation ALONE;
    long mine = generation;
    if (__atomic_add_fetch(&arrived, 1, __ATOMIC_SEQ_CST) == threads) {
        arrived = 0;
        generation = mine + 1;
    }
    while (generation == mine)
        ;
    drain_stores();
}

static inline void pin(long cpu)
{
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(cpu, &set);
    CHECK(sched_setaffinity(0, sizeof set, &set) == 0);
}

static void (*team_body)(long);

static inline void *team_member(void *id)
{
    team_body((long)id);
    return NULL;
}

/* Runs body(id) on `count` threads, the caller as thread 0. */
static inline void run_team(long count, void (*body)(long))
{
    threads = count, team_body = body, team[0] = pthread_self();
    for (long id = 1; id < count; id++)
        CHECK(pthread_create(&team[id], NULL, team_member, (void *)id) == 0);
    body(0);
    for (long id = 1; id < count; id++)
        CHECK(pthread_join(team[id], NULL) == 0);
}

struct part {
    const char *name;
    void (*body)(long);
};

#define PART(name) {#name, name}

/* Runs the part that `PROGRAM PART THREADS` names. */
static inline void run_part(char **argv, const struct part *parts, long count)
{
    while (count-- > 0)
        if (strcmp(argv[1], parts[count].name) == 0)
            return run_team(atol(argv[2]), parts[count].body);
    CHECK(!"the part is known");
}
