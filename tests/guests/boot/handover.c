/* Begins the region of interest while one thread holds a spinlock and the others want it. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>

#include "twinplane.h"

#define THREADS 4
#define ROUNDS 2000

static pthread_spinlock_t lock;
static long locked;
static atomic_long atomic, arrived;

static void *work(void *number)
{
    cpu_set_t own;
    CPU_ZERO(&own);
    CPU_SET((long)number, &own);
    sched_setaffinity(0, sizeof own, &own);
    for (arrived++; arrived < THREADS;)
        ;
    for (int round = 0; round < ROUNDS; round++) {
        atomic++;
        pthread_spin_lock(&lock);
        long seen = locked;
        if (seen == ROUNDS)
            twinplane_roi_begin();
        locked = seen + 1;
        pthread_spin_unlock(&lock);
    }
    return NULL;
}

int main(void)
{
    pthread_t threads[THREADS];
    pthread_spin_init(&lock, PTHREAD_PROCESS_PRIVATE);
    for (long n = 0; n < THREADS; n++)
        pthread_create(&threads[n], NULL, work, (void *)n);
    for (int n = 0; n < THREADS; n++)
        pthread_join(threads[n], NULL);
    twinplane_roi_end();
    printf("locked %ld, atomic %ld\n", locked, (long)atomic);
    return 0;
}
