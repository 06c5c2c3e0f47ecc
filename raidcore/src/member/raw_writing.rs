//! Writing to the disks themselves and flushing them. A member that fails here is dropped.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::{join, join_all};
use smallvec::SmallVec;

use super::commands::{Commands, Effect, Results};
use super::{Member, Members};
use crate::disk::{Completion, DiskError, Durability, Provision};
use crate::error::IoError;
use crate::options::Access;
use crate::options::safeguard::Rule;
use crate::overlay::{Change, Fill};

const POLL_PERIOD: Duration = Duration::from_millis(10);

/// Changes at offsets of the disks themselves.
pub(crate) type RawWrites<'m> = SmallVec<[(&'m Arc<Member>, Change); 2]>;

/// How writes that have all taken effect found room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fit {
    Whole,
    /// Zeros that were to stay allocated are a hole.
    Unallocated,
}

/// Counts a caller among those who may have writes at the disks.
struct Writer<'m>(&'m AtomicUsize);

impl Drop for Writer<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, SeqCst);
    }
}

impl Members {
    fn begin_writing(&self) -> Result<Writer<'_>, IoError> {
        self.writers.fetch_add(1, SeqCst);
        let writer = Writer(&self.writers);
        if self.is_suspended() { Err(IoError::Failed) } else { Ok(writer) }
    }

    /// Waits until every write to suspended members has ended, or has been given up as late.
    pub(crate) async fn writes_ended(&self) {
        assert!(self.is_suspended());
        while self.writers.load(SeqCst) > 0 {
            self.runtime.sleep(POLL_PERIOD).await;
        }
    }

    /// Whether any write is held in memory.
    pub(crate) fn has_held_writes(&self) -> bool {
        self.has_ever_held.load(SeqCst)
            && self.roster().working().any(|member| member.has_held_writes())
    }

    /// Writes ranges of the disks themselves. What finds no room is held in memory until a flush
    /// finds some, and gives [`IoError::NoSpace`].
    #[inline]
    pub(crate) async fn write_raw(
        &self,
        mut changes: RawWrites<'_>,
        durability: Durability,
    ) -> Result<Fit, IoError> {
        changes.retain(|(member, _)| member.is_working());
        if self.options.access == Access::ReadOnly {
            changes.into_iter().for_each(|(member, change)| member.hold(change));
            return Ok(Fit::Whole);
        }
        let results = self.try_write(&changes, durability).await?;
        let mut results = results.iter();
        changes.retain(|_| matches!(results.next(), Some(Err(DiskError::NoSpace))));
        if changes.is_empty() { Ok(Fit::Whole) } else { Box::pin(self.make_do(changes)).await }
    }

    /// Deals with writes that have found no room.
    async fn make_do(&self, mut changes: RawWrites<'_>) -> Result<Fit, IoError> {
        let may_release = Rule::Reserve.is_kept(&self.options);
        let hole = |(member, change): (_, Change)| {
            (member, Change::zeros(change.range(), Provision::Release))
        };
        let holes = changes.iter().filter(|(_, change)| may_release && change.is_kept_zeros());
        let holes: RawWrites<'_> = holes.cloned().map(hole).collect();
        changes.retain(|(_, change)| !(may_release && change.is_kept_zeros()));
        let is_any_held = !changes.is_empty();
        for (member, change) in changes {
            self.has_ever_held.store(true, SeqCst);
            member.hold(change);
        }
        self.write_raw(holes, Durability::Cached).await?;
        if is_any_held { Err(IoError::NoSpace) } else { Ok(Fit::Unallocated) }
    }

    /// Writes ranges of the disks themselves, and returns how each went.
    #[inline]
    pub(crate) async fn try_write(
        &self,
        changes: &[(&Arc<Member>, Change)],
        durability: Durability,
    ) -> Result<Results<()>, IoError> {
        // None may pass an older write that is held for the same place.
        let must_queue = |member: &Member, change: &Change| {
            member.has_held_writes() && member.held.lock().touches(&change.range())
        };
        self.submit(changes, durability, must_queue).await
    }

    #[inline]
    async fn submit(
        &self,
        changes: &[(&Arc<Member>, Change)],
        durability: Durability,
        must_queue: impl Fn(&Member, &Change) -> bool,
    ) -> Result<Results<()>, IoError> {
        assert!(self.options.access == Access::ReadWrite, "a write to a read-only array");
        let _writer = self.begin_writing()?;
        let (mut commands, mut zeros) = (Commands::new(self, Effect::Writes), Vec::new());
        for (index, (member, change)) in changes.iter().enumerate() {
            member.assert_valid(&change.range());
            let command = match &change.fill {
                _ if !member.is_working() => Completion::ready(Err(DiskError::TimedOut)),
                _ if must_queue(member, change) => Completion::ready(Err(DiskError::NoSpace)),
                Fill::Data(data) => member.disk.write(change.offset, data.clone(), durability),
                Fill::Zeros { provision, .. } => {
                    zeros.push((index, *member, (change.range(), *provision)));
                    Completion::ready(Ok(()))
                }
            };
            commands.push(member, command);
        }
        if zeros.is_empty() {
            return Ok(commands.finish().await);
        }
        let mut by_member: Vec<(&Arc<Member>, Vec<_>, Vec<_>)> = Vec::new();
        for (index, member, range) in zeros {
            match by_member.iter_mut().find(|(other, ..)| Arc::ptr_eq(other, member)) {
                Some((_, indexes, ranges)) => {
                    indexes.push(index);
                    ranges.push(range);
                }
                None => by_member.push((member, vec![index], vec![range])),
            }
        }
        let zeroing = by_member.into_iter().map(|(member, indexes, ranges)| async move {
            indexes.into_iter().zip(self.zero(member, ranges).await)
        });
        let (mut results, zeroed) = Box::pin(join(commands.finish(), join_all(zeroing))).await;
        zeroed.into_iter().flatten().for_each(|(index, result)| results[index] = result);
        Ok(results)
    }

    /// Writes to a member that has been dropped. Returns whether it was done in time.
    pub(crate) async fn write_to_dropped(&self, member: &Arc<Member>, change: Change) -> bool {
        assert!(!member.is_working());
        let write = member.raw_disk.write(change.offset, change.into_payload(), Durability::Stable);
        let (done, outcome) = futures_channel::oneshot::channel();
        // While this lives the disk cannot be added again, so the write cannot land on that.
        let member = member.clone();
        member.condition.begin_late_command();
        self.runtime.spawn(async move {
            let is_written = write.await.is_ok();
            member.condition.end_late_command();
            drop(member);
            let _ = done.send(is_written);
        });
        self.runtime.timeout(self.options.read_deadline, outcome).await == Some(Ok(true))
    }

    /// Makes what `members` have been given durable, after trying their held writes again.
    pub(crate) async fn flush(&self, members: &[&Arc<Member>]) -> Result<(), IoError> {
        if self.options.access == Access::ReadOnly {
            return Ok(());
        }
        let mut outcome = Ok(());
        if members.iter().any(|member| member.has_held_writes()) {
            outcome = Box::pin(self.write_held(members)).await;
        }
        let mut commands = Commands::new(self, Effect::Flushes);
        for member in members.iter().filter(|member| member.is_working()) {
            commands.push(member, member.disk.flush());
        }
        commands.finish().await;
        outcome
    }

    async fn write_held(&self, members: &[&Arc<Member>]) -> Result<(), IoError> {
        let _turn = self.held_turn.lock().await;
        let mut outcome = Ok(());
        for &member in members.iter().filter(|member| member.is_working()) {
            let (changes, version) = member.held.lock().snapshot();
            let changes: Vec<_> = changes.into_iter().map(|change| (member, change)).collect();
            let results = self.submit(&changes, Durability::Cached, |_, _| false).await?;
            for ((_, change), result) in changes.iter().zip(results) {
                match result {
                    Ok(()) => {
                        let mut held = member.held.lock();
                        held.remove(&change.range(), version);
                        member.has_held.store(!held.is_empty(), SeqCst);
                    }
                    Err(DiskError::NoSpace) => outcome = Err(IoError::NoSpace),
                    // The member has been dropped.
                    Err(_) => {}
                }
            }
        }
        outcome
    }
}

impl Member {
    fn hold(&self, change: Change) {
        let mut held = self.held.lock();
        held.insert(change);
        self.has_held.store(true, SeqCst);
    }
}
