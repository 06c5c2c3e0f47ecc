//! Writing to the disks themselves and flushing them. A member that fails here is dropped.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use smallvec::SmallVec;

use super::commands::{Commands, Effect};
use super::{Member, Members};
use crate::array::{Access, IoError};
use crate::disk::{Completion, DiskError, Durability};
use crate::overlay::{Change, Fill};

/// Changes at offsets of the disks themselves.
pub(crate) type RawWrites<'m> = SmallVec<[(&'m Arc<Member>, Change); 2]>;

impl Members {
    /// Writes ranges of the disks themselves. The only error is [`IoError::NoSpace`], and what did
    /// not fit is then held in memory until a flush finds room.
    #[inline]
    pub async fn write_raw(
        &self,
        mut changes: RawWrites<'_>,
        durability: Durability,
    ) -> Result<(), IoError> {
        changes.retain(|(member, _)| member.is_working());
        if self.options.access == Access::ReadOnly {
            changes.into_iter().for_each(|(member, change)| member.hold(change));
            return Ok(());
        }
        let mut commands = Commands::new(self, Effect::Writes);
        for (member, change) in &changes {
            // It must not pass an older write that is held for the same place.
            let must_queue =
                member.has_held_writes() && member.held.lock().touches(&change.range());
            let queued = || Completion::ready(Err(DiskError::NoSpace));
            commands.push(
                member,
                if must_queue { queued() } else { member.submit(change, durability) },
            );
        }
        let results = commands.finish().await;
        let mut outcome = Ok(());
        for ((member, change), result) in changes.into_iter().zip(results) {
            if let Err(DiskError::NoSpace) = result {
                self.has_ever_held.store(true, SeqCst);
                member.hold(change);
                outcome = Err(IoError::NoSpace);
            }
        }
        outcome
    }

    /// Makes what `members` have been given durable. The only error is [`IoError::NoSpace`].
    pub async fn flush(&self, members: &[&Arc<Member>]) -> Result<(), IoError> {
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

    /// Tries the held writes again.
    async fn write_held(&self, members: &[&Arc<Member>]) -> Result<(), IoError> {
        let _turn = self.held_turn.lock().await;
        let mut outcome = Ok(());
        for member in members.iter().filter(|member| member.is_working()) {
            let (changes, version) = member.held.lock().snapshot();
            let mut commands = Commands::new(self, Effect::Writes);
            changes
                .iter()
                .for_each(|c| commands.push(member, member.submit(c, Durability::Cached)));
            for (change, result) in changes.iter().zip(commands.finish().await) {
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
    fn submit(&self, change: &Change, durability: Durability) -> Completion<()> {
        match &change.fill {
            Fill::Data(data) => self.disk.write(change.offset, data.clone(), durability),
            Fill::Zeros { len, provision } => self.disk.zero(change.offset, *len, *provision),
        }
    }

    fn hold(&self, change: Change) {
        let mut held = self.held.lock();
        held.insert(change);
        self.has_held.store(true, SeqCst);
    }
}
