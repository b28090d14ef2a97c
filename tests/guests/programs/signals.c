#include "check.h"
#include <fenv.h>
#include <poll.h>
#include <setjmp.h>
#include <sys/mman.h>
#include <sys/time.h>

static volatile long count, last_value;
static sigjmp_buf escape;
static siginfo_t seen;

static void tally(int signal, siginfo_t *info, void *context)
{
    count++;
    seen = *info;
}

static void leave(int signal, siginfo_t *info, void *context)
{
    seen = *info;
    siglongjmp(escape, 1);
}

static sigset_t mask(int how, int signal)
{
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, signal);
    CHECK(pthread_sigmask(how, &set, NULL) == 0);
    return set;
}

static void alarm_in(long microseconds, long period)
{
    struct itimerval timer = {{0, period}, {0, microseconds}};
    CHECK(setitimer(ITIMER_REAL, &timer, NULL) == 0);
}

static void in_order(int signal, siginfo_t *info, void *context)
{
    CHECK(info->si_code == SI_QUEUE && info->si_value.sival_int == ++last_value);
}

CASE(masks)
{
    sigset_t set;
    handle(SIGUSR1, tally, 0);
    mask(SIG_BLOCK, SIGUSR1);
    raise(SIGUSR1);
    raise(SIGUSR1);
    CHECK(count == 0 && sigpending(&set) == 0 && sigismember(&set, SIGUSR1));
    sigemptyset(&set);
    FAILS(sigsuspend(&set), EINTR);
    CHECK(count == 1 && seen.si_signo == SIGUSR1 && seen.si_pid == getpid());
    CHECK(sigprocmask(SIG_BLOCK, NULL, &set) == 0 && sigismember(&set, SIGUSR1));

    handle(SIGRTMIN, in_order, 0);
    mask(SIG_BLOCK, SIGRTMIN);
    for (int n = 1; n <= 3; n++)
        CHECK(sigqueue(getpid(), SIGRTMIN, (union sigval){.sival_int = n}) == 0);
    mask(SIG_UNBLOCK, SIGRTMIN);
    CHECK(last_value == 3);

    struct sigaction action;
    handle(SIGUSR2, tally, SA_RESETHAND);
    raise(SIGUSR2);
    CHECK(sigaction(SIGUSR2, NULL, &action) == 0 && action.sa_handler == SIG_DFL);
    FAILS(sigaction(SIGKILL, &action, NULL), EINVAL);
}

static void *accept_signal(void *set)
{
    int signal;
    CHECK(sigwait(set, &signal) == 0);
    return (void *)(long)signal;
}

static void *spin_until_signalled(void *unused)
{
    while (!count) {}
    return unused;
}

CASE(between_threads)
{
    sigset_t set = mask(SIG_BLOCK, SIGUSR2);
    struct timespec soon = timespec_of(MILLISECOND);
    FAILS(sigtimedwait(&set, NULL, &soon), EAGAIN);
    pthread_t thread = start(accept_signal, (long)&set);
    usleep(1000);
    CHECK(kill(getpid(), SIGUSR2) == 0 && join(thread) == SIGUSR2);

    handle(SIGUSR1, tally, 0);
    thread = start(spin_until_signalled, 0);
    usleep(100);
    CHECK(pthread_kill(thread, SIGUSR1) == 0 && join(thread) == 0);
}

static int ends[2];

static void feed(int signal, siginfo_t *info, void *context) { CHECK(write(ends[1], "x", 1) == 1); }

CASE(interruptions)
{
    char byte;
    CHECK(pipe(ends) == 0);
    handle(SIGALRM, tally, 0);
    alarm_in(50000, 0);
    FAILS(read(ends[0], &byte, 1), EINTR);

    handle(SIGALRM, feed, SA_RESTART);
    alarm_in(50000, 0);
    CHECK(read(ends[0], &byte, 1) == 1 && byte == 'x');

    handle(SIGALRM, tally, SA_RESTART);
    struct timespec time = {100, 0}, left;
    alarm_in(50000, 0);
    FAILS(nanosleep(&time, &left), EINTR);
    CHECK(left.tv_sec > 50 && left.tv_sec < 100);
    alarm_in(50000, 0);
    FAILS(poll(NULL, 0, -1), EINTR);
}

