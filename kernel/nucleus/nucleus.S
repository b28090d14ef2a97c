/* The trap table under every program that `twinplane run` starts.
 *
 * It handles the traps whose memory traffic matters to timing: register windows, and TLB misses
 * that hit in a TSB. Every other entry calls the host, which reads the trap's type and returns
 * from it. A fault inside a handler here comes at trap level 2 and goes the same way. */

#define ASI_AS_IF_USER 0x10
#define ASI_NUCLEUS_QUAD 0x24
/* Each half of the MMU has its ASIs at these offsets from its first. */
#define IMMU 0x50
#define DMMU 0x58
#define TAG_TARGET 0
#define TSB_POINTER 1
#define DATA_IN 4

#define STACK_BIAS 2047
#define FPRS_FEF 4
/* impdep2, with the code of a trap. */
#define HOST_CALL 0x81b80000

        .register %g2, #scratch
        .register %g3, #scratch
        .text
table:

/* Fills the table with host calls, up to the entry of a trap type. */
.macro  entry type, level=0
        .fill   ((\level * 512 + \type) * 32 - (. - table)) / 4, 4, HOST_CALL
.endm

.macro  refill mmu
        ldxa    [%g0] (\mmu + TSB_POINTER), %g1
        ldxa    [%g0] (\mmu + TAG_TARGET), %g2
        ldda    [%g1] ASI_NUCLEUS_QUAD, %g4
        cmp     %g4, %g2
        bne,pn  %xcc, .+16
         nop
        stxa    %g5, [%g0] (\mmu + DATA_IN)
        retry
        .word   HOST_CALL
.endm

        entry   0x20                    /* fp_disabled */
        wr      %g0, FPRS_FEF, %fprs
        retry

        entry   0x24                    /* clean_window */
        rdpr    %cleanwin, %l0
        inc     %l0
        wrpr    %l0, 0, %cleanwin
        .irp    register, l0,l1,l2,l3,l4,l5,l6,l7,o0,o1,o2,o3,o4,o5,o6,o7
        clr     %\register
        .endr
        retry

        entry   0x64                    /* fast_instruction_access_MMU_miss */
        refill  IMMU
        entry   0x68                    /* fast_data_access_MMU_miss */
        refill  DMMU

        entry   0x80                    /* spill_0_normal */
        wr      %g0, ASI_AS_IF_USER, %asi
        .set    offset, STACK_BIAS
        .irp    register, l0,l1,l2,l3,l4,l5,l6,l7,i0,i1,i2,i3,i4,i5,i6,i7
        stxa    %\register, [%sp + offset] %asi
        .set    offset, offset + 8
        .endr
        saved
        retry

        entry   0xc0                    /* fill_0_normal */
        wr      %g0, ASI_AS_IF_USER, %asi
        .set    offset, STACK_BIAS
        .irp    register, l0,l1,l2,l3,l4,l5,l6,l7,i0,i1,i2,i3,i4,i5,i6,i7
        ldxa    [%sp + offset] %asi, %\register
        .set    offset, offset + 8
        .endr
        restored
        retry

        entry   0x68, 1                 /* a spill or fill missed in the D-TLB */
        refill  DMMU
        entry   0, 2
