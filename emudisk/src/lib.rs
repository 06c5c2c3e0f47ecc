//! Hard and solid-state drives, buses and host adapters as a discrete-event simulation, with faults.
//!
//! A [`rig::Rig`] describes the hardware. A [`timing::Emulator`] makes any [`raidcore::Disk`] as slow
//! as one of its drives, in [`virtual_time`] or in [`real_time`]. The bytes stay with the disk
//! underneath, which may be one from [`store`], wrapped in [`faults`].
//!
//! This example times a read that needs a seek, and the next, which read-ahead has fetched.
//!
//! ```
//! use std::sync::Arc;
//!
//! use emudisk::rig::Rig;
//! use emudisk::store::NullDisk;
//! use emudisk::timing::Emulator;
//! use emudisk::virtual_time::Simulation;
//!
//! let simulation = Simulation::new();
//! let runtime = simulation.runtime();
//! let emulator = Emulator::new(&Rig::load("cheetah-ultra1")?, runtime.clone());
//! let disk = emulator.attach(Arc::new(NullDisk::new("a", 4 << 30)));
//!
//! simulation.block_on(disk.read(2 << 30, 4096))?;
//! let with_seek = runtime.now();
//! simulation.block_on(disk.read((2 << 30) + 4096, 4096))?;
//! let from_cache = runtime.now() - with_seek;
//! assert!(from_cache < with_seek / 4);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod faults;
pub mod real_time;
pub mod rig;
pub mod store;
pub mod timing;
pub mod virtual_time;
