/* Twenty instructions, each run once, with one reference of each kind. */
        .section .rodata
        .align  8
constant: .xword 7
        .data
        .align  64
variable: .skip 64

        .text
        .global _start
_start: sethi   %hi(constant), %l0
        ldx     [%l0 + %lo(constant)], %l1
        sethi   %hi(variable), %l2
        or      %l2, %lo(variable), %l2
        stb     %l1, [%l2 + 1]
        ldstub  [%l2 + 2], %l3
        prefetch [%l2], 0
        sth     %l1, [%sp + 2047 + 128]
        ba,a    1f
         stx    %l1, [%l2]              /* annulled */
1:      ba      2f
         lduw   [%l2 + 4], %l3          /* in a delay slot */
2:      clr     %o0
        mov     17, %g1                 /* brk(0) */
        ta      0x6d
        mov     %l2, %o1
        clr     %o0
        nop
        nop
        mov     188, %g1                /* exit_group(0) */
        ta      0x6d
