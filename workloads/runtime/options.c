/* The command line that all built-in programs share. */
#include "rt.h"

#include "linux.h"

/* Linux refuses a mask that is too small for the CPUs it could have. */
#define AFFINITY_WORDS 64
#define UNSET (-1)

long rt_threads;
bool rt_short;

static const struct rt_option threads_option = {
    "threads", "threads to run", &rt_threads, 0, 0, 1, RT_MAX_THREADS,
};

static long usable_cpus(void)
{
    static uint64_t mask[AFFINITY_WORDS];
    long bytes = linux_call(SYS_SCHED_GETAFFINITY, 0, sizeof mask, (long)mask, 0, 0, 0);
    if (linux_failed(bytes))
        rt_fail(RT_EXIT_NO_RESOURCES, "cannot count the CPUs; give --threads\n");
    long cpus = 0;
    for (long word = 0; word < AFFINITY_WORDS; word++)
        for (uint64_t bits = mask[word]; bits; bits &= bits - 1)
            cpus++;
    return cpus < RT_MAX_THREADS ? cpus : RT_MAX_THREADS;
}

/* What follows `--name` in `argument`: nothing, or `=VALUE`. Null for any other argument. */
static const char *after_flag(const char *argument, const char *name)
{
    if (*argument++ != '-' || *argument++ != '-')
        return NULL;
    while (*name)
        if (*argument++ != *name++)
            return NULL;
    return *argument == '\0' || *argument == '=' ? argument : NULL;
}

static bool is_switch(const char *argument, const char *name)
{
    const char *rest = after_flag(argument, name);
    return rest && !*rest;
}

static void set(const char *program, const struct rt_option *option, const char *text)
{
    const char *next = text;
    long number = 0;
    while (*next >= '0' && *next <= '9' && number <= option->most)
        number = number * 10 + *next++ - '0';
    if (*next || next == text || number < option->least || number > option->most)
        rt_fail(RT_EXIT_USAGE, "%s: --%s takes a whole number from %ld to %ld, not '%s'\n",
                program, option->name, option->least, option->most, text);
    *option->value = number;
}

static _Noreturn void help(const char *program, const struct rt_option *options, long count)
{
    rt_print("usage: %s [OPTION]...\n", program);
    for (long i = 0; i < count; i++)
        rt_print("  --%s N: %s (default %ld)\n", options[i].name, options[i].help,
                 options[i].usual);
    rt_print("  --threads N: threads to run (default one a CPU)\n"
             "  --short: a small problem, for tests\n");
    if (count)
        rt_print("Numbers alone set the options in the order above, up to --%s.\n",
                 options[count - 1].name);
    rt_exit(0);
}

void rt_parse(const char *program, char **argv, const struct rt_option *options, long count)
{
    for (long i = 0; i < count; i++)
        *options[i].value = UNSET;
    long position = 0;
    if (*argv)
        argv++;
    while (*argv) {
        const char *argument = *argv++, *rest = NULL;
        const struct rt_option *option = NULL;
        for (long i = 0; i <= count && !rest; i++) {
            option = i < count ? &options[i] : &threads_option;
            rest = after_flag(argument, option->name);
        }
        if (rest)
            set(program, option, *rest ? rest + 1 : *argv ? *argv++ : "");
        else if (is_switch(argument, "short"))
            rt_short = true;
        else if (is_switch(argument, "help"))
            help(program, options, count);
        else if (*argument != '-' && position < count)
            set(program, &options[position++], argument);
        else
            rt_fail(RT_EXIT_USAGE, "%s: unexpected argument '%s'; see --help\n", program, argument);
    }
    for (long i = 0; i < count; i++)
        if (*options[i].value == UNSET)
            *options[i].value = rt_short ? options[i].shortened : options[i].usual;
    if (!rt_threads)
        rt_threads = usable_cpus();
}
