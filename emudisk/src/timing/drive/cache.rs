//! The segments of a drive's buffer. They hold addresses; the data is in the backing disk.

use std::ops::{Index, IndexMut};

use crate::rig;
use crate::timing::Nanos;
use crate::timing::mechanism::Access;

#[derive(Debug)]
pub(super) struct Cache {
    pub segments: Vec<Segment>,
    /// Sectors per segment. Each is a ring, so a longer run overwrites its own start.
    pub capacity: u64,
    /// Whether a segment is of any use after its command.
    pub retains: bool,
    pub dirty_segments: u32,
    /// How many segments are [behind](Segment::is_behind).
    pub behind_segments: u32,
    /// Whether the first segment takes all writes, and nothing else.
    has_write_segment: bool,
    hits_written: bool,
}

/// A run of sectors on its way between the platter and the bus.
#[derive(Clone, Debug, Default)]
pub(super) struct Segment {
    pub role: Role,
    /// Where the run began.
    pub start: u64,
    /// The arm has read, or written, everything before this.
    pub head: u64,
    /// Commands have asked for everything before this.
    pub wanted: u64,
    /// How many commands are using it.
    pub users: u32,
    pub used_at: Nanos,
    /// Since when it has been waiting for the arm.
    pub waiting_since: Nanos,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Role {
    #[default]
    Empty,
    /// It holds sectors that are on the platter. Read-ahead may fill it up to `ahead_to`.
    Clean { ahead_to: u64 },
    /// It takes sectors from the host. Those before `received` are in by `received_at`.
    Dirty { received: u64, received_at: Nanos },
}

impl Segment {
    pub(crate) fn is_dirty(&self) -> bool {
        matches!(self.role, Role::Dirty { .. })
    }

    /// Whether commands have asked for sectors that the arm has not been over.
    pub(crate) fn is_behind(&self) -> bool {
        self.head < self.wanted
    }

    /// Whether it may be given to another run.
    fn is_free(&self) -> bool {
        self.users == 0 && !self.is_behind()
    }
}

impl Cache {
    pub(crate) fn new(cache: &rig::Cache) -> Self {
        Self {
            segments: vec![Segment::default(); cache.segments.max(1) as usize],
            capacity: cache.segment_sectors.into(),
            retains: cache.segments > 0,
            dirty_segments: 0,
            behind_segments: 0,
            has_write_segment: cache.separate_write_segment,
            hits_written: cache.hits_written,
        }
    }

    /// The segment to use next: an empty one, or else the least recently used.
    pub(crate) fn victim(&self, access: Access) -> Option<usize> {
        if self.has_write_segment && access == Access::Write {
            return self[0].is_free().then_some(0);
        }
        // One number, so that finding the least needs no branch.
        let (mut least, mut victim) = (u64::MAX, 0);
        for index in self.has_write_segment.into()..self.segments.len() {
            let segment = &self[index];
            let rank = u64::from(segment.role != Role::Empty) << 63 | segment.used_at;
            let rank = if segment.is_free() { rank } else { u64::MAX };
            if rank < least {
                (least, victim) = (rank, index);
            }
        }
        (least != u64::MAX).then_some(victim)
    }

    /// Starts a new run at `start` in a free segment.
    pub(crate) fn open(&mut self, index: usize, role: Role, start: u64, now: Nanos) {
        self[index] = Segment {
            role,
            start,
            head: start,
            wanted: start,
            users: 0,
            used_at: now,
            waiting_since: now,
        };
        self.dirty_segments += u32::from(self[index].is_dirty());
    }

    /// Notes that commands have asked for everything before `end`.
    pub(crate) fn want(&mut self, index: usize, end: u64) {
        self.change(index, |segment| segment.wanted = segment.wanted.max(end));
    }

    /// Notes that the arm has been over everything before `head`.
    pub(crate) fn reach(&mut self, index: usize, head: u64) {
        self.change(index, |segment| segment.head = head);
    }

    fn change(&mut self, index: usize, change: impl FnOnce(&mut Segment)) {
        let segment = &mut self.segments[index];
        self.behind_segments -= u32::from(segment.is_behind());
        change(segment);
        self.behind_segments += u32::from(segment.is_behind());
    }

    /// Makes a dirty segment clean, if it is written and no command is using it.
    pub(crate) fn settle(&mut self, index: usize) {
        if self[index].is_dirty() && self[index].is_free() {
            self[index].role =
                if self.hits_written { Role::Clean { ahead_to: 0 } } else { Role::Empty };
            self.dirty_segments -= 1;
        }
    }

    /// Forgets the runs that a write to `start..end` makes stale.
    pub(crate) fn invalidate(&mut self, start: u64, end: u64) {
        for segment in &mut self.segments {
            let held_from = segment.start.max(segment.head.saturating_sub(self.capacity));
            // One branch, which is rarely taken, where two would each be a toss of a coin.
            if (held_from < end) & (start < segment.head) && segment.is_free() {
                segment.role = Role::Empty;
            }
        }
    }
}

impl Index<usize> for Cache {
    type Output = Segment;

    fn index(&self, index: usize) -> &Segment {
        &self.segments[index]
    }
}

impl IndexMut<usize> for Cache {
    fn index_mut(&mut self, index: usize) -> &mut Segment {
        &mut self.segments[index]
    }
}
