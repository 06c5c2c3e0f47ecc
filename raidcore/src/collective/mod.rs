//! Disk-directed I/O.
