//! Experiments that run `raidcore` on `emudisk` in virtual time.

pub mod advice;
pub mod bus;
pub mod closed_loop;
pub mod collective;
pub mod crash;
pub mod plot;
pub mod profile;
pub mod replay;
pub mod trace;
pub mod validation;
