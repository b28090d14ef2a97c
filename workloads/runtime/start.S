/* Where the process and its threads start and end. */
#include "linux.h"

#define STACK_BIAS 2047
#define WINDOW_SIZE 128
#define FRAME_SIZE 176

#define FUNCTION(name) .global name; .type name, @function; name:
#define END(name) .size name, . - name

	.file	"start.S"
	.register %g2, #scratch
	.register %g3, #scratch
	.text
	.align	4

/* Linux leaves argc, and then argv, above the first register window. */
FUNCTION(_start)
	clr	%fp
	ldx	[%sp + STACK_BIAS + WINDOW_SIZE], %o0
	add	%sp, STACK_BIAS + WINDOW_SIZE + 8, %o1
	call	main
	 sub	%sp, FRAME_SIZE, %sp
	call	rt_exit
	 nop
END(_start)

FUNCTION(rt_exit)
	mov	SYS_EXIT_GROUP, %g1
	ta	0x6d
	illtrap	0
END(rt_exit)

/* Linux copies the caller's frame to the new stack, so this function needs one of its own.
 * Both threads return from the trap, the new one with %o1 set. */
FUNCTION(rt_clone)
	save	%sp, -FRAME_SIZE, %sp
	mov	%i0, %o0
	sub	%i1, STACK_BIAS + FRAME_SIZE, %o1
	clr	%o2
	clr	%o3
	mov	%i4, %o4
	mov	%i2, %g2
	mov	%i3, %g3
	mov	SYS_CLONE, %g1
	ta	0x6d
	bcs,a,pn %xcc, 1f
	 neg	%o0
	brnz,pn	%o1, rt_thread_start
	 nop
1:	ret
	 restore %o0, 0, %o0
END(rt_clone)

FUNCTION(rt_thread_start)
	clr	%fp
	call	%g2
	 mov	%g3, %o0
	clr	%o0
	mov	SYS_EXIT, %g1
	ta	0x6d
	illtrap	0
END(rt_thread_start)

	.section .note.GNU-stack, "", @progbits
