/* Runs snippets of code on given states, and writes out what each run changed.
 *
 * The test generates `snippets`, a table of addresses, and `script`. The script is a whole state,
 * and then for each case a snippet's number and a list of changes to that state. The output is one
 * list of changes for each case. A list is pairs of a word's number and its value, and then END. */

#include "state.h"

typedef unsigned long word;

#define END (~0ul)
#define PAGE 0x2000
/* A page open to any access, which ends in the state's memory; a read-only page; then nothing. */
#define ARENA 0x20000000ul

enum { EXIT = 1, WRITE = 4, MMAP = 71, RT_SIGACTION = 102 };
enum { READABLE = 1, ANY_ACCESS = 7, PRIVATE_FIXED_ANONYMOUS = 0x32, SA_SIGINFO = 0x200 };
enum { SIGILL = 4, SIGSEGV = 11, SIGKILL = 9 };

/* What Linux hands a handler: the siginfo, and behind it the interrupted registers. */
struct signal_frame {
    int number, error, code;
    word address, rest_of_siginfo[13];
    word registers[16], tstate, pc, npc;
};

extern const word snippets[], script[];
long system_call(word a, word b, word c, word d, word e, word number);
void signal_return(void), finish(void), run_snippet(word code);

word before[WORDS], after[WORDS];
static word *memory, snippet, output[8192], *next = output;

static long check(long result)
{
    if (result < 0)
        system_call(-result, 0, 0, 0, 0, EXIT);
    return result;
}

static void flush(void)
{
    for (word from = (word)output; from < (word)next;)
        from += check(system_call(1, from, (word)next - from, 0, 0, WRITE));
    next = output;
}

/* Records the signal and ends the snippet. Addresses in it are given from its start. */
static void handler(int number, struct signal_frame *frame)
{
    /* A fault in the runner itself, or a second one, would otherwise repeat for ever. */
    if (frame->pc < snippets[0] || after[SIGNAL])
        system_call(128 + number, 0, 0, 0, 0, EXIT);
    after[SIGNAL] = number;
    after[SIGNAL_CODE] = frame->code;
    after[SIGNAL_ADDRESS] = frame->address - (frame->address == frame->pc ? snippet : 0);
    after[SIGNAL_PC] = frame->pc - snippet;
    frame->pc = (word)finish;
    frame->npc = frame->pc + 4;
}

static void prepare(void)
{
    word action[4] = {(word)handler, SA_SIGINFO};
    for (int number = SIGILL; number <= SIGSEGV; number++)
        if (number != SIGKILL)
            check(system_call(number, (word)action, 0, (word)signal_return - 8, 8, RT_SIGACTION));
    check(system_call(ARENA, PAGE, ANY_ACCESS, PRIVATE_FIXED_ANONYMOUS, -1, MMAP));
    word end = check(system_call(ARENA + PAGE, PAGE, READABLE, PRIVATE_FIXED_ANONYMOUS, -1, MMAP));
    memory = (word *)end - MEMORY_WORDS;
}

static void run_case(void)
{
    for (int i = 0; i < MEMORY_WORDS; i++)
        memory[i] = before[MEMORY + i];
    for (int i = SIGNAL; i <= SIGNAL_PC; i++)
        after[i] = 0;
    run_snippet(snippet);
    for (int i = 0; i < MEMORY_WORDS; i++)
        after[MEMORY + i] = memory[i];

    if (next + 2 * WORDS + 1 > output + sizeof output / sizeof *output)
        flush();
    word *out = next;
    for (int i = 0; i < WORDS; i++)
        if (after[i] != before[i]) {
            *out++ = i;
            *out++ = after[i];
        }
    *out++ = END;
    next = out;
}

int main(void)
{
    prepare();
    for (int i = 0; i < WORDS; i++)
        before[i] = script[i];
    for (const word *at = script + WORDS; *at != END; at++) {
        snippet = snippets[*at++];
        const word *changes = at;
        for (; *at != END; at += 2)
            before[at[0]] = at[1];
        run_case();
        for (; changes < at; changes += 2)
            before[changes[0]] = script[changes[0]];
    }
    flush();
    return system_call(0, 0, 0, 0, 0, EXIT);
}
