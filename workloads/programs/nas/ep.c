/* NAS EP: draws pairs of Gaussian deviates by the polar method, sums them, and counts them in
 * square rings. The threads share nothing until the end. */
#include "nas.h"

#define SEED 271828183
#define PAIRS BY_CLASS(1L << 24, 1L << 25)
#define SHORT_PAIRS (1L << 14)
#define RINGS 10

#define REFERENCE_X BY_CLASS(-3.247834652034740e3, -2.863319731645753e3)
#define REFERENCE_Y BY_CLASS(-6.958407078382297e3, -6.320053679109499e3)
#define TOLERANCE 1e-8

static long pairs;
static double sum_x, sum_y;
static long ring_counts[RINGS];
static struct rt_lock ring_lock;

static void draw_pairs(long id)
{
    if (id == 0)
        for (long ring = 0; ring < RINGS; ring++)
            ring_counts[ring] = 0;

    struct rt_range part = rt_share(id, pairs);
    uint64_t state = nas_skip(SEED, 2 * part.begin);
    long counts[RINGS];
    for (long ring = 0; ring < RINGS; ring++)
        counts[ring] = 0;
    double xs = 0, ys = 0;
    for (long pair = part.begin; pair < part.end; pair++) {
        double x = 2 * nas_random(&state) - 1;
        double y = 2 * nas_random(&state) - 1;
        double square = x * x + y * y;
        if (square > 1)
            continue;
        double scale = rt_sqrt(-2 * rt_log(square) / square);
        x *= scale;
        y *= scale;
        xs += x;
        ys += y;
        counts[(long)(rt_abs(x) > rt_abs(y) ? rt_abs(x) : rt_abs(y))]++;
    }

    xs = rt_sum(id, xs);
    ys = rt_sum(id, ys);
    rt_lock(&ring_lock);
    for (long ring = 0; ring < RINGS; ring++)
        ring_counts[ring] += counts[ring];
    sum_x = xs;
    sum_y = ys;
    rt_unlock(&ring_lock);
}

int main(int, char **argv)
{
    static const struct rt_phases phases = {.work = draw_pairs};
    nas_parse("ep." NAS_CLASS, argv);
    pairs = rt_short ? SHORT_PAIRS : PAIRS;
    rt_print("ep." NAS_CLASS ": %ld pairs, %ld threads\n", pairs, rt_threads);
    nas_run(&phases);

    for (long ring = 0; ring < RINGS && ring_counts[ring]; ring++)
        rt_print("Ring %ld: %ld\n", ring, ring_counts[ring]);
    rt_print("Sums: %.9e %.9e\n", sum_x, sum_y);
    bool correct =
        nas_close(sum_x, REFERENCE_X, TOLERANCE) && nas_close(sum_y, REFERENCE_Y, TOLERANCE);
    return nas_verdict(correct, sum_x + sum_y);
}