__attribute__((noipa)) static double series(int depth, double x)
{
    return depth == 0 ? x : series(depth - 1, x * 1.0001) / 1.5 + series(depth - 1, x + depth);
}

static void clobber(int signal, siginfo_t *info, void *context)
{
    last_value = series(2, count++);
    fesetround(FE_UPWARD);
}

/* Signals strike a deep recursion at any instruction, and it must not notice. */
CASE(transparency)
{
    double undisturbed = series(12, 0.1);
    handle(SIGALRM, clobber, 0);
    alarm_in(50, 50);
    while (count < 100)
        CHECK(series(12, 0.1) == undisturbed);
    alarm_in(0, 0);
}

/* Mode 0 rounds as the FSR says; 6 is interval mode, which rounds up whatever it says. */
#define INTERVAL_MODE(mode) __asm__ volatile("siam " #mode : : : "memory")

static void round_up(int signal, siginfo_t *info, void *context) { INTERVAL_MODE(6); }
static void round_normally(int signal, siginfo_t *info, void *context) { INTERVAL_MODE(0); }

CASE(interval_mode)
{
    static volatile double one = 1, tiny = 0x1p-60, sum;
    handle(SIGUSR1, round_up, 0);
    raise(SIGUSR1);
    sum = one + tiny;
    CHECK(sum == 1);

    handle(SIGUSR1, round_normally, 0);
    INTERVAL_MODE(6);
    raise(SIGUSR1);
    sum = one + tiny;
    CHECK(sum == 1 + 0x1p-52);
}

static void unprotect(int signal, siginfo_t *info, void *context)
{
    seen = *info;
    CHECK(mprotect((void *)((long)info->si_addr & -PAGE), PAGE, PROT_READ | PROT_WRITE) == 0);
}

static void skip(int signal, siginfo_t *info, void *context)
{
    struct sigcontext *saved = context;
    saved->sigc_regs.tpc = saved->sigc_regs.tnpc;
    saved->sigc_regs.tnpc += 4;
    saved->sigc_regs.u_regs[1] = 77;
}

#define RAISES(signal, code, statement)                              \
    handle(signal, leave, 0);                                        \
    if (!sigsetjmp(escape, 1)) {                                     \
        statement;                                                   \
        CHECK(!"reached");                                           \
    }                                                                \
    CHECK(seen.si_signo == signal && seen.si_code == code)

