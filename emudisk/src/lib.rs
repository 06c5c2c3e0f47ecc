//! SCSI disks, buses and host adapters as a discrete-event simulation, with faults.

pub mod faults;
pub mod real_time;
pub mod rig;
pub mod store;
pub mod timing;
pub mod virtual_time;
