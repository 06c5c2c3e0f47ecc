//! What can go wrong, by operation.

use crate::Role;
use crate::disk::DiskError;
use crate::layout::LayoutError;
use crate::status::Risk;

/// Why a read, write or flush failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IoError {
    /// The range is not inside the array.
    #[error("the range ends beyond the array")]
    OutOfRange,
    /// The array was opened read-only.
    #[error("the array is read-only")]
    ReadOnly,
    /// There is no room under a sparse member.
    #[error("no space left under a member; free some on its file system")]
    NoSpace,
    /// These blocks cannot be read or reconstructed.
    #[error("the data cannot be read or reconstructed; write it again or restore it")]
    Unrecoverable,
    /// A member that is needed has not answered.
    #[error("a member that is needed does not answer; check the disks")]
    Stalled,
    /// More members have failed than redundancy covers, and the array is suspended.
    #[error("too many members have failed; the array goes on when they are back")]
    Failed,
    /// The array has been closed.
    #[error("the array is closed")]
    Closed,
    /// Members that failed together may have lost writes that had not been flushed.
    #[error("writes since the last flush may have been lost; check what the array holds")]
    WritesLost,
}

/// Why a disk cannot become a member.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum MemberError {
    /// It holds something.
    #[error("{path} holds {found}; check the path, or use --force to destroy it")]
    InUse {
        /// The disk.
        path: String,
        /// What is on it.
        found: String,
    },
    /// It is too small.
    #[error("{path} has {size_bytes} bytes but {needed_bytes} are needed; use a larger disk")]
    TooSmall {
        /// The disk.
        path: String,
        /// Its size.
        size_bytes: u64,
        /// The least that would do.
        needed_bytes: u64,
    },
    /// It failed.
    #[error("{path} failed: {cause}; check the disk")]
    Disk {
        /// The disk.
        path: String,
        /// How.
        cause: DiskError,
    },
}

/// Why an array was not created.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum CreateError {
    /// The geometry is impossible.
    #[error(transparent)]
    Layout(#[from] LayoutError),
    /// A member is unfit.
    #[error(transparent)]
    Member(#[from] MemberError),
    /// An option is outside what the format can hold.
    #[error("{0}")]
    Option(&'static str),
}

/// Why an array was not assembled. Nothing has been written, except after [`OpenError::Io`].
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OpenError {
    /// No disk has a usable superblock. Holds each disk's name and reason.
    #[error("no md member was found ({}); check the paths; if the superblocks were overwritten, use `raidd restore-superblock`; for a new array, `raidd create`", .0.join("; "))]
    NoMembers(Vec<String>),
    /// The disks belong to several arrays, none of them to a majority.
    #[error("{0} and {1} belong to different arrays; give the members of one")]
    MixedArrays(String, String),
    /// Two disks are copies of one member.
    #[error("{0} and {1} are the same member, or copies of it; leave one out")]
    Duplicate(String, String),
    /// The array uses something that we cannot serve.
    #[error("{path} cannot be served: {reason}")]
    Unsupported {
        /// The member that says so.
        path: String,
        /// What it uses, and what to do.
        reason: String,
    },
    /// Two parts of the array each ran without the other.
    #[error(
        "{0} and {1} each took writes while the other was away; start the array from the one whose data you want, then add the other with --force"
    )]
    SplitBrain(String, String),
    /// Too few members are present and current.
    #[error("too few members: no current disk for role {}{}; give the missing members, or read what is left with --read-only --force", list(.missing, ", "), notes(.left_out))]
    TooFewMembers {
        /// The roles with no complete member.
        missing: Vec<Role>,
        /// Each disk that was not used, and why.
        left_out: Vec<String>,
    },
    /// It could start, but data may be wrong.
    #[error("{}; bring back the missing members, or accept this with --force", list(.0, "; "))]
    NeedsForce(Vec<Risk>),
    /// The disks offered to a suspended array are not as it left them.
    #[error("the members are not as the array left them; stop it, and start it again from them")]
    Changed,
    /// Recovery could not be written.
    #[error("recovery failed: {0}")]
    Io(#[from] IoError),
    /// The last process has left a write log that cannot be opened.
    #[error(
        "the write log cannot be opened: {0}; mend that, or delete the log to give up the unflushed writes in it"
    )]
    WriteLog(String),
}

/// Why a management request was refused.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ManageError {
    /// No member has this name.
    #[error("{0} is not a member of this array; `raidd status` lists them")]
    UnknownMember(String),
    /// The disk is in the array already.
    #[error("{0} is already in this array; fail and remove it first")]
    AlreadyMember(String),
    /// The member holds data that no other has.
    #[error("the array would lose data without {0}; replace it, or wait for the resync or rebuild")]
    Needed(String),
    /// The member is still in use.
    #[error("{0} is in use; fail or replace it first")]
    StillActive(String),
    /// Only an active member, with no replacement under way, can be replaced.
    #[error("{0} is not active, or is being replaced already; use `raidd add` for an empty role")]
    NotReplaceable(String),
    /// A command that the disk was given before it was dropped may still land.
    #[error("{0} still has not answered an earlier command; wait for it, or use another disk")]
    StillHung(String),
    /// RAID 0 has no redundancy to manage.
    #[error("RAID 0 has no redundancy, so its members cannot be changed, checked or grown")]
    NoRedundancy,
    /// Other work must end first.
    #[error("{0}; wait until `raidd status` shows a healthy, idle array")]
    Busy(&'static str),
    /// The array is in two layouts.
    #[error(
        "the array is in the middle of a reshape; wait until `raidd status` shows that it has ended"
    )]
    Reshaping,
    /// The members have no room to grow into.
    #[error("{0} has no room beyond the array's present size; replace it with a larger disk")]
    NoRoom(String),
    /// The new disk is unfit.
    #[error(transparent)]
    Member(#[from] MemberError),
    /// The array cannot be written.
    #[error(transparent)]
    Io(#[from] IoError),
    /// No scrub is running, paused or interrupted.
    #[error("no scrub is under way; `raidd scrub` starts one")]
    NoScrub,
    /// The scrub that was awaited has been paused.
    #[error("the scrub has been paused; `raidd scrub --resume` goes on with it")]
    ScrubPaused,
    /// The scrub that was awaited has been cancelled.
    #[error("the scrub has been cancelled")]
    ScrubCancelled,
    /// The array cannot be given that shape. Holds why, and what to do.
    #[error("{0}")]
    Unreshapable(String),
}

fn list<T: ToString>(items: &[T], separator: &str) -> String {
    items.iter().map(T::to_string).collect::<Vec<_>>().join(separator)
}

fn notes(notes: &[String]) -> String {
    if notes.is_empty() { String::new() } else { format!(" ({})", notes.join("; ")) }
}
