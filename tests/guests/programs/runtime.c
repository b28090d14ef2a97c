#include "check.h"
#include <setjmp.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/time.h>
#include <ucontext.h>

static jmp_buf escape;

__attribute__((noipa)) static long plunge(int depth)
{
    if (depth == 0)
        longjmp(escape, 5);
    return plunge(depth - 1) * 3 % 7;
}

CASE(long_jump)
{
    for (volatile int depth = 0; depth < 20; depth++) {
        int value = setjmp(escape);
        if (value == 0)
            plunge(depth);
        CHECK(value == 5);
    }
}

static ucontext_t home, away;
static char order[16];

static void coroutine(int first)
{
    for (char letter = first; letter < first + 3; letter++) {
        strncat(order, &letter, 1);
        CHECK(swapcontext(&away, &home) == 0);
    }
}

CASE(contexts)
{
    static char stack[4 * PAGE];
    CHECK(getcontext(&away) == 0);
    away.uc_stack = (stack_t){.ss_sp = stack, .ss_size = sizeof stack};
    away.uc_link = &home;
    makecontext(&away, (void (*)(void))coroutine, 1, 'a');
    for (int n = 0; n < 4; n++) {
        CHECK(swapcontext(&home, &away) == 0);
        strcat(order, "-");
    }
    CHECK(strcmp(order, "a-b-c--") == 0);
}

__attribute__((noipa)) static int apply(int (*function)(int), int x) { return function(x); }

__attribute__((noipa)) static int adding(int n)
{
    int add(int x) { return x + n; }
    return apply(add, 10);
}

__attribute__((noipa)) static int scaling(int n)
{
    __label__ out;
    int scale(int x)
    {
        if (n == 0)
            goto out;
        return x * n;
    }
    return apply(scale, 10);
out:
    return -1;
}

CASE(trampolines)
{
    for (int n = 0; n < 4; n++)
        CHECK(adding(n) == 10 + n && scaling(n) == (n ? 10 * n : -1));
}

