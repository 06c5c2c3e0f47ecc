//! The array through its public interface, on faulty disks in virtual time.

mod assembly;
mod commit_log;
mod compatibility;
mod doubt;
mod failing_members;
mod forged_metadata;
mod forgery;
mod freshness;
mod full_and_crashed;
mod healing;
mod hints;
mod lab;
mod out_of_space;
mod quirks;
mod random_io;
mod rebuild;
mod records;
mod reshape;
mod salvage;
mod scrubbing;
mod streams;
mod suspension;
mod variants;
mod write_methods;
