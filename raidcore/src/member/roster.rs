//! Who holds which role, as a value that is replaced whole when it changes.

use std::ops::Range;
use std::sync::{Arc, Weak};

use super::Member;
use crate::Role;
use crate::disk::Medium;
use crate::format::superblock::Side;
use crate::layout::{Layout, Level};
use crate::options::OpenOptions;
use crate::status::{Health, MemberState, MemberStatus};

/// The members that share one role.
#[derive(Clone, Default)]
pub(crate) struct Seat {
    pub holder: Option<Arc<Member>>,
    /// Being filled to take over from the holder.
    pub replacement: Option<Arc<Member>>,
}

impl Seat {
    pub(crate) fn members(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.holder.iter().chain(&self.replacement)
    }
}

#[derive(Clone)]
pub(crate) struct Roster {
    pub layout: Arc<Layout>,
    pub side: Side,
    /// In the wide roster of a reshape: the other layout, which the members' twins hold.
    pub narrow_layout: Option<Arc<Layout>>,
    /// One for each role. A failed member keeps its seat until the metadata has dropped it.
    pub seats: Vec<Seat>,
    pub spares: Vec<Arc<Member>>,
    /// Disks that are only reported. They are not kept open.
    pub outsiders: Vec<MemberStatus>,
    /// Dropped members. While one is alive, a write of its own may still land.
    pub dropped: Vec<Weak<Member>>,
}

impl Roster {
    pub(crate) fn vacant(layout: Layout) -> Self {
        Self {
            seats: vec![Seat::default(); layout.geometry().members],
            layout: Arc::new(layout),
            side: Side::Wide,
            narrow_layout: None,
            spares: Vec::new(),
            outsiders: Vec::new(),
            dropped: Vec::new(),
        }
    }

    /// The twins in their seats, in a reshape.
    pub(crate) fn narrowed(&self) -> Option<Self> {
        let mut narrow = Self::vacant(Layout::clone(self.narrow_layout.as_ref()?));
        let twin = |member: &Option<Arc<Member>>| member.as_ref()?.twin.clone();
        for (narrow, wide) in narrow.seats.iter_mut().zip(&self.seats) {
            *narrow = Seat { holder: twin(&wide.holder), replacement: twin(&wide.replacement) };
        }
        Some(Self { side: Side::Narrow, ..narrow })
    }

    /// Every member with a role, failed or not.
    pub(crate) fn seated(&self) -> impl Iterator<Item = (Role, &Arc<Member>)> {
        let seats = self.seats.iter().enumerate();
        seats.flat_map(|(role, seat)| seat.members().map(move |member| (Role(role), member)))
    }

    /// Every member with a role that has not failed.
    pub(crate) fn working(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.seats.iter().flat_map(Seat::members).filter(|member| member.is_working())
    }

    /// The members that a write to `role` in `stripe` must reach.
    pub(crate) fn writers(&self, role: Role, stripe: u64) -> impl Iterator<Item = &Arc<Member>> {
        self.seats[role.0].members().filter(move |member| member.holds(stripe))
    }

    /// A member that holds valid data for `rows` of a unit, and where.
    pub(crate) fn reader(
        &self,
        stripe: u64,
        unit: usize,
        rows: &Range<u64>,
    ) -> Option<(&Arc<Member>, Range<u64>)> {
        let (role, range) = self.place(stripe, unit, rows);
        let member = self.writers(role, stripe).find(|member| !member.lists_as_bad(&range))?;
        Some((member, range))
    }

    /// Whether to read other copies in preference to `member`'s. After a crash, one that Linux
    /// let lag behind may even lack writes that were flushed.
    pub(crate) fn is_shunned(&self, member: &Member) -> bool {
        member.is_write_mostly
            && self.layout.geometry().level == Level::Raid1
            && self.survives(|other| !other.is_write_mostly)
    }

    /// The role that `member` holds or is being filled for.
    pub(crate) fn role_of(&self, member: &Arc<Member>) -> Option<Role> {
        self.seated().find(|(_, seated)| Arc::ptr_eq(seated, member)).map(|(role, _)| role)
    }

    /// The role and the range of its data area for `rows` of a unit.
    pub(crate) fn place(&self, stripe: u64, unit: usize, rows: &Range<u64>) -> (Role, Range<u64>) {
        let location = self.layout.locate(stripe, unit);
        (location.role, location.offset.0 + rows.start..location.offset.0 + rows.end)
    }

    /// Whether all data could be read with only the members that `is_kept` accepts.
    pub(crate) fn survives(&self, is_kept: impl Fn(&Arc<Member>) -> bool) -> bool {
        let kept = |role: Role| self.seats[role.0].members().filter(|member| is_kept(member));
        let has_twin =
            |role| kept(role).flat_map(|member| &member.twin).any(|twin| twin.is_complete());
        self.layout.survives(|role| kept(role).any(|member| member.is_complete()))
            && self.narrow_layout.as_ref().is_none_or(|narrow| narrow.survives(has_twin))
    }