static char *map(void *at, long pages, int protection, int flags)
{
    return mmap(at, pages * PAGE, protection, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
}

CASE(advice)
{
    static _Alignas(PAGE) char data[PAGE] = {7}, zeros[PAGE];
    char *shared = mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    *(volatile char *)shared = *(volatile char *)zeros = 5;
    CHECK(madvise(shared, PAGE, MADV_DONTNEED) == 0 && *(volatile char *)shared == 5);
    CHECK(madvise(data, PAGE, MADV_DONTNEED) == 0 && *(volatile char *)data == 7);
    CHECK(madvise(zeros, PAGE, MADV_DONTNEED) == 0 && *(volatile char *)zeros == 0);
}

CASE(mappings)
{
    char *area = map(NULL, 8, PROT_READ | PROT_WRITE, 0);
    memset(area, 1, 8 * PAGE);
    CHECK(map(area + PAGE, 1, PROT_READ, MAP_FIXED) == area + PAGE && area[PAGE] == 0 && area[0]);
    FAILS(getcwd(area + PAGE, PAGE) ? 0 : -1, EFAULT);
    CHECK(munmap(area + 2 * PAGE, PAGE) == 0);
    FAILS(mprotect(area, 4 * PAGE, PROT_READ), ENOMEM);
    FAILS(munmap(area + 1, PAGE), EINVAL);
    CHECK(madvise(area + 3 * PAGE, PAGE, MADV_DONTNEED) == 0 && area[3 * PAGE + 9] == 0);
    area[5 * PAGE] = 5;
    char *moved = mremap(area + 4 * PAGE, 2 * PAGE, 100 * PAGE, MREMAP_MAYMOVE);
    CHECK(moved != MAP_FAILED && moved[PAGE] == 5 && moved[2 * PAGE] == 0 && area[6 * PAGE] == 1);
    CHECK(mremap(moved, 100 * PAGE, 2 * PAGE, 0) == moved && moved[PAGE] == 5);

    char *top = sbrk(3 * PAGE);
    top[2 * PAGE] = 1;
    CHECK(sbrk(-3 * PAGE) != (void *)-1 && sbrk(3 * PAGE) == top && top[2 * PAGE] == 0);
}

CASE(generated_code)
{
    for (unsigned value = 1; value < 4; value++) {
        unsigned *code = (unsigned *)map(NULL, 1, PROT_READ | PROT_WRITE, 0);
        code[0] = 0x81c3e008;         /* retl */
        code[1] = 0x90102000 | value; /* mov value, %o0 */
        __asm__ volatile("flush %0" : : "r"(code) : "memory");
        CHECK(mprotect(code, PAGE, PROT_READ | PROT_EXEC) == 0);
        CHECK(((unsigned (*)(void))code)() == value && munmap(code, PAGE) == 0);
    }
}

static char *volatile watched;
static volatile int stage;

static void note_fault(int signal, siginfo_t *info, void *context) { longjmp(escape, 1); }

static void *keep_storing(void *unused)
{
    if (setjmp(escape) == 0)
        for (;; stage = 1)
            watched[0]++;
    return unused;
}

/* The other thread ends only if its TLB loses the page. */
CASE(shootdown)
{
    watched = map(NULL, 1, PROT_READ | PROT_WRITE, 0);
    handle(SIGSEGV, note_fault, 0);
    pthread_t thread = start(keep_storing, 0);
    while (stage == 0) {}
    CHECK(mprotect(watched, PAGE, PROT_READ) == 0);
    join(thread);
}

CASE(emulation)
{
    static const union { unsigned words[8]; double aligned; } source = {{0, 0x40090000, 0, 0, 9}};
    static unsigned target[8] __attribute__((aligned(16)));
    double value;
    __asm__ volatile("ldd [%1], %0" : "=e"(value) : "r"(source.words + 1));
    CHECK(value == 3.125);
    __asm__ volatile("std %0, [%1]" : : "e"(value), "r"(target + 3) : "memory");
    CHECK(target[3] == 0x40090000 && target[4] == 0);

    long loaded;
    __asm__ volatile("ldxa [%1] 0x82, %0" : "=r"(loaded) : "r"(64L));
    CHECK(loaded == 0);

    /* 1 + 2^-100 needs quad precision. */
    volatile long double one = 1, tiny = 0x1p-100L, sum;
    __asm__ volatile("ldq [%0], %%f0; ldq [%1], %%f4; faddq %%f0, %%f4, %%f8; stq %%f8, [%2]"
                     : : "r"(&one), "r"(&tiny), "r"(&sum)
                     : "f0", "f1", "f2", "f3", "f4", "f5", "f6", "f7", "f8", "f9", "f10", "f11",
                       "memory");
    CHECK(sum == 0x1.0000000000000000000000001p0L);
}

static long tick(void)
{
    long cycles;
    __asm__ volatile("rd %%tick, %0" : "=r"(cycles));
    return cycles;
}

/* The machine runs at 900 MHz, and a system call takes about a microsecond. */
CASE(clocks)
{
    long cycles = tick(), monotonic = now(CLOCK_MONOTONIC), used = now(CLOCK_THREAD_CPUTIME_ID);
    time_t seconds = time(NULL);
    CHECK(sleep(3600) == 0);
    CHECK(labs(tick() - cycles - 3600 * 900000000L) < 100000);
    CHECK(labs(now(CLOCK_MONOTONIC) - monotonic - 3600000 * MILLISECOND) < MILLISECOND);
    CHECK(now(CLOCK_THREAD_CPUTIME_ID) - used < MILLISECOND && time(NULL) - seconds == 3600);

    struct timespec then = timespec_of(now(CLOCK_REALTIME) + 250 * MILLISECOND);
    struct timeval day;
    CHECK(clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &then, NULL) == 0);
    CHECK(gettimeofday(&day, NULL) == 0 && day.tv_sec == then.tv_sec);
    CHECK(labs(day.tv_usec - then.tv_nsec / 1000) < 100);

    clock_t before = clock();
    for (cycles = tick(); tick() - cycles < 900000;) {}
    CHECK(labs(clock() - before - 1000) < 50);
}

CASE(surroundings)
{
    CHECK(getauxval(AT_PAGESZ) == PAGE && getauxval(AT_HWCAP) & HWCAP_SPARC_ULTRA3);
    for (char **text = arguments; *text; text++)
        printf("[%s]", *text);
    for (char **text = environ; *text; text++)
        printf("{%s}", *text);
}

CASE(unsupported)
{
    for (int n = 0; n < 3; n++)
        FAILS(syscall(SYS_sysfs, 0), ENOSYS);
    FAILS(syscall(9999), ENOSYS);
    FAILS(fork(), ENOSYS);
    FAILS(socket(AF_UNIX, SOCK_STREAM, 0), EAFNOSUPPORT);
}

CASE(larger_stack)
{
    struct rlimit limit = {64 << 20, RLIM_INFINITY};
    CHECK(setrlimit(RLIMIT_STACK, &limit) == 0);
    volatile char *deep = __builtin_alloca(60 << 20);
    deep[0] = 3;
    CHECK(deep[0] == 3);
}
