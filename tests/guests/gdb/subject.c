/* Something of everything for a debugger. Its argument picks a bad ending. */
#include <pthread.h>
#include <stdio.h>
#include <string.h>

enum { THREADS = 3, ROUNDS = 10, DEPTH = 12 };

long total, status = 7, untouched[1 << 16];
volatile long spins, spinning = 1;
pthread_barrier_t barrier;

long bottom(double half, long answer) { return answer + half; }

long descend(long depth) { return depth ? descend(depth - 1) + depth : bottom(0.5, 42); }

void add(long amount) { __atomic_fetch_add(&total, amount, __ATOMIC_RELAXED); }

void *work(void *amount) {
    pthread_barrier_wait(&barrier);
    for (int round = 0; round < ROUNDS; round++)
        add((long)amount);
    return NULL;
}

void crash(long *nowhere) { *nowhere = 1; }

void spin(void) {
    puts("spinning");
    fflush(stdout);
    while (spinning)
        spins++;
}

int main(int count, char **arguments) {
    if (count > 1 && !strcmp(arguments[1], "crash"))
        crash(NULL);
    if (count > 1 && !strcmp(arguments[1], "spin"))
        spin();
    long sum = descend(DEPTH);
    pthread_t threads[THREADS];
    pthread_barrier_init(&barrier, NULL, THREADS);
    for (long n = 0; n < THREADS; n++)
        pthread_create(&threads[n], NULL, work, (void *)(n + 1));
    for (int n = 0; n < THREADS; n++)
        pthread_join(threads[n], NULL);
    status += 2;
    printf("%ld %ld\n", sum, total);
    return status;
}
