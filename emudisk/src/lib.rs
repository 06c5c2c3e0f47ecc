//! Hard and solid-state drives, buses and host adapters as a discrete-event simulation, with faults.
//!
//! Every disk here is a [`raidcore::Disk`], and they stack: storage at the bottom, then faults, then
//! timing.
//!
//! | to | use |
//! |---|---|
//! | keep the bytes, or throw them away | [`MemoryDisk`], [`NullDisk`], or a disk of your own |
//! | break a disk | [`FaultyDisk`], with a [`Fault`] and perhaps an [`Aim`] |
//! | make a disk as slow as real hardware | [`Emulator`], with a [`Rig`] that describes the hardware |
//! | run in virtual time, which is repeatable and does not wait | [`Simulation`] |
//! | run by the clock | [`real_time`] |
//!
//! The crate's other public items serve the daemon and the experiments. They are as stable as these, and the
//! feature `full-docs` shows them.
//!
//! # Examples
//!
//! This times a read that needs a seek, and the next, which read-ahead has fetched.
//!
//! ```
//! use std::sync::Arc;
//!
//! use emudisk::{Emulator, NullDisk, Rig, Simulation};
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
//!
//! This makes a sector unreadable until it is written again.
//!
//! ```
//! use std::sync::Arc;
//!
//! use emudisk::{Fault, FaultyDisk, MemoryDisk, Simulation};
//! use raidcore::Disk;
//! use raidcore::disk::Durability;
//!
//! let simulation = Simulation::new();
//! let disk = FaultyDisk::new(Arc::new(MemoryDisk::new("a", 1 << 20)), simulation.runtime(), 0);
//!
//! disk.inject(Fault::Unreadable { offset: 0, len: 512 });
//! assert!(simulation.block_on(disk.read(0, 4096)).is_err());
//! let sector = bytes::Bytes::from(vec![7; 512]);
//! simulation.block_on(disk.write(0, sector.into(), Durability::Cached))?;
//! assert_eq!(simulation.block_on(disk.read(0, 4096))?[0], 7);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod faults;
pub mod real_time;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod rig;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod store;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod timing;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod virtual_time;

pub use faults::{Aim, Fault, FaultyDisk, Operation};
pub use rig::{Rig, RigError};
pub use store::{MemoryDisk, NullDisk};
pub use timing::Emulator;
pub use virtual_time::Simulation;
