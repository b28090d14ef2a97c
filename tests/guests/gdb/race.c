/* Two threads each check the balance and then withdraw, with no lock: both can pass the check. */
#include <pthread.h>
#include <stdio.h>

enum { AMOUNT = 70, THREADS = 2, PAPERWORK = 20000 };

long balance = 100;
pthread_barrier_t barrier;

void *withdraw(void *customer) {
    pthread_barrier_wait(&barrier);
    if (balance >= AMOUNT) {
        for (volatile long form = 0; form < PAPERWORK * (long)customer; form++)
            ;
        balance -= AMOUNT;
    }
    return NULL;
}

void report(void) { printf("balance %ld\n", balance); }

int main(void) {
    pthread_t threads[THREADS];
    pthread_barrier_init(&barrier, NULL, THREADS);
    for (long n = 0; n < THREADS; n++)
        pthread_create(&threads[n], NULL, withdraw, (void *)(n + 1));
    for (int n = 0; n < THREADS; n++)
        pthread_join(threads[n], NULL);
    report();
    return 0;
}
