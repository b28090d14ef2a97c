/* Asks the kernel for ever more of each thing, and checks where and how it is refused. */
#include "check.h"
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/uio.h>

#define MEBIBYTE (1L << 20)

static char *map(long bytes, int protection)
{
    return mmap(NULL, bytes, protection, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
}

/* Maps single pages until that is refused, and returns how many. */
static long use_up_mappings(void)
{
    long count = 0;
    while (map(PAGE, count % 2 ? PROT_READ : PROT_NONE) != MAP_FAILED)
        count++;
    CHECK(errno == ENOMEM);
    return count;
}

CASE(mappings)
{
    char *pair = map(9 * PAGE, PROT_EXEC);
    CHECK(mprotect(pair, PAGE, PROT_WRITE) == 0);
    long count = use_up_mappings();
    CHECK(count > 65500 && count < 65530);
    /* Covering one mapping is no licence to cut the next in two. */
    FAILS(mprotect(pair, 2 * PAGE, PROT_READ), ENOMEM);
    CHECK(mprotect(pair, PAGE, PROT_READ) == 0 && munmap(pair, 9 * PAGE) == 0);
    CHECK(map(PAGE, PROT_WRITE) != MAP_FAILED);
}

static void *rest(void *unused) { return (void *)(long)pause(); }

CASE(threads)
{
    pthread_attr_t small;
    pthread_t thread;
    pthread_attr_init(&small);
    CHECK(pthread_attr_setstacksize(&small, 8 * PAGE) == 0);
    long count = 1;
    while ((errno = pthread_create(&thread, &small, rest, NULL)) == 0)
        count++;
    CHECK(errno == EAGAIN && count == 16384);
}

/* Every descriptor becomes the end of a full pipe. */
CASE(pipes)
{
    static char data[70000];
    int ends[2];
    while (pipe2(ends, O_NONBLOCK) == 0)
        CHECK(write(ends[1], data, sizeof data) == 65536);
    CHECK(errno == EMFILE && dup(0) == 1023);
    FAILS(dup(0), EMFILE);
}

/* Leaves the host no descriptor to spare. */
CASE(host_files)
{
    while (open("file", O_RDWR | O_CREAT, 0600) >= 0)
        ;
    CHECK(errno == EMFILE);
}

CASE(copies_of_proc)
{
    static char text[8 * MEBIBYTE];
    use_up_mappings();
    long count = 0, size = read(open("/proc/self/maps", O_RDONLY), text, sizeof text);
    for (count = 1; open("/proc/self/maps", O_RDONLY) >= 0;)
        count++;
    CHECK(errno == ENOMEM && count == 256 * MEBIBYTE / size);
    CHECK(close(3) == 0 && open("/proc/self/maps", O_RDONLY) == 3);
}

CASE(signals_and_timers)
{
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, NULL);
    long count = 0;
    while (sigqueue(getpid(), SIGRTMIN, (union sigval){0}) == 0)
        count++;
    CHECK(errno == EAGAIN && count == 1024);
    timer_t timer;
    for (count = 0; timer_create(CLOCK_MONOTONIC, NULL, &timer) == 0;)
        count++;
    /* The other three are those of setitimer. */
    CHECK(errno == EAGAIN && count == 1021);
}

CASE(greed)
{
    CHECK(malloc(1L << 40) == NULL && errno == ENOMEM);
    puts("refused");
    for (;;) {
        volatile char *area = map(MEBIBYTE, PROT_WRITE);
        for (long at = 0; at < MEBIBYTE; at += PAGE)
            area[at] = 1;
    }
}

/* Has the kernel do the touching, in one call. */
CASE(greedy_read)
{
    read(open("/dev/zero", O_RDONLY), map(1L << 40, PROT_WRITE), 1L << 40);
}

/* Reads or writes a gibibyte in one call. */
CASE(long_call)
{
    static char data[MEBIBYTE];
    struct iovec parts[1024];
    for (int i = 0; i < 1024; i++)
        parts[i] = (struct iovec){data, sizeof data};
    if (strcmp(arguments[0], "read") == 0)
        readv(0, parts, 1024);
    else
        writev(1, parts, 1024);
    pause();
}
