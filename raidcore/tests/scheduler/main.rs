//! The scheduler and collective I/O, in virtual time.

mod bench;
mod collective;
mod contract;
mod fairness;
mod prefetching;
mod sharing;
