/* Of every ten references, seven read a private array and three write a small area that all
 * threads share: the worst case for a parallel simulator. */
#include "rt.h"

#define READS 7
#define WRITES 3
#define PRIVATE_WORDS (READS * 128)
#define SHARED_WORDS 64
/* Odd, so that a thread visits every word; above 8, so that each write is to another block. */
#define SHARED_STRIDE 9

static long iterations;
static volatile uint64_t private_areas[RT_MAX_THREADS][PRIVATE_WORDS] RT_BLOCK_ALIGNED;
static volatile uint64_t shared_area[SHARED_WORDS] RT_BLOCK_ALIGNED;
static uint64_t sums[RT_MAX_THREADS];

/* A thread's writes carry its number and a position, which grows by SHARED_STRIDE from that
 * number and gives the word to write. */
#define STAMP(position, id) ((position) * RT_MAX_THREADS + (id))

static void fill(long id)
{
    for (long i = 0; i < PRIVATE_WORDS; i++)
        private_areas[id][i] = i + id;
}

static void walk(long id)
{
    const volatile uint64_t *start = private_areas[id], *next = start;
    uint64_t sum = 0, position = id;
    for (long i = iterations; i != 0; i--) {
#pragma GCC unroll 7
        for (long read = 0; read < READS; read++)
            sum += *next++;
        if (next == start + PRIVATE_WORDS)
            next = start;
#pragma GCC unroll 3
        for (long write = 0; write < WRITES; write++) {
            position += SHARED_STRIDE;
            shared_area[position % SHARED_WORDS] = STAMP(position, id);
        }
    }
    sums[id] = sum;
}

static bool reads_are_right(long id)
{
    uint64_t reads = READS * iterations, rest = reads % PRIVATE_WORDS;
    uint64_t whole_array = PRIVATE_WORDS * (PRIVATE_WORDS - 1) / 2;
    return sums[id] == reads / PRIVATE_WORDS * whole_array + rest * (rest - 1) / 2 + reads * id;
}

/* Whichever thread won the race, the word holds the last write that this thread made to it. */
static bool holds_a_last_write(long word)
{
    bool written = false;
    for (long id = 0; id < rt_threads; id++) {
        long last = WRITES * iterations;
        for (long write = last; write > 0 && write > last - SHARED_WORDS; write--) {
            uint64_t position = id + write * SHARED_STRIDE;
            if (position % SHARED_WORDS != (uint64_t)word)
                continue;
            if (shared_area[word] == STAMP(position, id))
                return true;
            written = true;
        }
    }
    return !written && shared_area[word] == 0;
}

int main(int, char **argv)
{
    static const struct rt_option options[] = {
        {"iterations", "groups of ten references in each thread", &iterations, 140000, 2000, 1,
         1000000000000},
    };
    static const struct rt_phases phases = {.prepare = fill, .work = walk};
    rt_parse("sharetest", argv, options, RT_COUNT(options));
    rt_print("sharetest: %ld iterations, %ld threads\n", iterations, rt_threads);
    rt_run(&phases);

    bool correct = true;
    for (long id = 0; id < rt_threads; id++)
        correct &= reads_are_right(id);
    for (long word = 0; word < SHARED_WORDS; word++)
        correct &= holds_a_last_write(word);
    return rt_verdict(correct);
}
