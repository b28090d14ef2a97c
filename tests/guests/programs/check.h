/* A guest made of named cases. Its first argument picks one, which checks itself. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define CHECK(condition)                                                                   \
    do {                                                                                   \
        if (!(condition)) {                                                                \
            fprintf(stderr, "%s:%d: %s (errno %d)\n", __FILE__, __LINE__, #condition, errno); \
            _exit(1);                                                                      \
        }                                                                                  \
    } while (0)
#define FAILS(call, error) CHECK((long)(call) == -1 && errno == (error))

#define MILLISECOND 1000000L
#define PAGE 8192L

static const char *wanted_name;
static void (*wanted)(void);
/* The arguments after the case's name. */
static char **arguments;

#define CASE(name)                                                                         \
    void name(void);                                                                       \
    __attribute__((constructor)) static void offer_##name(int argc, char **argv)           \
    {                                                                                      \
        wanted_name = argc > 1 ? argv[1] : "";                                             \
        if (strcmp(wanted_name, #name) == 0)                                               \
            wanted = name;                                                                 \
    }                                                                                      \
    __attribute__((noipa)) void name(void)

static inline long now(clockid_t clock)
{
    struct timespec time;
    CHECK(clock_gettime(clock, &time) == 0);
    return time.tv_sec * 1000 * MILLISECOND + time.tv_nsec;
}

static inline struct timespec timespec_of(long nanoseconds)
{
    struct timespec time = {nanoseconds / (1000 * MILLISECOND), nanoseconds % (1000 * MILLISECOND)};
    return time;
}

static inline pthread_t start(void *(*body)(void *), long argument)
{
    pthread_t thread;
    CHECK(pthread_create(&thread, NULL, body, (void *)argument) == 0);
    return thread;
}

static inline long join(pthread_t thread)
{
    void *result;
    CHECK(pthread_join(thread, &result) == 0);
    return (long)result;
}

static inline void handle(int signal, void (*handler)(int, siginfo_t *, void *), int flags)
{
    struct sigaction action;
    memset(&action, 0, sizeof action);
    action.sa_sigaction = handler;
    action.sa_flags = SA_SIGINFO | flags;
    CHECK(sigaction(signal, &action, NULL) == 0);
}

int main(int argc, char **argv)
{
    CHECK(argc > 1 && wanted != NULL);
    arguments = argv + 2;
    wanted();
    puts("passed");
    return 0;
}
