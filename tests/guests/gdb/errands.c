/* Uses the kernel in every way that a replay must repeat without it: input, output, a file,
   mappings that come and go, a signal and a sleep. With an argument, it rewrites a table so many
   times instead. */
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { ROUNDS = 3, MAPPING = 1 << 16, TABLE = 1 << 19, STRIDE = 64 };

char letter = '-', *mapping;
long round_number, signals, table[TABLE];

void count_signal(int number) { signals++; }
void mapped(void) {}
void done(void) {}

void errand(int log) {
    if (read(0, &letter, 1) != 1 || write(1, &letter, 1) != 1 || write(log, &letter, 1) != 1)
        exit(1);
    mapping = mmap(0, MAPPING, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (mapping[MAPPING / 2])
        exit(2);
    memset(mapping, letter, MAPPING);
    mapped();
    munmap(mapping, MAPPING);
    raise(SIGUSR1);
    usleep(100);
}

int main(int count, char **arguments) {
    if (count > 1) {
        for (long rounds = atol(arguments[1]); round_number < rounds; round_number++)
            for (long n = 0; n < TABLE; n += STRIDE)
                table[n] = round_number;
    } else {
        int log = open("log", O_WRONLY | O_CREAT | O_APPEND, 0600);
        signal(SIGUSR1, count_signal);
        for (; round_number < ROUNDS; round_number++)
            errand(log);
    }
    done();
    return 0;
}