CASE(faults)
{
    volatile char *page = mmap(NULL, PAGE, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    handle(SIGSEGV, unprotect, 0);
    page[100] = 5;
    CHECK(page[100] == 5 && seen.si_code == SEGV_ACCERR && seen.si_addr == page + 100);
    RAISES(SIGSEGV, SEGV_ACCERR, ((void (*)(void))page)());
    RAISES(SIGBUS, BUS_ADRALN, __asm__ volatile("ldx [%0 + 1], %%g0" : : "r"(page)));
    CHECK(seen.si_addr == page + 1);
    munmap((void *)page, PAGE);
    RAISES(SIGSEGV, SEGV_MAPERR, (void)page[3]);
    RAISES(SIGFPE, FPE_INTDIV, __asm__ volatile("udivx %g1, %g0, %g1"));
    RAISES(SIGILL, ILL_PRVOPC, __asm__ volatile("rdpr %tl, %g1"));
    volatile double zero = 0;
    RAISES(SIGFPE, FPE_FLTDIV, (feenableexcept(FE_DIVBYZERO), zero = 1 / zero));

    register long g1 __asm__("g1") = 0;
    handle(SIGILL, skip, 0);
    __asm__ volatile("illtrap 0" : "+r"(g1));
    CHECK(g1 == 77);
}

__attribute__((noipa)) static long descend(long depth)
{
    volatile long frame[100];
    frame[0] = depth;
    return depth == 0 ? 0 : descend(depth - 1) + frame[0];
}

static void use_alternate_stack(void)
{
    static char alternate[8 * PAGE];
    stack_t stack = {.ss_sp = alternate, .ss_size = sizeof alternate};
    CHECK(sigaltstack(&stack, NULL) == 0);
}

static void leave_alternate_stack(int signal, siginfo_t *info, void *context)
{
    stack_t stack;
    CHECK(sigaltstack(NULL, &stack) == 0 && stack.ss_flags == SS_ONSTACK);
    CHECK((size_t)((char *)&stack - (char *)stack.ss_sp) < stack.ss_size);
    leave(signal, info, context);
}

CASE(overflow)
{
    use_alternate_stack();
    handle(SIGSEGV, leave_alternate_stack, SA_ONSTACK);
    if (!sigsetjmp(escape, 1))
        descend(-1);
    CHECK(seen.si_signo == SIGSEGV && descend(100) == 5050);
}

static char *reserve;

static void grow_stack(int signal, siginfo_t *info, void *context)
{
    char *from = (char *)((long)info->si_addr & -PAGE) - PAGE;
    CHECK(from >= reserve && mprotect(from, 2 * PAGE, PROT_READ | PROT_WRITE) == 0);
    count++;
}

/* Keeps a value in a register of each window, so that only a spill touches the stack. */
__attribute__((noipa, optimize("O1"))) static long sum_to(long n) { return n ? sum_to(n - 1) + n : 0; }

static void *recurse_on_demand(void *unused)
{
    use_alternate_stack();
    CHECK(mprotect(reserve, 56 * PAGE, PROT_NONE) == 0);
    return (void *)sum_to(2000);
}

CASE(fault_in_spill)
{
    pthread_attr_t attributes;
    pthread_t thread;
    reserve = mmap(NULL, 64 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    handle(SIGSEGV, grow_stack, SA_ONSTACK);
    pthread_attr_init(&attributes);
    CHECK(pthread_attr_setstack(&attributes, reserve, 64 * PAGE) == 0);
    CHECK(pthread_create(&thread, &attributes, recurse_on_demand, NULL) == 0);
    CHECK(join(thread) == 2000 * 2001 / 2 && count > 10);
}

CASE(timers)
{
    timer_t timer;
    struct sigevent event = {.sigev_signo = SIGRTMIN, .sigev_value.sival_int = 9};
    struct itimerspec setting = {timespec_of(10 * MILLISECOND), timespec_of(10 * MILLISECOND)};
    sigset_t set = mask(SIG_BLOCK, SIGRTMIN);
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &setting, NULL) == 0);
    usleep(45000);
    CHECK(sigwaitinfo(&set, &seen) == SIGRTMIN && seen.si_value.sival_int == 9);
    CHECK(timer_getoverrun(timer) == 3 && timer_gettime(timer, &setting) == 0);
    CHECK(setting.it_value.tv_nsec / MILLISECOND == 4 && timer_delete(timer) == 0);
    CHECK(alarm(10) == 0 && sleep(3) == 0 && alarm(0) == 7);
}

/* Its period is shorter than that of any timer that sends signals. */
CASE(silent_timer)
{
    timer_t timer;
    struct sigevent event = {.sigev_notify = SIGEV_NONE};
    struct itimerspec setting = {timespec_of(2000), timespec_of(2000)};
    CHECK(timer_create(CLOCK_MONOTONIC, &event, &timer) == 0);
    CHECK(timer_settime(timer, 0, &setting, NULL) == 0);
    for (int round = 0; round < 10; round++) {
        usleep(100 + round);
        CHECK(timer_gettime(timer, &setting) == 0);
        CHECK(setting.it_value.tv_nsec > 0 && setting.it_value.tv_nsec <= 2000);
    }
}

CASE(wild_store) { *(volatile int *)0x7654320 = 1; }
CASE(misaligned) { __asm__ volatile("ldx [%0 + 2], %%g0" : : "r"(&last_value)); }
CASE(illegal) { __asm__ volatile("illtrap 0x123"); }
CASE(division) { count = 100 / count; }
CASE(aborting) { abort(); }
CASE(user_signal) { raise(SIGUSR1); }
CASE(null_call) { ((void (*)(void))last_value)(); count++; }
CASE(endless_recursion) { count = descend(-1); }
CASE(broken_pipe) { CHECK(pipe(ends) == 0 && close(ends[0]) == 0 && write(ends[1], "x", 1) == 1); }
