//! Experiments that run `raidcore` on `emudisk` in virtual time.
//!
//! | to | use |
//! |---|---|
//! | measure an array under a steady load | [`Experiment`](closed_loop::Experiment), with a [`Load`](closed_loop::Load) |
//! | read a recorded load | [`trace::Reader`] |
//! | play it on a drive or an array | [`replay::replay`] |
//! | choose a chunk | [`advice::recommend_chunk`] |
//!
//! The crate's other public items serve the commands of `raidd`. They are as stable as these, and the
//! feature `full-docs` shows them.
//!
//! # Examples
//!
//! This loads a RAID 5 of emulated disks, and sets the model's prediction beside the result.
//!
//! ```
//! use emudisk::Rig;
//! use raidcore::layout::{Geometry, Level};
//! use raidcore::model::Model;
//! use raidlab::closed_loop::{Experiment, Load, SizeDistribution};
//!
//! let rig = Rig::load("cheetah-ultra1")?;
//! let load = Load::reads(SizeDistribution::Fixed(16 << 10), 4);
//! let experiment = Experiment::new(&rig, Geometry::new(Level::Raid5, 4, 64 << 10), load);
//!
//! let observed = experiment.run()?;
//! let predicted = experiment.predict(Model::Combined).expect("it covers every load");
//! assert!((predicted.latency_s / observed.latency_s - 1.0).abs() < 0.15);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! This replays a trace on a hard drive and on an SSD.
//!
//! ```
//! use emudisk::Rig;
//! use raidlab::replay::{Options, replay};
//! use raidlab::trace::Reader;
//!
//! let trace = "time_ms,op,offset,length\n0,read,1073741824,4096\n50,read,0,4096\n";
//! let mut times_ms = Vec::new();
//! for name in ["sata-7200", "sata-ssd"] {
//!     let records = Reader::new(trace.as_bytes(), None)?;
//!     let outcome = replay(&Rig::load(name)?, &Options::default(), records)?;
//!     times_ms.push(outcome.service_ms.iter().sum::<f64>());
//! }
//! assert!(times_ms[1] < times_ms[0] / 4.0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod advice;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod bus;
pub mod closed_loop;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod collective;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod crash;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod latency;
mod modelled;
mod parallel;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod plot;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod profile;
pub mod replay;
mod simulated;
pub mod trace;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod twin;
#[cfg_attr(not(feature = "full-docs"), doc(hidden))]
pub mod validation;
