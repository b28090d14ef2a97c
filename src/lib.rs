//! A parallel full-system simulator of UltraSPARC III multiprocessors.
