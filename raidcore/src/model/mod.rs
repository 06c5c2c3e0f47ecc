//! Analytic models of disks, buses and arrays, as pure functions.
