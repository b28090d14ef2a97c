//! Kernels of a few instructions, for what Linux never does.

use crate::boot_kernel;
use crate::common::{Guest, Twinplane};

/// Boots these instructions, behind a kernel's header. `expect` ends the run unless a register has
/// a value, and going on past the last instruction powers off.
fn boot_code(code: &str) -> Twinplane {
    let source = format!(
        r#"
        .register %g2, #scratch
        .register %g6, #scratch
        .register %g7, #scratch
        .macro expect register, value
        setx \value, %g7, %g6
        cmp \register, %g6
        tne %xcc, 1
        .endm
        .globl _start
_start: ba 1f
        mov %o4, %l7
        .ascii "HdrS"
        .skip 52
1:      {code}
        set off, %o0
        call %l7
        nop
        .align 8
off:    .xword name, 0, 0
name:   .asciz "SUNW,power-off"
        "#
    );
    let flags = ["-Wl,-Ttext=0x400000", "-Wl,--build-id=none"];
    let kernel = Guest::from_text("kernel.S", source).bare().flags(flags).build();
    boot_kernel(&kernel, "--cpus 2 --max-cycles 1000000")
}

#[test]
fn a_trap_at_the_deepest_level_is_red_state() {
    boot_code("wrpr 4, %tl; illtrap 0").exit(125).says(&["RED state", "trap 0x10"]);
}

#[test]
fn a_trap_before_the_kernel_has_a_table_is_reported() {
    boot_code("ldx [%g0], %g1").exit(125).says(&["trap 0x68 at PC 0x400040"]);
    boot_code("expect %g0, 1").exit(125).says(&["trap 0x101"]);
}

#[test]
fn a_call_with_a_wild_pointer_faults_in_the_guest() {
    boot_code("call %l7; mov -8, %o0").exit(125).says(&["trap 0x68"]);
}

#[test]
fn a_processor_that_holds_a_vector_refuses_the_next() {
    // The dispatches are to the processor itself: the first in slot 0, the second in slot 3.
    let code = "wr %g0, 0x77, %asi
        mov 5, %g1; stxa %g1, [%g0 + 0x50] %asi; stxa %g0, [%g0 + 0x70] %asi
        mov 6, %g1; stxa %g1, [%g0 + 0x50] %asi; set 0x3000070, %g2; stxa %g0, [%g2] 0x77
        ldxa [%g0] 0x48, %g1; expect %g1, 0x80
        ldxa [%g0] 0x49, %g1; expect %g1, 0x20
        mov 0x50, %g2; ldxa [%g2] 0x7f, %g1; expect %g1, 5
        wr %g0, 0, %softint; rd %softint, %g1; expect %g1, 0";
    boot_code(&format!("{code}; stxa %g0, [%g0] 0x49; wrpr 6, %pstate")).succeed();
    boot_code(&format!("{code}; wrpr 6, %pstate")).exit(125).says(&["trap 0x60"]);
}

#[test]
fn a_bus_error_sets_the_fault_registers() {
    let code = "set table, %g1; wrpr %g1, %tba
        setx 0x12300000040, %g1, %g2; ldxa [%g2] 0x15, %g1
        .align 32768
table:  .skip 0x32 * 32
        wrpr 0, %tl; set 0xf0000000, %g1; wrpr %g1, %tba
        ldxa [%g0] 0x4d, %g1; expect %g1, 0x12300000040
        ldxa [%g0] 0x4c, %g1; expect %g1, 0x10020000000000
        stxa %g1, [%g0] 0x4c; ldxa [%g0] 0x4c, %g1; expect %g1, 0";
    // The table's page must be in the I-TLB before the firmware's handler is given up.
    let warm = "set 2f, %g1; ba 4f; nop; 2:";
    let far = "ba 5f; nop; 4: jmp %g1; nop; 5:";
    boot_code(&format!("{warm} {code}; {far}")).succeed();
}
