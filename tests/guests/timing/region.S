/* Four loops of 1000, 2000, 4000 and 8000 rounds of three instructions, so that a count of
 * instructions says which of them lay in the region. */
	.macro	spin rounds
	set	\rounds, %o0
1:	deccc	%o0
	bne	1b
	 nop
	.endm
	.macro	function name
	.type	\name, @function
\name:	retl
	 nop
	.size	\name, . - \name
	.endm

	.global	_start
_start:	call	first
	 nop
	spin	1000
	call	first
	 nop
#ifdef MARKERS
	sethi	0x3f0001, %g0
#endif
	spin	2000
#ifdef MARKERS
	sethi	0x3f0002, %g0
#endif
	call	last
	 nop
	spin	4000
	call	last
	 nop
	spin	8000
	mov	188, %g1		/* exit_group */
	ta	0x6d

	function first
	function last
	.section .note.GNU-stack, "", @progbits
