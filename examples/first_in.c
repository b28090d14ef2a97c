/* Trace shift: two threads race for a lock, and the first one in does a long job.
 *
 * Before the race one thread reads, and the other computes. The reader is the faster if its 48 KiB
 * table fits in the D-cache. The job is more of the winner's own work, over all of its table.
 *
 * sparc64-linux-gnu-gcc -O2 -static -mcpu=ultrasparc3 -pthread first_in.c -o first_in */
#include <pthread.h>
#include <stdio.h>

#define KIB (1024 / sizeof(long))
#define LINE 4
#define PASSES 40
#define PRODUCTS 70000

static pthread_barrier_t start;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static int arrivals;
static volatile long large[48 * KIB], small[4 * KIB];

static void read_table(volatile long *table, long words)
{
    for (int pass = 0; pass < PASSES; pass++)
        for (long word = 0; word < words; word += LINE)
            (void)table[word];
}

static void race(const char *name, volatile long *table, long words)
{
    pthread_mutex_lock(&lock);
    int first = ++arrivals == 1;
    pthread_mutex_unlock(&lock);
    if (first) {
        for (int job = 0; job < 4; job++)
            read_table(table, words);
        printf("the %s was first\n", name);
    }
}

static void *computer(void *unused)
{
    pthread_barrier_wait(&start);
    for (long product = 1, step = 0; step < PRODUCTS; step++) {
        product *= step;
        __asm__ volatile("" : "+r"(product));
    }
    race("computer", small, 4 * KIB);
    return unused;
}

int main(void)
{
    pthread_t other;
    pthread_barrier_init(&start, NULL, 2);
    pthread_create(&other, NULL, computer, NULL);
    read_table(large, 48 * KIB);
    pthread_barrier_wait(&start);
    read_table(large, 48 * KIB);
    race("reader", large, 48 * KIB);
    return pthread_join(other, NULL);
}
