/* Solves a small dense system by Jacobi iteration. In each step every thread writes its part of
 * the vector, joins a reduction and its barrier, and reloads the whole vector. */
#include "rt.h"

#define MAX_ORDER 4096
/* Each row's other entries add up to this part of its diagonal, so each step shrinks the largest
 * error by at least this factor. */
#define CONTRACTION 0.95
#define ROUNDING_ERROR 1e-11
#define LARGEST_UNKNOWN 8

static long order, steps;
static double *off_diagonal;
static double diagonal[MAX_ORDER] RT_BLOCK_ALIGNED, right_side[MAX_ORDER] RT_BLOCK_ALIGNED;
static double vectors[2][MAX_ORDER] RT_BLOCK_ALIGNED;
static double last_change;

static double solution(long i)
{
    return 1 + i % LARGEST_UNKNOWN;
}

static void make_system(long id)
{
    struct rt_range rows = rt_share(id, order);
    for (long i = rows.begin; i < rows.end; i++) {
        double *row = &off_diagonal[i * order], sum = 0, product = 0;
        for (long j = 0; j < order; j++) {
            row[j] = i == j ? 0 : 1 + (long)(rt_scramble(i * order + j) % 256);
            sum += row[j];
            product += row[j] * solution(j);
        }
        diagonal[i] = sum / CONTRACTION;
        right_side[i] = product + diagonal[i] * solution(i);
    }
}

static void iterate(long id)
{
    struct rt_range rows = rt_share(id, order);
    double change = 0;
    for (long step = 0; step < steps; step++) {
        const double *old = vectors[step % 2];
        double *new = vectors[(step + 1) % 2], squares = 0;
        for (long i = rows.begin; i < rows.end; i++) {
            const double *row = &off_diagonal[i * order];
            double rest = right_side[i];
            for (long j = 0; j < order; j++)
                rest -= row[j] * old[j];
            new[i] = rest / diagonal[i];
            squares += (new[i] - old[i]) * (new[i] - old[i]);
        }
        change = rt_sum(id, squares);
    }
    if (id == 0)
        last_change = rt_sqrt(change);
}

int main(int, char **argv)
{
    static const struct rt_option options[] = {
        {"n", "unknowns", &order, 60, 60, 2, MAX_ORDER},
        {"steps", "Jacobi steps", &steps, 500, 20, 1, 1000000000},
    };
    static const struct rt_phases phases = {.prepare = make_system, .work = iterate};
    rt_parse("itsolve", argv, options, RT_COUNT(options));
    rt_print("itsolve: n = %ld, %ld steps, %ld threads\n", order, steps, rt_threads);
    off_diagonal = rt_allocate(order * order * sizeof *off_diagonal);
    rt_run(&phases);

    double bound = LARGEST_UNKNOWN;
    for (long step = 0; step < steps && bound > ROUNDING_ERROR; step++)
        bound *= CONTRACTION;
    bool correct = true;
    for (long i = 0; i < order; i++)
        correct &= rt_abs(vectors[steps % 2][i] - solution(i)) <= bound + ROUNDING_ERROR;
    rt_print("Last change: %.6e\n", last_change);
    return rt_verdict(correct);
}
