/* Entry, system calls, and the switch into and out of a snippet under test. */

#include "state.h"

#define BIAS 2047
#define FRAME 208
#define STACK_BYTES 0x20000
#define AT(word) (8 * (word))
/* A snippet may change every register but %sp and %fp, so the way out is kept on the stack. */
#define KEPT_RETURN (BIAS + 176)
#define KEPT_G1 (BIAS + 184)
#define KEPT_O7 (BIAS + 192)
#define KEPT_CODE (BIAS + 200)

	.irp n, 2, 3, 6, 7
	.register %g\n, #scratch
	.endr

/* Loads or stores the registers, all but %g1, with the state at %g1. */
.macro	move load, kind, register, word
	.if \load
	ld\kind	[%g1 + AT(\word)], \register
	.else
	st\kind	\register, [%g1 + AT(\word)]
	.endif
.endm
.macro	move_all load
	.irp n, 2,3,4,5,6,7,8,9,10,11,12,13,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29,31
	move	\load, x, %r\n, (INTEGERS + \n)
	.endr
	.irp n, 0,2,4,6,8,10,12,14,16,18,20,22,24,26,28,30,32,34,36,38,40,42,44,46,48,50,52,54,56,58,60,62
	move	\load, d, %f\n, (DOUBLES + \n / 2)
	.endr
	move	\load, x, %fsr, FSR
.endm

	.text
	.globl	_start, system_call, signal_return, run_snippet, finish

/* The stack is the program's own, so that its addresses are the same under every simulator. */
_start:
	set	stack + STACK_BYTES - FRAME - BIAS, %sp
	call	main
	 nop

/* long system_call(a, b, c, d, e, number): the result, or a negative error. */
system_call:
	mov	%o5, %g1
	clr	%o5
	ta	0x6d
	bcs,a	%xcc, 1f
	 neg	%o0
1:	retl
	 nop

signal_return:
	mov	101, %g1
	ta	0x6d

/* void run_snippet(code): loads `before`, runs the code, which ends at finish, and fills `after`. */
run_snippet:
	save	%sp, -FRAME, %sp
	stx	%i7, [%sp + KEPT_RETURN]
	stx	%i0, [%sp + KEPT_CODE]
	set	before, %g1
	ldx	[%g1 + AT(INTEGERS + 15)], %g2
	stx	%g2, [%sp + KEPT_O7]
	wr	%g0, 4, %fprs
	ldx	[%g1 + AT(CCR)], %g2
	wr	%g2, 0, %ccr
	ldx	[%g1 + AT(Y)], %g2
	wr	%g2, 0, %y
	ldx	[%g1 + AT(GSR)], %g2
	wr	%g2, 0, %gsr
	ldx	[%g1 + AT(ASI)], %g2
	wr	%g2, 0, %asi
	move_all 1
	ldx	[%sp + KEPT_CODE], %o7
	ldx	[%g1 + AT(INTEGERS + 1)], %g1
	jmp	%o7
	 ldx	[%sp + KEPT_O7], %o7

finish:
	stx	%g1, [%sp + KEPT_G1]
	set	after, %g1
	move_all 0
	ldx	[%sp + KEPT_G1], %g2
	stx	%g2, [%g1 + AT(INTEGERS + 1)]
	rd	%ccr, %g2
	stx	%g2, [%g1 + AT(CCR)]
	rd	%y, %g2
	stx	%g2, [%g1 + AT(Y)]
	rd	%gsr, %g2
	stx	%g2, [%g1 + AT(GSR)]
	rd	%asi, %g2
	stx	%g2, [%g1 + AT(ASI)]
	/* QEMU holds back some exceptions until the next arithmetic, which must not be the next case's. */
	ldx	[%g1 + AT(INTEGERS + 0)], %fsr
	fadds	%f0, %f0, %f0
	ldx	[%sp + KEPT_RETURN], %i7
	ret
	 restore

	.bss
	.balign	64
stack:	.skip	STACK_BYTES

	.section .note.GNU-stack, "", @progbits
