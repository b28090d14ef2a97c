/* races PART THREADS: threads race on purpose, and print what they saw. Any change in the order
 * of two accesses, traps or system calls shows in the output. */
#include "team.h"

#include <dirent.h>
#include <signal.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

enum { WORDS = 64, FAR_PAGES = 24 };

static volatile union {
    uint8_t bytes[8 * WORDS];
    uint16_t halves[4 * WORDS];
    uint64_t words[WORDS];
    double reals[WORDS];
} shared ALONE;
static volatile uint64_t far[FAR_PAGES][PAGE / 8];
static uint64_t seed;

/* Deep enough to spill and fill register windows. */
static __attribute__((noinline)) uint64_t descend(long depth)
{
    return depth ? descend(depth - 1) * 3 ^ shared.words[depth] : 0;
}

static uint64_t scribble(uint64_t *random, long steps)
{
    uint64_t seen = 0;
    while (steps-- > 0) {
        uint64_t pick = next_random(random), at = pick / 16 % WORDS, value = 0;
        volatile uint64_t *word = &shared.words[at], *block = &shared.words[at & -8];
        switch (pick % 16) {
        case 0: *word += seen; break;
        case 1: shared.bytes[8 * at + seen % 8] = seen; break;
        case 2: shared.halves[4 * at + 1]++; break;
        case 3: value = __atomic_exchange_n(word, seen, __ATOMIC_RELAXED); break;
        case 4: value = shared.reals[at] > 1; break;
        case 5: drain_stores(); break;
        case 6: __builtin_prefetch((void *)word, 0); break;
        case 7: __builtin_prefetch((void *)word, 1); break;
        case 8: value = descend(10); break;
        case 9: value = far[pick / 1024 % FAR_PAGES][at]++; break;
        case 10:
            __asm__ volatile("ldda [%0] 0xf0, %%f0\n membar #Sync\n stda %%f0, [%1] 0xf0"
                             : : "r"(block), "r"(&shared.words[seen % WORDS & -8])
                             : "memory", "f0", "f1", "f2", "f3", "f4", "f5", "f6", "f7", "f8",
                               "f9", "f10", "f11", "f12", "f13", "f14", "f15");
            break;
        case 11: /* a partial store */
            __asm__ volatile("stda %0, [%1 + %2] 0xc0"
                             : : "e"((double)pick), "r"(word), "r"(seen & 255) : "memory");
            break;
        default: value = *word;
        }
        seen = seen * 31 + value + 1;
    }
    return seen;
}

static void memory(long id)
{
    uint64_t random = seed + id;
    printf("%ld saw %lx\n", id, scribble(&random, 4000 / threads));
}

/* Spinning at a barrier, threads beyond the CPUs get on only by preemption. */
static void barriers(long id)
{
    uint64_t random = seed + id, seen = 0;
    for (long round = 0; round < 3; round++) {
        seen += scribble(&random, 100);
        meet();
    }
    printf("%ld saw %lx on CPU %d\n", id, seen, sched_getcpu());
}

static __thread volatile uint64_t handled;

static void on_signal(int number)
{
    handled = handled * 31 + number + shared.words[0]++ + tick();
}

static void signals(long id)
{
    uint64_t random = seed + id, seen = 0;
    const struct itimerval often = {{0, 70}, {0, 70}}, never = {0};
    signal(SIGUSR1, on_signal);
    signal(SIGALRM, on_signal);
    meet();
    if (id == 0)
        setitimer(ITIMER_REAL, &often, NULL);
    for (long round = 0; round < 8; round++) {
        seen += scribble(&random, 50);
        pthread_kill(team[(id + 1) % threads], SIGUSR1);
    }
    meet();
    setitimer(ITIMER_REAL, &never, NULL);
    while (!handled)
        ;
    printf("%ld saw %lx and handled %lx\n", id, seen, handled);
}

static void *visitor(void *random)
{
    return (void *)scribble(random, 20);
}

static void system_calls(long id)
{
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    uint64_t random = seed + id, drawn;
    for (long round = 0; round < 3; round++) {
        struct timespec now;
        pthread_t guest;
        void *seen;
        volatile char *pages =
            mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        CHECK(pages[0] == 0 && pages[PAGE] == 0);
        pages[0] = pages[PAGE] = 1;
        munmap((void *)pages, 2 * PAGE);
        CHECK(pthread_create(&guest, NULL, visitor, &random) == 0);
        pthread_join(guest, &seen);
        usleep(next_random(&random) % 20);
        pthread_mutex_lock(&mutex);
        CHECK(getrandom(&drawn, sizeof drawn, 0) == sizeof drawn);
        clock_gettime(CLOCK_REALTIME, &now);
        pthread_mutex_unlock(&mutex);
        dprintf(1, "%ld: %p %p %lx %ld.%ld\n", id, pages, seen, drawn, now.tv_sec, now.tv_nsec);
    }
    DIR *folder = opendir(".");
    for (struct dirent *entry; id == 0 && (entry = readdir(folder));)
        printf("%s\n", entry->d_name);
}

int main(int argc, char **argv)
{
    const struct part parts[] = {
        {"memory", memory}, {"barriers", barriers}, {"signals", signals}, {"calls", system_calls}};
    memcpy(&seed, (void *)getauxval(AT_RANDOM), sizeof seed);
    run_part(argv, parts, COUNT(parts));
}
