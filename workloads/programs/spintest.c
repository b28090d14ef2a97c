/* Each thread adds in a loop and touches no memory: the best case for a parallel simulator. */
#include "rt.h"

static long iterations;
static struct {
    uint64_t counters RT_BLOCK_ALIGNED, ids;
} sums[RT_MAX_THREADS];

static void spin(long id)
{
    uint64_t counters = 0, ids = 0;
    for (long i = iterations; i != 0; i--) {
        counters += i;
        ids += id + 1;
        /* Keeps the compiler from working out the sums. */
        __asm__ volatile("" : "+r"(counters), "+r"(ids));
    }
    sums[id].counters = counters;
    sums[id].ids = ids;
}

int main(int, char **argv)
{
    static const struct rt_option options[] = {
        {"iterations", "turns of the loop in each thread", &iterations, 12500000, 50000, 1,
         1000000000000},
    };
    static const struct rt_phases phases = {.work = spin};
    rt_parse("spintest", argv, options, RT_COUNT(options));
    rt_print("spintest: %ld iterations, %ld threads\n", iterations, rt_threads);
    rt_run(&phases);

    uint64_t n = iterations, triangle = n % 2 ? (n + 1) / 2 * n : n / 2 * (n + 1);
    bool correct = true;
    for (long id = 0; id < rt_threads; id++)
        correct &= sums[id].counters == triangle && sums[id].ids == n * (id + 1);
    return rt_verdict(correct);
}
