/* locks PART THREADS: every thread adds 1 to a counter 200 times, under contention. */
#include "team.h"

enum { ROUNDS = 200 };
static volatile long counter ALONE;

#define COUNTING(name, ...)                        \
    static void name(long id)                      \
    {                                              \
        meet();                                    \
        for (long round = 0; round < ROUNDS; round++) { __VA_ARGS__; } \
    }

static volatile uint32_t word ALONE, serving ALONE;
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static uint32_t swap_in(uint32_t value)
{
    __asm__ volatile("swap %1, %0" : "+r"(value), "+m"(word) : : "memory");
    return value;
}

static void take_ticket(void)
{
    for (uint32_t mine = __atomic_fetch_add(&word, 1, __ATOMIC_ACQUIRE); serving != mine;)
        ;
}

/* Peterson's lock for two threads holds only if membar orders a store before a load. */
static volatile long wants[2], turn ALONE;

static void take_turn(long id)
{
    wants[id] = 1, turn = !id;
    drain_stores();
    while (wants[!id] && turn != id)
        ;
}

COUNTING(cas, __atomic_fetch_add(&counter, 1, __ATOMIC_RELAXED))
COUNTING(ldstub, while (__atomic_test_and_set(&word, __ATOMIC_ACQUIRE)); counter++, word = 0)
COUNTING(swap, while (word || swap_in(1)); counter++, word = 0)
COUNTING(ticket, take_ticket(), counter++, serving++)
COUNTING(peterson, take_turn(id), counter++, wants[id] = 0)
COUNTING(mutex, pthread_mutex_lock(&lock), counter++, pthread_mutex_unlock(&lock))

int main(int argc, char **argv)
{
    const struct part parts[] = {
        PART(cas), PART(ldstub), PART(swap), PART(ticket), PART(peterson), PART(mutex)};
    run_part(argv, parts, COUNT(parts));
    printf("%ld\n", counter);
}
