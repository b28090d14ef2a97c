! The head of the generated file. The test appends a line "begin; CODE; end" for each snippet.

	.irp n, 2, 3, 6, 7
	.register %g\n, #scratch
	.endr

.macro	begin
	.section .rodata
	.xword	99f
	.text
99:
.endm

.macro	end
	ba,a	finish
	 nop
.endm

	.section .note.GNU-stack, "", @progbits

	.section .rodata
	.globl	script, snippets
	.balign	8
script:	.incbin	"script"
snippets:
	.text
