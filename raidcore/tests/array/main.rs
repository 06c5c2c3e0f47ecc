//! The array through its public interface, on faulty disks in virtual time.

mod assembly;
mod compatibility;
mod failing_members;
mod forged_metadata;
mod forgery;
mod full_and_crashed;
mod healing;
mod lab;
mod out_of_space;
mod random_io;
mod rebuild;
mod write_methods;
