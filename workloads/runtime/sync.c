/* Barriers, locks and sums. A waiter polls for a while, then sleeps on a futex. */
#include "rt.h"

#include "linux.h"

/* Some tens of microseconds at 900 MHz. */
#define POLLS 4096
/* Neither inlined nor cloned, so that every use is a call to the symbol. */
#define RECOGNISABLE __attribute__((noipa))

enum { FREE, HELD, CONTENDED };

struct rt_barrier rt_team;

RECOGNISABLE void rt_barrier(struct rt_barrier *barrier)
{
    uint32_t generation = __atomic_load_n(&barrier->generation, __ATOMIC_ACQUIRE);
    if (__atomic_add_fetch(&barrier->arrived, 1, __ATOMIC_ACQ_REL) == rt_threads) {
        __atomic_store_n(&barrier->arrived, 0, __ATOMIC_RELAXED);
        /* Either this thread sees a sleeper's count, or the sleeper sees the new generation. */
        __atomic_store_n(&barrier->generation, generation + 1, __ATOMIC_SEQ_CST);
        if (__atomic_load_n(&barrier->sleepers, __ATOMIC_SEQ_CST))
            linux_futex(&barrier->generation, FUTEX_WAKE | FUTEX_PRIVATE, RT_MAX_THREADS);
        return;
    }
    for (long poll = 0; poll < POLLS; poll++)
        if (__atomic_load_n(&barrier->generation, __ATOMIC_ACQUIRE) != generation)
            return;
    __atomic_add_fetch(&barrier->sleepers, 1, __ATOMIC_SEQ_CST);
    while (__atomic_load_n(&barrier->generation, __ATOMIC_SEQ_CST) == generation)
        linux_futex(&barrier->generation, FUTEX_WAIT | FUTEX_PRIVATE, generation);
    __atomic_sub_fetch(&barrier->sleepers, 1, __ATOMIC_RELAXED);
}

RECOGNISABLE void rt_lock(struct rt_lock *lock)
{
    for (long poll = 0; poll < POLLS; poll++) {
        uint32_t state = __atomic_load_n(&lock->state, __ATOMIC_RELAXED);
        if (state == FREE && __atomic_compare_exchange_n(&lock->state, &state, HELD, false,
                                                         __ATOMIC_ACQUIRE, __ATOMIC_RELAXED))
            return;
    }
    while (__atomic_exchange_n(&lock->state, CONTENDED, __ATOMIC_ACQUIRE) != FREE)
        linux_futex(&lock->state, FUTEX_WAIT | FUTEX_PRIVATE, CONTENDED);
}

RECOGNISABLE void rt_unlock(struct rt_lock *lock)
{
    if (__atomic_exchange_n(&lock->state, FREE, __ATOMIC_RELEASE) == CONTENDED)
        linux_futex(&lock->state, FUTEX_WAKE | FUTEX_PRIVATE, 1);
}

/* Successive sums use alternate rows, so that one barrier is enough: no thread can come back to
 * a row before all have read it. */
static struct {
    double term RT_BLOCK_ALIGNED;
} rt_sum_terms[2][RT_MAX_THREADS];

double rt_sum(long id, double term)
{
    long row = __atomic_load_n(&rt_team.generation, __ATOMIC_RELAXED) % 2;
    rt_sum_terms[row][id].term = term;
    rt_barrier(&rt_team);
    double sum = 0;
    for (long other = 0; other < rt_threads; other++)
        sum += rt_sum_terms[row][other].term;
    return sum;
}
