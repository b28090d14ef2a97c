/* What the five NAS kernels share. Each is compiled once a class, with CLASS_S or CLASS_W. */
#ifndef NAS_H
#define NAS_H

#include "rt.h"

#if defined CLASS_S
#define NAS_CLASS "S"
#define BY_CLASS(s, w) (s)
#elif defined CLASS_W
#define NAS_CLASS "W"
#define BY_CLASS(s, w) (w)
#else
#error "define CLASS_S or CLASS_W"
#endif

/* The specification's generator is x' = 5^13 x mod 2^46. */
#define NAS_MULTIPLIER 1220703125
#define NAS_STATE_MASK ((1UL << 46) - 1)
#define NAS_SEED 314159265

/* Advances the generator, and returns a number between 0 and 1. */
static inline double nas_random(uint64_t *state)
{
    *state = *state * NAS_MULTIPLIER & NAS_STATE_MASK;
    return (int64_t)*state * 0x1p-46;
}

/* The generator's state `draws` numbers after `state`. */
uint64_t nas_skip(uint64_t state, uint64_t draws);

void nas_parse(const char *program, char **argv);
/* As rt_run, with the work done --repeat times. It must start afresh each time. */
void nas_run(const struct rt_phases *phases);
/* Whether `value` is within a relative `tolerance` of `reference`. */
bool nas_close(double value, double reference, double tolerance);
/* As rt_verdict. A short run has no reference values, and prints its checksum instead. */
int nas_verdict(bool correct, double checksum);

#endif
