/* Prints $WORD and its arguments, then repeats and obeys each line of its input. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/reboot.h>
#include <time.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    printf("%s", getenv("WORD") ?: "no word");
    for (int n = 1; n < argc; n++)
        printf(" [%s]", argv[n]);
    puts("\nready");
    char line[256];
    while (fgets(line, sizeof line, stdin)) {
        printf("heard %s", line);
        if (strcmp(line, "sleep\n") == 0)
            sleep(60);
        if (strcmp(line, "time\n") == 0)
            printf("time %ld\n", (long)time(NULL));
        if (strcmp(line, "quit\n") == 0)
            return 3;
        if (strcmp(line, "off\n") == 0)
            reboot(RB_POWER_OFF);
    }
    return 0;
}
