//! Experiments that run `raidcore` on `emudisk` in virtual time.
//!
//! This example loads a RAID 5 of emulated disks, and sets the model's prediction beside the result.
//!
//! ```
//! use emudisk::rig::Rig;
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

pub mod advice;
pub mod bus;
pub mod closed_loop;
pub mod collective;
pub mod crash;
pub mod latency;
mod modelled;
mod parallel;
pub mod plot;
pub mod profile;
pub mod replay;
mod simulated;
pub mod trace;
pub mod twin;
pub mod validation;
