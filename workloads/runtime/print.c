/* Formatted output, one write a call. */
#include <stdarg.h>

#include "rt.h"

#include "linux.h"

struct output {
    long file, length;
    char bytes[256];
};

static void flush(struct output *out)
{
    for (long done = 0; done < out->length;) {
        long rest = out->length - done;
        long written = linux_call(SYS_WRITE, out->file, (long)&out->bytes[done], rest, 0, 0, 0);
        if (written > 0)
            done += written;
        else if (written != -EINTR)
            break;
    }
    out->length = 0;
}

static void put(struct output *out, char byte)
{
    if (out->length == RT_COUNT(out->bytes))
        flush(out);
    out->bytes[out->length++] = byte;
}

static void put_text(struct output *out, const char *text)
{
    while (*text)
        put(out, *text++);
}

static void put_digits(struct output *out, uint64_t number, uint64_t base, long least_digits)
{
    char digits[64];
    long count = 0;
    for (; number || count < least_digits; number /= base)
        digits[count++] = "0123456789abcdef"[number % base];
    while (count)
        put(out, digits[--count]);
}

static void put_scientific(struct output *out, double x, long decimals)
{
    if (x < 0)
        put(out, '-');
    x = rt_abs(x);
    if (!__builtin_isfinite(x)) {
        put_text(out, x > 0 ? "inf" : "nan");
        return;
    }
    long exponent = 0, one = 1;
    for (; x >= 10; x /= 10)
        exponent++;
    for (; x < 1 && x != 0; x *= 10)
        exponent--;
    for (long i = 0; i < decimals; i++)
        one *= 10;
    long rounded = (long)(x * one + 0.5);
    if (rounded >= 10 * one) {
        rounded /= 10;
        exponent++;
    }
    put_digits(out, rounded / one, 10, 1);
    put(out, '.');
    put_digits(out, rounded % one, 10, decimals);
    put_text(out, exponent < 0 ? "e-" : "e+");
    put_digits(out, exponent < 0 ? -exponent : exponent, 10, 2);
}

static void print(long file, const char *format, va_list arguments)
{
    struct output out;
    out.file = file;
    out.length = 0;
    for (; *format; format++) {
        if (*format != '%') {
            put(&out, *format);
        } else if (*++format == 's') {
            put_text(&out, va_arg(arguments, const char *));
        } else if (*format == '.') {
            long decimals = 0;
            while (*++format != 'e')
                decimals = decimals * 10 + *format - '0';
            put_scientific(&out, va_arg(arguments, double), decimals);
        } else if (*++format == 'x') {
            put_digits(&out, va_arg(arguments, uint64_t), 16, 1);
        } else {
            long number = va_arg(arguments, long);
            if (number < 0)
                put(&out, '-');
            put_digits(&out, number < 0 ? -(uint64_t)number : (uint64_t)number, 10, 1);
        }
    }
    flush(&out);
}

void rt_print(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print(STDOUT, format, arguments);
    va_end(arguments);
}

void rt_fail(int status, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print(STDERR, format, arguments);
    va_end(arguments);
    rt_exit(status);
}

int rt_verdict(bool correct)
{
    rt_print("Verification: %s\n", correct ? "SUCCESSFUL" : "UNSUCCESSFUL");
    return correct ? 0 : RT_EXIT_WRONG_RESULT;
}
