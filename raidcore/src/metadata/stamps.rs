//! Freshness: every member records how far each of the others has come.
//!
//! A member is vouched for with a number only once it has durably stored that number. So one that
//! is found with less has gone back in time, whatever its event count says.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::buffer::Buffer;
use crate::disk::Durability;
use crate::fair_mutex::{FairGuard, FairMutex};
use crate::format::area::STAMP_OFFSET;
use crate::format::stamp::{Stamp, Vouched};
use crate::member::{Member, Members, RawWrites};
use crate::overlay::Change;

/// Without a journal a stamp costs writes of its own, so clients' flushes get only so many.
const BURST: u32 = 16;
const PERIOD: Duration = Duration::from_millis(100);
const ROTATING_PERIOD: Duration = Duration::from_secs(1);

pub(crate) struct Stamps {
    /// The last one given out.
    latest: Mutex<Stamp>,
    /// Held while stamps are being written, so that an older one never lands last.
    turn: FairMutex<()>,
    /// The time up to which flushes have used up their stamps.
    spent_until: Mutex<Duration>,
}

/// A new stamp, and the turn to write it.
pub(crate) struct Stamping<'a> {
    number: u64,
    /// Goes at [`STAMP_OFFSET`].
    pub block: Bytes,
    _turn: FairGuard<'a, ()>,
}

impl Stamps {
    /// Goes on from `latest`, and above all that it vouches for.
    pub(crate) fn new(mut latest: Stamp) -> Self {
        latest.number = latest.vouched.into_iter().fold(latest.number, u64::max);
        Self { latest: Mutex::new(latest), turn: FairMutex::new(()), spent_until: Mutex::default() }
    }

    /// For each role, the least stamp of a member that has missed nothing up to its leaving.
    pub(crate) fn vouched(&self) -> Vouched {
        self.latest.lock().vouched
    }

    /// The run of the array that signs them.
    pub(crate) fn run(&self) -> u64 {
        self.latest.lock().run
    }

    pub(crate) async fn next(&self, members: &Members) -> Stamping<'_> {
        self.begin(|stamp| {
            stamp.number += 1;
            vouch(stamp, members);
        })
        .await
    }

    async fn begin(&self, edit: impl FnOnce(&mut Stamp)) -> Stamping<'_> {
        let turn = self.turn.lock().await;
        let mut latest = self.latest.lock();
        edit(&mut latest);
        let block = Buffer::copy_of(&latest.encode()).freeze();
        Stamping { number: latest.number, block, _turn: turn }
    }

    /// Durably stamps the members of a superblock update. While an absent member is not written
    /// off it may return, so the others must not vouch beyond it.
    pub(super) async fn stamp_update(
        &self,
        members: &Members,
        targets: &[&Arc<Member>],
        events: u64,
        may_vouch: bool,
    ) {
        if targets.is_empty() {
            return;
        }
        let stamping = self.begin(|stamp| {
            (stamp.number, stamp.events) = (stamp.number + 1, events);
            if may_vouch {
                vouch(stamp, members);
            }
        });
        let stamping = stamping.await;
        let written = stamping.write(members, targets, Durability::Stable).await;
        confirm(&written, stamping.number);
    }

    /// Tells `targets` what all members are known to have stored, with no new number.
    pub(crate) async fn publish(&self, members: &Members, targets: &[&Arc<Member>]) {
        let stamping = self.begin(|stamp| vouch(stamp, members)).await;
        stamping.write(members, targets, Durability::Cached).await;
    }

    /// Whether a client's flush may have a stamp now.
    pub(crate) fn grants_one(&self, members: &Members) -> bool {
        let period = if members.rotates() { ROTATING_PERIOD } else { PERIOD };
        let (now, mut spent_until) = (members.runtime.now(), self.spent_until.lock());
        let is_granted = *spent_until < now + period * BURST;
        if is_granted {
            *spent_until = now.max(*spent_until) + period;
        }
        is_granted
    }
}

/// An empty role keeps its number, to be asked of a member that returns.
fn vouch(stamp: &mut Stamp, members: &Members) {
    for (seat, vouched) in members.roster().seats.iter().zip(&mut stamp.vouched) {
        *vouched = seat.members().map(|member| member.stamp()).min().unwrap_or(*vouched);
    }
}

/// Notes that `written` members have since been flushed.
pub(crate) fn confirm(written: &[&Arc<Member>], number: u64) {
    written.iter().filter(|member| member.is_working()).for_each(|m| m.raise_stamp(number));
}

impl Stamping<'_> {
    /// Gives up the turn, and returns the number.
    pub(crate) fn end(self) -> u64 {
        self.number
    }

    /// Returns the members that took it. One that has no room is only left out: an array that
    /// raidd 0.1 made may have a hole here, and a full file system must not stop it.
    pub(crate) async fn write<'m>(
        &self,
        members: &Members,
        targets: &[&'m Arc<Member>],
        durability: Durability,
    ) -> Vec<&'m Arc<Member>> {
        let write = |&member| (member, Change::data(STAMP_OFFSET, self.block.clone()));
        let writes: RawWrites<'m> = targets.iter().map(write).collect();
        let results = members.try_write(&writes, durability).await.unwrap_or_default();
        targets.iter().zip(results).filter(|(_, result)| result.is_ok()).map(|(m, _)| *m).collect()
    }
}
