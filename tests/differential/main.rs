//! Every family of instructions, on seeded operands and corner values, against `qemu-sparc64`.
//!
//! A test is a suite of assembly snippets, each with the states to run it on. One guest program
//! runs them all and prints what changed, under QEMU and under twinplane on each backplane.
//! QEMU 7.2 is an oracle, not the specification: where it departs from the SPARC V9 or UltraSPARC
//! III manual, the snippet is amended with the manual's answer, and what it cannot run at all is
//! in `manual`.

#[path = "../common/mod.rs"]
mod common;
mod control;
mod float;
mod integer;
mod manual;
mod memory;
mod random;
mod sequences;
mod state;
mod suite;
mod vis;
