//! What the arm does next. It works a track at a time, never a sector at a time.

use super::cache::Role;
use super::{Drive, Stage};
use crate::rig::ReadAhead;
use crate::timing::Nanos;
use crate::timing::command::Op;
use crate::timing::mechanism::{Access, Pass};
use crate::timing::timeline::Activity;

/// Waiting this long counts as being one unit of time nearer, so that nothing starves.
const AGEING_DIVISOR: Nanos = 128;

/// A move to a track, the wait for a sector and a pass from there on.
#[derive(Debug)]
pub(super) struct Stroke {
    pub segment: usize,
    pub pass: Pass,
    pub began_at: Nanos,
    on_track_at: Nanos,
    /// The end of the sectors behind the pass, if the head has taken them before it.
    out_of_order_to: Option<u64>,
}

/// The segment that the arm last chose, and the sector up to which it stays with it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Job {
    pub segment: usize,
    end: u64,
}

#[derive(Clone, Copy)]
enum Candidate {
    Segment(usize),
    MissedRead(usize),
}

impl Drive {
    /// The first sector that the head has not yet brought into a clean segment.
    pub(super) fn filled(&self, segment: usize, now: Nanos) -> u64 {
        self.pass_of(segment).map_or(self.cache[segment].head, |pass| pass.progress(now))
    }

    pub(super) fn pass_of(&self, segment: usize) -> Option<&Pass> {
        self.stroke.as_ref().filter(|stroke| stroke.segment == segment).map(|stroke| &stroke.pass)
    }

    pub(super) fn direct_arm(&mut self, now: Nanos) {
        if self.stroke.is_some() {
            if self.is_reading_unasked() && (self.has_candidate() || self.write_cache_wants_arm()) {
                self.stop_read_ahead(now);
            }
            if self.stroke.is_some() {
                return;
            }
        }
        if self.is_at_log() {
            return;
        }
        let Job { segment, end } = self.job;
        if self.cache[segment].head < end && self.needs_arm(segment) {
            return self.begin_stroke(segment, now, now);
        }
        let has_write_cache = self.write_back.is_some();
        if has_write_cache && self.write_back_on_demand(now) {
            return;
        }
        if self.has_candidate()
            && let Some(segment) = self.choose(now)
        {
            if let Some(write_back) = &mut self.write_back {
                write_back.give_way(self.cache[segment].head, now);
            }
            self.take_job(segment, now, now);
        } else if !(has_write_cache && self.write_back_unasked(now)) && self.may_read_ahead(segment)
        {
            self.begin_stroke(segment, now, now);
        }
    }

    /// Turns the arm to a segment. The head does nothing before `ready_at`.
    pub(super) fn take_job(&mut self, segment: usize, now: Nanos, ready_at: Nanos) {
        self.job = Job { segment, end: self.cache[segment].wanted };
        self.begin_stroke(segment, now, ready_at);
    }

    pub(super) fn end_stroke(&mut self) {
        let Some(Stroke { segment, pass, began_at, on_track_at, out_of_order_to }) =
            self.stroke.take()
        else {
            return;
        };
        let ended_at = pass.ends_at;
        if self.recorder.is_on() {
            let asked = self.cache[segment].wanted.clamp(pass.start, pass.end);
            let (starts_at, asked_until) = (pass.starts_at, pass.reaches(asked).min(ended_at));
            self.recorder.note(Activity::Seek, began_at, on_track_at);
            self.recorder.note(Activity::Rotate, on_track_at, starts_at.min(ended_at));
            self.recorder.note(Activity::Media, starts_at, asked_until);
            self.recorder.note(Activity::ReadAhead, asked_until, ended_at);
        }
        self.arm_busy += ended_at - began_at;
        self.arm_free_at = ended_at;
        self.cache.reach(segment, out_of_order_to.unwrap_or(pass.end));
        self.cache[segment].waiting_since = ended_at;
        self.cache.settle(segment);
    }

    /// Makes the head stop once it has what commands asked for, or now if it is past that.
    pub(super) fn stop_read_ahead(&mut self, now: Nanos) {
        let segment = &mut self.cache[self.job.segment];
        let Role::Clean { ahead_to } = &mut segment.role else { return };
        *ahead_to = 0;
        let Some(Stroke { pass, on_track_at, .. }) = &mut self.stroke else { return };
        let reached = pass.progress(now);
        if reached < segment.wanted {
            pass.cut(segment.wanted.min(pass.end));
        } else {
            // A seek cannot be abandoned half way.
            (pass.end, pass.ends_at) = (reached, now.max(*on_track_at));
            if pass.ends_at == now {
                self.end_stroke();
            }
        }
    }

    fn is_reading_unasked(&self) -> bool {
        self.stroke
            .as_ref()
            .is_some_and(|stroke| stroke.pass.end > self.cache[stroke.segment].wanted)
    }

    /// Whether the arm could do something for `index` that a command asked for.
    fn needs_arm(&self, index: usize) -> bool {
        let segment = &self.cache[index];
        segment.is_behind() && segment.head < self.reach(index)
    }

    /// How far the arm can go in a segment: to the end of the data, or of the free space.
    fn reach(&self, index: usize) -> u64 {
        let segment = &self.cache[index];
        match segment.role {
            Role::Empty => 0,
            Role::Dirty { received, .. } => received,
            Role::Clean { ahead_to } => {
                let unsent = self.tasks.iter().filter(|task| task.stage == Stage::Using(index));
                let room = unsent.map(|task| task.next + self.cache.capacity);
                room.fold(ahead_to.max(segment.wanted), u64::min)
            }
        }
    }

