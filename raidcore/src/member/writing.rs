//! Writing to members and flushing them. Whatever fails here is dropped.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use smallvec::SmallVec;

use super::checksums::{PAGE_DATA_BYTES, Pinned, checksums};
use super::commands::{Commands, Effect};
use super::reading::MERGED_BYTES;
use super::{Member, Members, Roster};
use crate::Role;
use crate::array::{Access, IoError};
use crate::disk::{Completion, DiskError, Durability, Provision};
use crate::format::BLOCK_BYTES;
use crate::overlay::{Change, Fill};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// A change to a member's data area.
pub(crate) struct Write<'m> {
    pub member: &'m Arc<Member>,
    pub change: Change,
    /// The member's place in a fixed order, which keeps simulations repeatable.
    rank: usize,
    /// The new checksums of its data, once prepared.
    pub sums: SmallVec<[u32; 4]>,
    /// The pages that it changes only in part, once prepared: all of them for data.
    pub pins: SmallVec<[(Range<u64>, Pinned); 1]>,
}

/// Changes to the data areas of several members.
#[derive(Default)]
pub(crate) struct Writes<'m>(pub SmallVec<[Write<'m>; 2]>);

impl<'m> Writes<'m> {
    /// Adds a change for whichever members hold `role` in `stripe`.
    pub fn push(&mut self, roster: &'m Roster, role: Role, stripe: u64, change: Change) {
        let seat = &roster.seats[role.0];
        let holds = |member: &&Arc<Member>| member.holds(stripe);
        if let Some(replacement) = seat.replacement.as_ref().filter(holds) {
            self.push_to(replacement, 2 * role.0 + 1, change.clone());
        }
        if let Some(holder) = seat.holder.as_ref().filter(holds) {
            self.push_to(holder, 2 * role.0, change);
        }
    }

    /// Adds zeros for whole `stripes`, on each member as far as it is filled.
    pub fn push_zeros(&mut self, roster: &'m Roster, stripes: &Range<u64>, provision: Provision) {
        for (role, member) in roster.seated().filter(|(_, member)| member.is_working()) {
            let filled = stripes.start..stripes.end.min(member.filled_stripes());
            let range = roster.layout.member_range(role, &filled);
            if !range.is_empty() {
                let is_holder = roster.seats[role.0].holder.iter().any(|h| Arc::ptr_eq(h, member));
                self.push_to(
                    member,
                    2 * role.0 + usize::from(!is_holder),
                    Change::zeros(range, provision),
                );
            }
        }
    }

    /// Adds a change for one member. `rank` must be the same for all changes of that member.
    pub fn push_to(&mut self, member: &'m Arc<Member>, rank: usize, change: Change) {
        self.0.push(Write { member, change, rank, sums: SmallVec::new(), pins: SmallVec::new() });
    }

    /// The writes of each member, once prepared.
    pub fn by_member(&self) -> impl Iterator<Item = &[Write<'m>]> {
        self.0.chunk_by(|a, b| a.rank == b.rank)
    }

    pub fn members(&self) -> Vec<&'m Arc<Member>> {
        self.by_member().map(|writes| writes[0].member).collect()
    }

    fn sort_and_merge(&mut self) {
        self.0.sort_unstable_by_key(|write| (write.rank, write.change.offset));
        self.0.dedup_by(|next, run| {
            let is_adjacent = run.rank == next.rank
                && run.change.range().end == next.change.offset
                && run.change.len() + next.change.len() <= MERGED_BYTES;
            match (&mut run.change.fill, &mut next.change.fill) {
                (Fill::Data(run), Fill::Data(next)) if is_adjacent => {
                    run.extend(std::mem::take(next));
                    true
                }
                _ => false,
            }
        });
    }
}

/// The pages of the checksum table that lie wholly under a range of the data area.
fn whole_pages(range: &Range<u64>) -> Range<u64> {
    range.start.div_ceil(PAGE_DATA_BYTES)..range.end / PAGE_DATA_BYTES
}

