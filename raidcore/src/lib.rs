//! Software RAID in Linux md's on-disk format.
//!
//! The crate has no runtime, socket, file or clock of its own. It is plain `async` code over
//! [`Disk`] and [`Runtime`], so the same array runs on tokio and in virtual time.
//!
//! | to | use |
//! |---|---|
//! | make an array | [`Array::create`], with [`CreateOptions`](array::CreateOptions) and a [`Geometry`](layout::Geometry) |
//! | start and stop it | [`Array::open`], with [`OpenOptions`](array::OpenOptions), and [`Array::close`] |
//! | use it | [`Array::read`], [`Array::write`] and [`Array::flush`] |
//! | look after it | [`Array::status`], [`Array::add`], [`Array::replace`] and [`Array::scrub`] |
//! | put it on your own storage | implement [`Disk`] |
//! | run it on your own executor | implement [`Clock`] and [`Spawner`](runtime::Spawner), for a [`Runtime`] |
//! | predict its speed | [`model`] |
//!
//! The crate's other public items serve the daemon and the simulations. They are as stable as these, and the
//! feature `full-docs` shows them.
//!
//! # Example
//!
//! This takes its disks and its runtime from `emudisk`. It writes to a RAID 5, reads with a member
//! missing, and rebuilds onto a new disk.
//!
//! ```
//! use std::sync::Arc;
//!
//! use emudisk::store::MemoryDisk;
//! use emudisk::virtual_time::Simulation;
//! use raidcore::array::{CreateOptions, Existing, Health, OpenOptions};
//! use raidcore::disk::Durability;
//! use raidcore::layout::{Geometry, Level};
//! use raidcore::{Array, ArrayOffset, Disk};
//!
//! let simulation = Simulation::new();
//! let runtime = simulation.runtime();
//! let disk = |name| Arc::new(MemoryDisk::new(name, 64 << 20)) as Arc<dyn Disk>;
//! let disks = ["a", "b", "c"].map(disk).to_vec();
//! let options = CreateOptions::new(Geometry::new(Level::Raid5, 3, 64 << 10), uuid::Uuid::from_u128(1));
//!
//! simulation.block_on(async {
//!     Array::create(&disks, &options, &runtime).await?;
//!     let array = Array::open(disks.clone(), OpenOptions::default(), runtime.clone()).await?;
//!     array.write(ArrayOffset(1000), "hello".into(), Durability::Cached).await?;
//!     array.close().await?;
//!
//!     let array = Array::open(disks[1..].to_vec(), OpenOptions::default(), runtime.clone()).await?;
//!     assert_eq!(array.status().health, Health::Degraded);
//!     assert_eq!(array.read(ArrayOffset(1000), 5).await?.into_bytes(), "hello");
//!
//!     array.add(disk("d"), Existing::Refuse).await?;
//!     array.settled().await;
//!     assert_eq!(array.status().health, Health::Healthy);
//!     array.close().await?;
//!     Ok::<_, Box<dyn std::error::Error>>(())
//! })
//! .unwrap();
//! ```

mod address;
pub mod array;
mod assembly;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod buffer;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod collective;
mod consistency;
pub mod disk;
mod double_buffer;
mod error;
mod fair_mutex;
mod format;
pub mod layout;
mod maintenance;
mod member;
mod metadata;
pub mod model;
mod options;
mod overlay;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod parity;
mod payload;
mod ranges;
pub mod runtime;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod sched;
mod status;
mod stripe;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod write_log;

pub use address::{ArrayOffset, MemberOffset, Role, SECTOR_BYTES};
#[doc(inline)]
pub use array::Array;
#[doc(inline)]
pub use disk::Disk;
pub use payload::Payload;
#[doc(inline)]
pub use runtime::{Clock, Runtime};
