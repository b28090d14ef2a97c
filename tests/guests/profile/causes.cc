// Each function is slow for one reason.
#include <twinplane.h>
#include <unistd.h>

#define APART __attribute__((noipa))

constexpr long BLOCKS = 2000, ROUNDS = 5000, CALLS = 50;
alignas(64) static volatile long cold[BLOCKS][8];

namespace slow {

APART long missing(long blocks)
{
    long sum = 0;
    for (long block = 0; block < blocks; block++)
        sum += cold[block][0]; // the load
    return sum;
}

APART double dividing(double x)
{
    for (long round = 0; round < ROUNDS; round++)
        x = 3.0 / x;
    return x;
}

APART void guessing(unsigned long random)
{
    for (long round = 0; round < ROUNDS; round++) {
        random ^= random << 13, random ^= random >> 7, random ^= random << 17;
        if (random & 64)
            asm volatile("nop; nop");
    }
}

} // namespace slow

// Three instructions a round, and two to return.
extern "C" void counted(long rounds);
asm(".text; .align 4; .type counted, #function; counted: subcc %o0, 1, %o0; bne %xcc, counted;"
    " nop; retl; nop; .size counted, . - counted");

int main()
{
    slow::missing(BLOCKS);
    twinplane_roi_begin();
    slow::dividing(7);
    twinplane_roi_end();
    slow::guessing(88172645463325252);
    counted(ROUNDS);
    for (long call = 0; call < CALLS; call++)
        getppid();
    usleep(2000);
}
