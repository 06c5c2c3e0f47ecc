//! Programs that we did not write, against the daemon on this machine.

mod fio;
mod full_file_system;
mod sharing;
mod tools;
