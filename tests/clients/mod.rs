//! Programs that we did not write, against the daemon on this machine.

mod fio;
mod full_file_system;
mod memory;
mod reconnecting;
mod sharing;
mod tools;
