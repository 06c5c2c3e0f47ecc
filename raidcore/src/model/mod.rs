//! Analytic models of disks, buses and arrays, as pure functions.
//!
//! [`bus`], [`lee`], [`chen`], [`levels`] and [`profile`] are the published models.
//! [`Model::Combined`] joins them and adds the scheduler, parity, the journal and lost members.
//! No model runs a simulation or looks at a clock.

pub mod bus;
pub mod chen;
mod combined;
mod hardware;
pub mod lee;
pub mod levels;
mod prediction;
pub mod profile;
mod range;
mod seek;
mod workload;

pub use hardware::{Bus, Controller, Drive, Hardware};
pub use prediction::{Bottleneck, Model, Prediction, Setup};
pub use seek::SeekCurve;
pub use workload::{Alignment, Sizes, Workload};

/// For the program that fits the combined model's weights.
#[cfg(feature = "fitting")]
#[doc(hidden)]
pub mod fitting {
    pub use super::combined::fitted::{WEIGHTS, set_weights};
}