impl Write<'_> {
    fn prepare_checksums(&mut self) {
        let range = self.change.range();
        let mut edges = [range.clone(), 0..0];
        match &self.change.fill {
            Fill::Data(data) => {
                self.sums = data.segments().iter().flat_map(|s| checksums(s)).collect()
            }
            Fill::Zeros { .. } => {
                let pages = whole_pages(&range);
                if !pages.is_empty() {
                    edges = [
                        range.start..pages.start * PAGE_DATA_BYTES,
                        pages.end * PAGE_DATA_BYTES..range.end,
                    ];
                }
            }
        }
        let edges = edges.into_iter().filter(|edge| !edge.is_empty());
        self.pins = edges.map(|edge| (edge.clone(), self.member.pin(&edge))).collect();
    }

    /// The table's pages that it zeroes whole.
    fn zeroed_pages(&self) -> Option<Range<u64>> {
        let pages = whole_pages(&self.change.range());
        (matches!(self.change.fill, Fill::Zeros { .. }) && !pages.is_empty()).then_some(pages)
    }
}

/// When changed checksums go to the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TableUpdate {
    /// With the data.
    Now,
    /// With a later write, or [`Members::write_checksums`]. Spares a sweep its seeks.
    Later,
    /// The same, and the data is not written at all: it is there already.
    Alone,
}

impl Members {
    /// Sorts and merges `writes` and, where members keep checksums, works those out.
    #[inline]
    pub async fn prepare(&self, writes: &mut Writes<'_>) -> Result<(), IoError> {
        writes.sort_and_merge();
        if writes.0.first().is_none_or(|write| write.member.checksums.is_none()) {
            return Ok(());
        }
        writes.0.iter_mut().for_each(Write::prepare_checksums);
        let is_loaded = |write: &Write<'_>| write.pins.iter().all(|(_, pinned)| pinned.is_loaded());
        // A silent member gets time for the write deadline to decide about it.
        let give_up_at = self.runtime.now() + 2 * self.options.write_deadline;
        let mut is_retry = false;
        loop {
            writes.0.retain(|write| write.member.is_working());
            let missing = writes.0.iter().filter(|write| !is_loaded(write));
            let pins: Vec<_> =
                missing.flat_map(|w| w.pins.iter().map(|(_, pinned)| (w.member, pinned))).collect();
            if pins.is_empty() {
                return Ok(());
            } else if self.runtime.now() > give_up_at {
                return Err(IoError::Stalled);
            }
            if std::mem::replace(&mut is_retry, true) {
                self.runtime.sleep(RETRY_PAUSE).await;
            }
            Box::pin(self.load_checksums(pins)).await;
            self.fail_hung();
        }
    }

    /// Carries out prepared `writes`.
    #[inline]
    pub async fn write(
        &self,
        writes: &Writes<'_>,
        durability: Durability,
        table_update: TableUpdate,
    ) -> Result<(), IoError> {
        let data = writes.0.iter().filter(|_| table_update != TableUpdate::Alone).map(
            |Write { member, change, .. }| {
                (
                    *member,
                    Change {
                        offset: member.data_offset + change.offset,
                        fill: change.fill.clone(),
                    },
                )
            },
        );
        if writes.0.first().is_none_or(|write| write.member.checksums.is_none()) {
            return self.write_raw(data.collect(), durability).await;
        }
        Box::pin(self.write_checked(writes, data.collect(), table_update)).await
    }

