/* Elementary functions, by range reduction and power series. */
#include "rt.h"

#define LN_2 0.69314718055994530942
#define FRACTION_BITS 52
#define EXPONENT_BIAS 1023
#define SQRT_HALF_BITS 0x3fe6a09e667f3bcd
/* Enough for a Taylor series to converge at pi. */
#define SERIES_TERMS 32

union bits {
    double real;
    int64_t integer;
};

double rt_log(double x)
{
    /* x = m 2^e with m within a factor sqrt(2) of 1, and log m = 2 artanh((m - 1) / (m + 1)). */
    union bits m = {x};
    int64_t e = (m.integer - SQRT_HALF_BITS) >> FRACTION_BITS;
    m.integer -= e * (1L << FRACTION_BITS);
    double s = (m.real - 1) / (m.real + 1), s2 = s * s, s4 = s2 * s2;
    double even = 1 + s4 * (1. / 5 + s4 * (1. / 9 + s4 * (1. / 13 + s4 * (1. / 17))));
    double odd = 1. / 3 + s4 * (1. / 7 + s4 * (1. / 11 + s4 * (1. / 15 + s4 * (1. / 19))));
    return e * LN_2 + 2 * s * (even + s2 * odd);
}

double rt_exp(double x)
{
    long e = (long)(x / LN_2);
    double rest = x - e * LN_2, sum = 1;
    for (long k = SERIES_TERMS; k > 0; k--)
        sum = 1 + sum * rest / k;
    union bits power = {.integer = (e + EXPONENT_BIAS) << FRACTION_BITS};
    return sum * power.real;
}

void rt_sincos(double angle, double *sine, double *cosine)
{
    double s = 1, c = 1;
    for (long k = SERIES_TERMS; k > 0; k -= 2) {
        s = 1 - s * angle * angle / (k * (k + 1));
        c = 1 - c * angle * angle / (k * (k - 1));
    }
    *sine = s * angle;
    *cosine = c;
}
