//! What the caller chooses when creating or opening an array.

mod reshape;
pub(crate) mod safeguard;

use std::fmt;
use std::num::NonZero;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

pub use reshape::Reshape;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

#[cfg(feature = "sabotage")]
use self::safeguard::{Barrier, Rule};
use crate::disk::{Disk, Medium};
use crate::layout::{Geometry, ZoneOrder};
use crate::sched::Policy;
use crate::write_log::LogStore;

/// What keeps redundancy right across a crash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Consistency {
    /// Nothing is needed: there is no redundancy.
    None,
    /// A full resync after a crash. Only arrays from Linux run like this.
    Resync,
    /// md's write-intent bitmap: survives a crash or a lost member, but not both at once.
    Bitmap,
    /// The bitmap, a redo journal and checksums: survives both together.
    Journal,
}

impl fmt::Display for Consistency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::None => "none",
            Self::Resync => "resync",
            Self::Bitmap => "bitmap",
            Self::Journal => "journal",
        })
    }
}

impl FromStr for Consistency {
    type Err = &'static str;

    /// Takes the two that an array can be created with.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "bitmap" => Ok(Self::Bitmap),
            "journal" => Ok(Self::Journal),
            _ => Err("use journal or bitmap"),
        }
    }
}

/// What to do about a disk that already holds something.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Existing {
    /// Name it and change nothing.
    #[default]
    Refuse,
    /// Destroy it.
    Overwrite,
}

/// A new array.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CreateOptions {
    /// Its shape. The chunk must be a power of two of at least 4 KiB.
    pub geometry: Geometry,
    /// Its identity. The members' identities are derived from it, so it must be random.
    pub uuid: Uuid,
    /// Its name in the superblock, at most 32 bytes.
    pub name: String,
    /// The journal for redundant levels, unless changed.
    pub consistency: Consistency,
    /// What to do about members that hold something.
    pub existing: Existing,
    /// The journal's size on each member. By default it follows the member's size.
    pub journal_bytes: Option<u64>,
    /// The bytes under one bit of the bitmap, a power of two. By default it follows the size.
    pub bitmap_region_bytes: Option<u64>,
    /// The version of the on-disk format: the newest, or 1 for an array that raidd 0.1 can open.
    pub format_version: u32,
    /// For simulations: this member starts as if a rebuild had come so far.
    #[doc(hidden)]
    pub partly_rebuilt: Option<(crate::Role, crate::MemberOffset)>,
    /// For simulations: the room for the commit log and for a reshape, in MiB, whatever the size.
    #[doc(hidden)]
    pub room_mib: Option<u16>,
}

impl CreateOptions {
    /// The defaults for `geometry`.
    pub fn new(geometry: Geometry, uuid: Uuid) -> Self {
        let is_redundant = geometry.level != crate::layout::Level::Raid0;
        Self {
            geometry,
            uuid,
            name: "raidd".to_owned(),
            consistency: if is_redundant { Consistency::Journal } else { Consistency::None },
            existing: Existing::Refuse,
            journal_bytes: None,
            bitmap_region_bytes: None,
            partly_rebuilt: None,
            room_mib: None,
            format_version: 2,
        }
    }
}

/// Whether the members may be changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    /// They may.
    #[default]
    ReadWrite,
    /// No byte is written. A crashed journal is replayed into memory.
    ReadOnly,
}

/// How far assembly may go.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Assembly {
    /// Start only if every byte can be trusted.
    #[default]
    Safe,
    /// Accept the [`Risk`](crate::array::Risk)s that [`Array::examine`](crate::Array::examine)
    /// lists, and serve blocks whose checksum is in doubt where nothing better is left.
    ///
    /// With [`Access::ReadOnly`], serve whatever can be read: from too few members, and from under
    /// bad block lists. [`Status::doubts`](crate::array::Status::doubts) has the ranges.
    Forced,
}

/// When a `journal` array answers a flush, or a write with FUA.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Commit {
    /// Once the data is durable in place, so that Linux can take over after any crash.
    #[default]
    InPlace,
    /// Once it is durable in a log. After a crash Linux is kept out until raidd has started.
    Log,
}

impl fmt::Display for Commit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InPlace => "in-place",
            Self::Log => "log",
        })
    }
}

