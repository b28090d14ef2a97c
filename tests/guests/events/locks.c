/* Uses every kind of lock and barrier a known number of times. It prints each object's name and
 * address, for the test to look for. */
#include <omp.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#define THREADS 3
#define ROUNDS 20
#define SHOW(object) printf(#object " %lx\n", (unsigned long)&(object))

void GOMP_critical_start(void);

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, tried = PTHREAD_MUTEX_INITIALIZER,
                       waited = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static pthread_spinlock_t spin;
static pthread_barrier_t barrier;
static omp_lock_t omp_lock, omp_tried;
static volatile long sum;

static void work(void)
{
    for (int step = 0; step < 50; step++)
        sum++;
}

int main(void)
{
    volatile long local, *heap = malloc(sizeof(long));
    pthread_spin_init(&spin, 0);
    pthread_barrier_init(&barrier, NULL, THREADS);
    omp_init_lock(&omp_lock);
    omp_init_lock(&omp_tried);

    /* The second try fails. */
    if (pthread_mutex_trylock(&tried) != 0 || pthread_mutex_trylock(&tried) == 0)
        return 1;
    pthread_mutex_unlock(&tried);
    if (!omp_test_lock(&omp_tried) || omp_test_lock(&omp_tried))
        return 1;
    omp_unset_lock(&omp_tried);

    pthread_mutex_lock(&waited);
    pthread_cond_timedwait(&never, &waited, &(struct timespec){0});
    pthread_mutex_unlock(&waited);

#pragma omp parallel num_threads(THREADS)
    {
        local = *heap = 0;
        for (int round = 0; round < ROUNDS; round++) {
            pthread_mutex_lock(&mutex), work(), pthread_mutex_unlock(&mutex);
            pthread_rwlock_wrlock(&rwlock), work(), pthread_rwlock_unlock(&rwlock);
            pthread_spin_lock(&spin), work(), pthread_spin_unlock(&spin);
            omp_set_lock(&omp_lock), work(), omp_unset_lock(&omp_lock);
#pragma omp critical
            work();
            pthread_barrier_wait(&barrier);
#pragma omp barrier
        }
    }
    SHOW(mutex), SHOW(tried), SHOW(waited), SHOW(rwlock), SHOW(spin), SHOW(barrier);
    SHOW(omp_lock), SHOW(omp_tried), SHOW(GOMP_critical_start), SHOW(local), SHOW(*heap);
    return 0;
}
