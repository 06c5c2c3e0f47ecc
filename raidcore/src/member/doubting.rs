//! What a failed read means.
//!
//! It says something about its range only if the member can read others meanwhile, and it proves
//! the range lost only if that stays so for a while.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::{Failure, Member, Members};
use crate::SECTOR_BYTES;
use crate::disk::DiskError;
use crate::error::IoError;
use crate::options::safeguard::Rule;
use crate::options::{Access, bounded_deadline};

/// Longer than the array waits between two looks at a deaf member.
const DEAF_GAP: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Why a range could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unread {
    /// It keeps failing, while the rest of the member can be read.
    Proven,
    /// The member is silent, gone or fails every read. The range may be fine.
    Unknown,
}

impl Members {
    /// The pauses between the reads that must all fail for a range to count as lost. They add up
    /// to about half the read deadline.
    pub(crate) fn proof_pauses(&self) -> impl Iterator<Item = Duration> + use<> {
        let deadline = bounded_deadline(self.options.read_deadline);
        let count = if Rule::Judge.is_kept(&self.options) { 4 } else { 0 };
        [32, 16, 8, 4].into_iter().take(count).map(move |share| deadline / share)
    }

    /// Whether the member can read anything at all. One that stays deaf for the write deadline is
    /// dropped, if the array is writable and can do without it.
    pub(crate) async fn can_read(&self, member: &Arc<Member>) -> bool {
        if !Rule::Judge.is_kept(&self.options) {
            return true;
        }
        let last = member.disk().info().size_bytes - SECTOR_BYTES;
        let mut failure = DiskError::TimedOut;
        for offset in [member.superblock_offset, member.data_offset, last] {
            match self.read_raw([(member, offset..offset + SECTOR_BYTES)]).await.remove(0) {
                Ok(_) => {
                    member.condition.note_heard();
                    return true;
                }
                Err(error @ DiskError::Io(_)) => failure = error,
                Err(_) => return false,
            }
        }
        let is_news = !member.condition.is_deaf();
        let deaf_for = member.condition.note_deaf(self.runtime.now(), DEAF_GAP);
        if is_news {
            self.changed.notify(usize::MAX);
        } else if deaf_for >= self.options.write_deadline
            && self.options.access == Access::ReadWrite
            && self.roster().survives(|other| !other.condition.is_deaf())
        {
            self.fail(member, Failure::Read(failure));
        }
        false
    }

    /// Looks again at the members that were deaf. Returns whether any still is.
    pub(crate) async fn recheck_deaf(&self) -> bool {
        let (roster, mut is_any_deaf) = (self.roster(), false);
        for member in roster.working().filter(|member| member.condition.is_deaf()) {
            is_any_deaf |= !self.can_read(member).await;
        }
        is_any_deaf
    }

    /// Reads a range of the disk, for a caller that is about to act on its loss.
    pub(crate) async fn read_surely(
        &self,
        member: &Arc<Member>,
        range: Range<u64>,
    ) -> Result<Bytes, Unread> {
        let mut pauses = self.proof_pauses();
        loop {
            match self.read_raw([(member, range.clone())]).await.remove(0) {
                Ok(bytes) => return Ok(bytes),
                Err(DiskError::Io(_)) if self.can_read(member).await => {}
                Err(_) => return Err(Unread::Unknown),
            }
            self.runtime.sleep(pauses.next().ok_or(Unread::Proven)?).await;
        }
    }
}

/// Waits out silent and deaf members, for as long as the write deadline needs to decide about them.
pub(crate) struct Patience<'m> {
    members: &'m Members,
    give_up_at: Duration,
}

impl Members {
    pub(crate) fn patience(&self) -> Patience<'_> {
        Patience {
            members: self,
            give_up_at: self.runtime.now() + self.options.longest_command_wait(),
        }
    }
}

impl Patience<'_> {
    /// To be called between two attempts.
    pub(crate) async fn pause(&mut self) -> Result<(), IoError> {
        self.members.fail_hung();
        if self.members.runtime.now() > self.give_up_at {
            return Err(IoError::Stalled);
        }
        self.members.runtime.sleep(RETRY_PAUSE).await;
        Ok(())
    }
}
