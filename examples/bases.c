/* Counts the four bases in a strand of DNA. Each thread has counters of its own. */
#include <omp.h>
#include <stdio.h>

#define LENGTH 400000
#define MAX_THREADS 64

struct tally { int count[4]; };

static _Alignas(64) struct tally tallies[MAX_THREADS];

static unsigned base_at(unsigned position)
{
    return position * 2654435761u >> 30;
}

int main(void)
{
#pragma omp parallel
    {
        struct tally *mine = &tallies[omp_get_thread_num() % MAX_THREADS];
#pragma omp for
        for (unsigned position = 0; position < LENGTH; position++)
            mine->count[base_at(position)]++;
    }
    for (int base = 0; base < 4; base++) {
        int sum = 0;
        for (int thread = 0; thread < MAX_THREADS; thread++)
            sum += tallies[thread].count[base];
        printf("%c %d\n", "ACGT"[base], sum);
    }
    return 0;
}