    pub(crate) fn health(&self) -> Health {
        // A member that a reshape has added for parity alone was never part of the old layout.
        let is_in_order = |(role, seat): (usize, &Seat)| {
            seat.members().any(|member| member.is_complete())
                || self.side == Side::Narrow && !self.layout.holds_data(Role(role))
        };
        if self.seats.iter().enumerate().all(is_in_order)
            && (self.narrow_layout.is_none() || self.survives(|_| true))
        {
            Health::Healthy
        } else if self.survives(|_| true) {
            Health::Degraded
        } else {
            Health::Failed
        }
    }

    /// Whether zeroing is cheap on every member.
    pub(crate) fn zeroes_fast(&self) -> bool {
        self.working().all(|member| member.zeroes_fast())
    }

    /// Whether flushing is free on every member.
    pub(crate) fn is_in_memory(&self) -> bool {
        self.working().all(|member| member.disk().info().medium == Medium::Memory)
    }

    /// Whether seeks cost time on any member.
    pub(crate) fn rotates(&self, options: &OpenOptions) -> bool {
        self.working().any(|member| options.rotates(member.disk()))
    }

    /// Every member and spare, failed or not.
    pub(crate) fn everyone(&self) -> impl Iterator<Item = &Arc<Member>> {
        self.seats.iter().flat_map(Seat::members).chain(&self.spares)
    }

    /// Whether a member has failed that the metadata still counts on.
    pub(crate) fn has_unrecorded_loss(&self) -> bool {
        self.seats.iter().flat_map(Seat::members).any(|member| !member.is_working())
    }

    /// This roster without the members that have failed so far.
    pub(crate) fn without_failed(&self) -> Self {
        let mut next = self.without_failed_spares();
        for (role, seat) in next.seats.iter_mut().enumerate() {
            for place in [&mut seat.holder, &mut seat.replacement] {
                if let Some(member) = place.take_if(|member| !member.is_working()) {
                    next.outsiders.push(member.status(Some(Role(role)), MemberState::Faulty));
                    next.dropped.extend(member.on_both_sides().map(Arc::downgrade));
                }
            }
            if seat.holder.is_none() {
                seat.holder = seat.replacement.take();
            }
        }
        next
    }

    /// Spares are in no table that matters, so dropping one needs no update.
    pub(crate) fn without_failed_spares(&self) -> Self {
        let mut next = self.clone();
        next.dropped.retain(|member| member.strong_count() > 0);
        for spare in next.spares.extract_if(.., |spare| !spare.is_working()) {
            next.outsiders.push(spare.status(None, MemberState::Faulty));
            next.dropped.push(Arc::downgrade(&spare));
        }
        next
    }

    /// Goes on reporting those of an earlier roster's `outsiders` that have not come back.
    pub(crate) fn inherit(&mut self, outsiders: &[MemberStatus], dropped: &[Weak<Member>]) {
        let known = self.statuses();
        let is_gone = |outsider: &&MemberStatus| known.iter().all(|one| one.path != outsider.path);
        self.outsiders.extend(outsiders.iter().filter(is_gone).cloned());
        self.dropped.extend_from_slice(dropped);
    }

    /// Lets go of the spare or outsider called `name`.
    pub(crate) fn forget(&mut self, name: &str) {
        self.spares.retain(|spare| spare.name() != name);
        self.outsiders.retain(|outsider| outsider.path.as_deref() != Some(name));
    }

    /// Every role in order, then the disks that hold none.
    pub(crate) fn statuses(&self) -> Vec<MemberStatus> {
        let mut statuses = Vec::new();
        for (index, seat) in self.seats.iter().enumerate() {
            let role = Role(index);
            let status = |member: &Member, unfinished: MemberState| {
                if member.is_complete() {
                    return member.status(Some(role), MemberState::Active);
                }
                let rebuilt_bytes = self.layout.bytes_below(role, member.filled_stripes());
                let rebuilt_bytes = member.is_working().then_some(rebuilt_bytes);
                MemberStatus { rebuilt_bytes, ..member.status(Some(role), unfinished) }
            };
            statuses.push(match &seat.holder {
                Some(holder) => status(holder, MemberState::Rebuilding),
                None => MemberStatus::unused(None, Some(role), MemberState::Missing, None),
            });
            statuses.extend(seat.replacement.iter().map(|new| status(new, MemberState::Replacing)));
        }
        statuses.extend(self.spares.iter().map(|spare| spare.status(None, MemberState::Spare)));
        for outsider in &self.outsiders {
            // The disk that last held an empty role stands in that role's line.
            let is_its_line = |line: &&mut MemberStatus| {
                line.state == MemberState::Missing && line.role == outsider.role
            };
            match statuses.iter_mut().find(is_its_line) {
                Some(line) => *line = outsider.clone(),
                None => statuses.push(outsider.clone()),
            }
        }
        statuses
    }
}
