//! The `raidd` binary.

fn main() {}
