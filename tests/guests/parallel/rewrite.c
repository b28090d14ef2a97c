/* rewrite PART THREADS: changes its own code, and checks that the new code is what runs. */
#include "team.h"

#include <sys/mman.h>
#include <unistd.h>

enum { ROUNDS = 20, ANY = PROT_READ | PROT_WRITE | PROT_EXEC };
#define RETL 0x81c3e008
#define NOP 0x01000000
#define ANSWER(n) (0x90102000 | (n)) /* mov n, %o0 */
#define STORE_WORD 0xd4224000        /* st %o2, [%o1] */
#define FLUSH 0x81da4000             /* flush %o1 */

typedef volatile uint32_t word;
static word *volatile code;

static word *map(word *where, int protection)
{
    int flags = MAP_PRIVATE | MAP_ANONYMOUS | (where ? MAP_FIXED : 0);
    word *page = mmap((void *)where, PAGE, protection, flags, -1, 0);
    CHECK(page != MAP_FAILED);
    return page;
}

static void flush(word *at)
{
    __asm__ volatile("flush %0" : : "r"(at) : "memory");
}

static void write_function(word *at, long answer)
{
    at[1] = ANSWER(answer), at[0] = RETL;
    flush(at);
}

/* Calls it often enough for its blocks to be decoded and linked. */
static void expect(word *function, long answer)
{
    for (long call = 0; call < 4; call++)
        CHECK(((long (*)(void))function)() == answer);
}

/* In each round one thread makes a change, and then every thread calls the code. */
static void in_turns(long id, void (*change)(long round))
{
    if (id == 0)
        code = map(NULL, ANY);
    for (long round = 1; round <= ROUNDS; round++) {
        meet();
        if (round % threads == id)
            change(round);
        meet();
        expect(code, round);
    }
}

static void by_store(long round)
{
    write_function(code, round);
}

static void by_protection(long round)
{
    CHECK(mprotect((void *)code, PAGE, PROT_READ | PROT_WRITE) == 0);
    write_function(code, round);
    CHECK(mprotect((void *)code, PAGE, PROT_READ | PROT_EXEC) == 0);
}

static void by_mapping(long round)
{
    word *fresh = map(round % 2 ? NULL : code, ANY);
    write_function(fresh, round);
    if (fresh != code)
        CHECK(mremap((void *)fresh, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_FIXED, code) == code);
}

static void by_reading(long round)
{
    const uint32_t text[] = {RETL, ANSWER(round)};
    int ends[2];
    CHECK(pipe(ends) == 0 && write(ends[1], text, sizeof text) == sizeof text);
    CHECK(read(ends[0], (void *)code, sizeof text) == sizeof text);
    close(ends[0]), close(ends[1]);
    flush(code);
}

static void stored(long id) { in_turns(id, by_store); }
static void protected(long id) { in_turns(id, by_protection); }
static void remapped(long id) { in_turns(id, by_mapping); }
static void was_read(long id) { in_turns(id, by_reading); }

/* The code rewrites the instruction right after its own flush. */
static void ahead(long id)
{
    const uint32_t text[] = {STORE_WORD, FLUSH, ANSWER(0), RETL, NOP};
    word *own = map(NULL, ANY);
    for (long at = 0; at < COUNT(text); at++)
        own[at] = text[at], flush(own + at);
    for (long round = 1; round <= ROUNDS; round++)
        CHECK(((long (*)(long, word *, long))own)(0, own + 2, ANSWER(round)) == round);
}

/* Thread 0 patches code while the others run it, until they see the last version. */
static void patch_live(long id, int flushes)
{
    static volatile long published ALONE;
    if (id == 0)
        write_function(code = map(NULL, ANY), 0);
    meet();
    long seen = 0, calls = 0;
    for (; seen < ROUNDS; calls++) {
        if (id == 0 && calls % 64 == 0) {
            code[1] = ANSWER(seen + 1);
            if (flushes)
                flush(code);
            published = seen + 1;
        }
        long least = published, answer = ((long (*)(void))code)();
        CHECK(!flushes || (answer >= least && answer >= seen));
        seen = answer;
    }
    printf("%ld made %ld calls\n", id, calls);
}

static void live(long id) { patch_live(id, 1); }
static void unflushed(long id) { patch_live(id, 0); }

int main(int argc, char **argv)
{
    const struct part parts[] = {
        {"stored", stored}, {"protected", protected}, {"remapped", remapped}, {"read", was_read},
        {"ahead", ahead},   {"live", live},           {"unflushed", unflushed}};
    run_part(argv, parts, COUNT(parts));
}
