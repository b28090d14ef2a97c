/* Threads that share a mutex and unmap memory under one another, then a fork and an exec. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#define THREADS 4
#define ROUNDS 1000

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static long count;

static void *work(void *unused)
{
    for (int round = 0; round < ROUNDS; round++) {
        pthread_mutex_lock(&lock);
        count++;
        pthread_mutex_unlock(&lock);
        if (round % 50 == 0) {
            /* A translation that outlived its shootdown would show another thread's mark. */
            volatile char *page =
                mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
            if (page == MAP_FAILED || (*page)++ != 0)
                abort();
            munmap((void *)page, 1);
        }
    }
    return unused;
}

int main(int argc, char **argv)
{
    if (argc > 1)
        return atoi(argv[1]);
    pthread_t threads[THREADS];
    for (int n = 0; n < THREADS; n++)
        pthread_create(&threads[n], NULL, work, NULL);
    for (int n = 0; n < THREADS; n++)
        pthread_join(threads[n], NULL);
    if (fork() == 0) {
        count = 0;
        execl("/proc/self/exe", argv[0], "7", NULL);
        abort();
    }
    int status;
    wait(&status);
    printf("count %ld, child %d\n", count, WEXITSTATUS(status));
    return 0;
}
