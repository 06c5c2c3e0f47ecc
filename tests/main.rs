//! The built binary against real clients.

mod advice;
mod architecture;
mod cli;
mod clients;
mod crashtest;
mod emulation;
mod guest;
mod harness;
mod management;
mod manual;
mod monitoring;
mod nbd;
mod packaging;
mod recovery;
mod scheduling;
mod torture;