impl FromStr for Commit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let commit = [Self::InPlace, Self::Log].into_iter().find(|one| one.to_string() == text);
        commit.ok_or("use in-place or log")
    }
}

/// How an array is run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OpenOptions {
    /// Whether the members may be changed.
    pub access: Access,
    /// How far assembly may go.
    pub assembly: Assembly,
    /// The layout of a RAID 0 on unequal members, if its superblocks record none.
    pub zone_order: Option<ZoneOrder>,
    /// How each disk's commands are ordered.
    pub scheduler: Policy,
    /// A read is reconstructed once its member has been silent for this long.
    pub read_deadline: Duration,
    /// A member that has been silent for this long is dropped, if redundancy allows.
    pub write_deadline: Duration,
    /// The most acknowledged data that waits in memory for the journal.
    pub write_cache_bytes: usize,
    /// The most memory for cached checksums, over all members.
    pub checksum_cache_bytes: usize,
    /// Whether the checksums of rotating members are read ahead of need, while they are idle.
    pub warms_checksums: bool,
    /// Whether rotating disks lie behind the members in the page cache, which cannot say so.
    pub page_cache_rotates: bool,
    /// When a flush is answered. It has no effect on an array with no journal.
    pub commit: Commit,
    /// Where acknowledged writes outlive the process until they are committed. With none, they
    /// are in its own memory alone, which suits callers that end with it.
    pub write_log: Option<Arc<dyn LogStore>>,
    /// The most that a resync, rebuild or scrub does on each member.
    pub sync_bytes_per_second: Option<NonZero<u64>>,
    /// For simulations: the most of each member that a reshape moves at a time.
    #[doc(hidden)]
    pub reshape_window_bytes: u64,
    /// The flush to leave out.
    #[cfg(feature = "sabotage")]
    pub omit_barrier: Option<Barrier>,
    /// The rule to break.
    #[cfg(feature = "sabotage")]
    pub omit_rule: Option<Rule>,
}

impl Default for OpenOptions {
    fn default() -> Self {
        Self {
            access: Access::default(),
            assembly: Assembly::default(),
            zone_order: None,
            scheduler: Policy::default(),
            read_deadline: Duration::from_secs(3),
            write_deadline: Duration::from_secs(10),
            write_cache_bytes: 32 << 20,
            checksum_cache_bytes: 128 << 20,
            warms_checksums: false,
            page_cache_rotates: false,
            commit: Commit::default(),
            write_log: None,
            sync_bytes_per_second: None,
            reshape_window_bytes: u64::MAX,
            #[cfg(feature = "sabotage")]
            omit_barrier: None,
            #[cfg(feature = "sabotage")]
            omit_rule: None,
        }
    }
}

impl OpenOptions {
    /// Whether to serve whatever can be read, however little.
    pub(crate) fn is_salvage(&self) -> bool {
        (self.access, self.assembly) == (Access::ReadOnly, Assembly::Forced)
    }

    /// Whether seeks cost time on `disk`.
    pub fn rotates(&self, disk: &dyn Disk) -> bool {
        let medium = disk.info().medium;
        medium == Medium::Rotating || medium == Medium::PageCache && self.page_cache_rotates
    }

    pub(crate) fn warms(&self, disk: &dyn Disk) -> bool {
        self.warms_checksums && self.rotates(disk)
    }

    /// How long a read or a write waits for a silent member that the array cannot do without.
    pub fn longest_command_wait(&self) -> Duration {
        bounded_deadline(self.write_deadline) * 2
    }

    /// The same for a flush, which may have a large cache to write out.
    pub fn longest_flush_wait(&self) -> Duration {
        bounded_deadline(self.write_deadline) * 12
    }
}

/// A deadline that is safe to divide, and to add to a time.
pub(crate) fn bounded_deadline(deadline: Duration) -> Duration {
    deadline.clamp(Duration::from_millis(1), Duration::from_secs(1 << 20))
}

/// What a scrub does about a mismatch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ScrubMode {
    /// Count it.
    Check,
    /// Correct it where the wrong member can be told.
    Repair,
    /// Repair, and where the wrong member cannot be told, take the data to be right and rewrite
    /// its redundancy, as md's repair does. That includes data whose checksum is in doubt.
    TrustData,
}
