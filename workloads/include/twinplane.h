/* Marks a program's region of interest for twinplane. For C and C++.
 *
 *     twinplane_roi_begin();
 *     solve();
 *     twinplane_roi_end();
 *
 * Call each from one thread; the region covers every CPU. Each marker is one
 * instruction that writes %g0, so the program runs unchanged on real hardware
 * and under QEMU. For other architectures the markers are empty. The compiler
 * moves no memory access across them.
 *
 * SPDX-License-Identifier: MIT OR Apache-2.0
 */
#ifndef TWINPLANE_H
#define TWINPLANE_H

#ifdef __sparc__
#define TWINPLANE_MARKER(code) __asm__ __volatile__("sethi " #code ", %%g0" : : : "memory")
#else
#define TWINPLANE_MARKER(code) __asm__ __volatile__("" : : : "memory")
#endif

/* Starts the region of interest. */
static __inline__ __attribute__((__always_inline__)) void twinplane_roi_begin(void)
{
    TWINPLANE_MARKER(0x3f0001);
}

/* Ends the region of interest. */
static __inline__ __attribute__((__always_inline__)) void twinplane_roi_end(void)
{
    TWINPLANE_MARKER(0x3f0002);
}

#undef TWINPLANE_MARKER

#endif