    fn may_read_ahead(&self, index: usize) -> bool {
        let segment = &self.cache[index];
        matches!(segment.role, Role::Clean { ahead_to } if segment.head < ahead_to)
            && segment.head < self.reach(index)
            && (self.rig.cache.read_ahead != ReadAhead::Cylinder
                || self.mechanism.geometry.locate(segment.head).cylinder == self.mechanism.cylinder)
    }

    /// As [`candidates`](Self::candidates) would say. Most often there is plainly none.
    fn has_candidate(&self) -> bool {
        let served =
            self.stroke.as_ref().is_some_and(|stroke| self.cache[stroke.segment].is_behind());
        (self.cache.behind_segments > served.into()
            || self.tasks.iter().any(|task| task.stage == Stage::Waiting))
            && self.candidates().next().is_some()
    }

    /// Work that the arm could turn to.
    fn candidates(&self) -> impl Iterator<Item = Candidate> {
        let elsewhere = |&index: &usize| self.pass_of(index).is_none() && self.needs_arm(index);
        let segments = (0..self.cache.segments.len()).filter(elsewhere).map(Candidate::Segment);
        let mut has_room = None;
        let missed = self.tasks.iter().enumerate().filter(move |(_, task)| {
            task.stage == Stage::Waiting
                && task.command.op == Op::Read
                && *has_room.get_or_insert_with(|| self.cache.victim(Access::Read).is_some())
        });
        segments.chain(missed.map(|(index, _)| Candidate::MissedRead(index)))
    }

    /// Picks the work with the shortest positioning time, and returns its segment.
    fn choose(&mut self, now: Nanos) -> Option<usize> {
        let best = {
            let mut candidates = self.candidates().peekable();
            let first = candidates.next()?;
            match candidates.peek() {
                None => first,
                Some(_) => candidates.chain([first]).min_by_key(|&work| self.cost(work, now))?,
            }
        };
        match best {
            Candidate::Segment(segment) => Some(segment),
            Candidate::MissedRead(task) => {
                let segment = self.open_load(task, now)?;
                // Queued reads that continue this one can now share its run.
                self.admit(now);
                Some(segment)
            }
        }
    }

    fn cost(&self, candidate: Candidate, now: Nanos) -> Nanos {
        let (sector, access, since) = match candidate {
            Candidate::Segment(index) => {
                (self.cache[index].head, self.access(index), self.cache[index].waiting_since)
            }
            Candidate::MissedRead(index) => {
                (self.tasks[index].command.start, Access::Read, self.tasks[index].decoded_at)
            }
        };
        let place = self.mechanism.geometry.locate(sector);
        let on_track_at = now + self.mechanism.travel(&place, access);
        self.mechanism.arrival(&place, on_track_at) + since / AGEING_DIVISOR
    }

    fn access(&self, segment: usize) -> Access {
        if self.cache[segment].is_dirty() { Access::Write } else { Access::Read }
    }

    fn begin_stroke(&mut self, index: usize, now: Nanos, ready_at: Nanos) {
        let segment = &self.cache[index];
        let start = segment.head;
        let place = self.mechanism.geometry.locate(start);
        let end = self.reach(index).min(place.track_end);
        let travel = self.mechanism.travel(&place, self.access(index));
        let (mut began_at, mut earliest) = (now, ready_at);
        if let Role::Dirty { received, received_at } = segment.role {
            // The arm has been free to seek since the command was decoded, data or no data.
            began_at = self.arm_free_at.max(segment.waiting_since);
            // Neither the first sector nor the last may come round before it is in the buffer.
            let is_in_at = |sector| {
                received_at.saturating_sub(self.bus_time(Access::Write, received - sector - 1))
            };
            let to_last = self.mechanism.sweep(&place, end - 1 - start);
            let fence =
                (segment.wanted - segment.start) * u64::from(self.rig.controller.write_fence) / 256;
            let first_needed = (segment.start + fence).clamp(start, received - 1);
            earliest =
                earliest.max(is_in_at(first_needed)).max(is_in_at(end - 1).saturating_sub(to_last));
        }
        let on_track_at = began_at + travel;
        let mut pass = self.mechanism.pass(&place, start, end, earliest.max(on_track_at));
        let out_of_order_to =
            self.landing_within(index, &pass, on_track_at.max(earliest)).map(|landing| {
                pass.cut(landing);
                end
            });
        let segment = &mut self.cache[index];
        if self.rig.cache.reads_on_arrival && !segment.is_dirty() && segment.start == start {
            segment.start -= pass.sectors_awaited(on_track_at).min(start - place.track_start);
        }
        self.mechanism.move_to(&place);
        self.stroke = Some(Stroke { segment: index, pass, began_at, on_track_at, out_of_order_to });
    }

    /// The sector at which the head can start out of order, if that is one that was asked for.
    fn landing_within(&self, index: usize, pass: &Pass, ready_at: Nanos) -> Option<u64> {
        let (segment, controller) = (&self.cache[index], &self.rig.controller);
        let landing = match segment.role {
            Role::Dirty { received_at, .. } if controller.writes_out_of_order => {
                pass.landing(ready_at.max(received_at))
            }
            Role::Clean { .. } if controller.reads_out_of_order => pass.landing(ready_at),
            _ => return None,
        };
        (landing < pass.end.min(segment.wanted)).then_some(landing)
    }
}
