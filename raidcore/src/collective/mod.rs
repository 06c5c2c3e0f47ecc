//! Disk-directed I/O.
#![allow(dead_code, unused_imports)]

mod buffers;

pub(crate) use buffers::double_buffered;