    async fn write_checked<'m>(
        &self,
        writes: &Writes<'m>,
        mut changes: RawWrites<'m>,
        table_update: TableUpdate,
    ) -> Result<(), IoError> {
        let mut zeroed = Vec::new();
        for write in &writes.0 {
            let Some(table) = &write.member.checksums else { continue };
            for (range, pinned) in &write.pins {
                let blocks = ((range.end - range.start) / BLOCK_BYTES) as usize;
                let sums = write.sums.iter().copied().chain(std::iter::repeat(0));
                table.set(pinned, range.start, sums.take(blocks));
            }
            if let Some(pages) = write.zeroed_pages() {
                changes.push((
                    write.member,
                    Change::zeros(table.on_disk(pages.clone()), Provision::Release),
                ));
                zeroed.push((table, pages));
            }
        }
        if table_update != TableUpdate::Now && zeroed.is_empty() {
            return self.write_raw(changes, Durability::Cached).await;
        }
        let _turn = self.table_turn.lock().await;
        // Before, so that no old entry is written beside the zeros; after, for pages loaded since.
        zeroed.iter().for_each(|(table, pages)| table.forget(pages.clone()));
        let result = self.write_with_tables(changes, &writes.members()).await;
        zeroed.into_iter().for_each(|(table, pages)| table.forget(pages));
        result
    }

    /// Writes the checksums that [`TableUpdate::Later`] has left in memory.
    pub async fn write_checksums(&self, members: &[&Arc<Member>]) -> Result<(), IoError> {
        let _turn = self.table_turn.lock().await;
        self.write_with_tables(SmallVec::new(), members).await
    }

    async fn write_with_tables<'m>(
        &self,
        mut changes: RawWrites<'m>,
        members: &[&'m Arc<Member>],
    ) -> Result<(), IoError> {
        let mut pins = Vec::new();
        for &member in members {
            let Some((pages, pinned)) = member.checksums.as_ref().map(|t| t.take_dirty()) else {
                continue;
            };
            changes.extend(pages.into_iter().map(|change| (member, change)));
            pins.push(pinned);
        }
        self.write_raw(changes, Durability::Cached).await
    }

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
        let mut commands = Commands::new();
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
        let results = commands.finish(self, Effect::Writes).await;
        let mut outcome = Ok(());
        for ((member, change), result) in changes.into_iter().zip(results) {
            match result {
                Ok(()) => {}
                Err(DiskError::NoSpace) => {
                    self.has_ever_held.store(true, SeqCst);
                    member.hold(change);
                    outcome = Err(IoError::NoSpace);
                }
                Err(error) => self.fail(member, format_args!("a write failed: {error}")),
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
        let working: Vec<_> = members.iter().filter(|member| member.is_working()).collect();
        let mut commands = Commands::new();
        working.iter().for_each(|member| commands.push(member, member.disk.flush()));
        for (member, result) in
            working.into_iter().zip(commands.finish(self, Effect::Flushes).await)
        {
            // Even for want of space: a failed flush may have thrown the data away.
            if let Err(error) = result {
                self.fail(member, format_args!("a flush failed: {error}"));
            }
        }
        outcome
    }

    /// Tries the held writes again.
    async fn write_held(&self, members: &[&Arc<Member>]) -> Result<(), IoError> {
        let _turn = self.held_turn.lock().await;
        let mut outcome = Ok(());
        for member in members.iter().filter(|member| member.is_working()) {
            let (changes, version) = member.held.lock().snapshot();
            let mut commands = Commands::new();
            changes
                .iter()
                .for_each(|c| commands.push(member, member.submit(c, Durability::Cached)));
            for (change, result) in changes.iter().zip(commands.finish(self, Effect::Writes).await)
            {
                match result {
                    Ok(()) => {
                        let mut held = member.held.lock();
                        held.remove(&change.range(), version);
                        member.has_held.store(!held.is_empty(), SeqCst);
                    }
                    Err(DiskError::NoSpace) => outcome = Err(IoError::NoSpace),
                    Err(error) => self.fail(member, format_args!("a write failed: {error}")),
                }
            }
        }
        outcome
    }
}

/// Changes at offsets of the disks themselves.
pub(crate) type RawWrites<'m> = SmallVec<[(&'m Arc<Member>, Change); 2]>;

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
