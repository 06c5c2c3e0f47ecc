//! From disks to an array: creating members, reading them, and deciding which of them count.

mod bare;
mod create;
pub(crate) mod enrol;
mod freshness;
mod lay_out;
mod load_bitmap;
mod md_journal;
mod open;
pub(crate) mod probe;
mod recover;
mod rescue;
pub(crate) mod reshape;
mod restore;
mod resume;
mod salvage;
mod seal;
mod seating;
mod stored;
mod survey;
mod undo;
pub(crate) mod verdict;

pub(crate) use bare::bare;
pub(crate) use create::create;
pub(crate) use open::{Assembled, Description, assemble};
pub(crate) use restore::restore_superblock;
pub(crate) use resume::{Quorum, Succession};
pub(crate) use seal::{Seal, seal_of};
