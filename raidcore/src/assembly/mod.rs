//! From disks to an array: creating members, reading them, and judging which of them count.

mod create;
pub(crate) mod enrol;
mod load_bitmap;
mod open;
pub(crate) mod probe;
mod restore;
mod seating;
mod space;
pub(crate) mod verdict;

pub(crate) use create::create;
pub(crate) use open::{Assembled, assemble, bare, is_sealed};
pub(crate) use restore::restore_superblock;
pub(crate) use space::{bitmap_room_bytes, capacity_bytes, check_fit};
