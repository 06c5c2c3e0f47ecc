//! The way from one layout to another on the same members, and what may be overwritten on it.
//!
//! A *position* is a byte of the array. Going forwards, all below it has been moved.

use std::ops::Range;

use super::{Layout, Level};
use crate::Role;

#[derive(Clone, Debug)]
pub(crate) struct Course {
    pub old: Layout,
    pub new: Layout,
    pub is_backwards: bool,
    /// How far the new data area lies out of the old one's way, on the member where that is least.
    pub headroom_bytes: i64,
}

impl Course {
    /// What clients can use until the end.
    pub(crate) fn size_bytes(&self) -> u64 {
        self.old.size_bytes().min(self.new.size_bytes())
    }

    /// The bytes that are written on the way. Beyond the old size they are zeros.
    pub(crate) fn length_bytes(&self) -> u64 {
        if self.is_backwards { self.size_bytes() } else { self.new.size_bytes() }
    }

    pub(crate) fn moved(&self, position: u64) -> Range<u64> {
        if self.is_backwards { position..self.length_bytes() } else { 0..position }
    }

    pub(crate) fn unmoved(&self, position: u64) -> Range<u64> {
        if self.is_backwards { 0..position } else { position..self.length_bytes() }
    }

    /// Linux goes on only from a multiple of this.
    pub(crate) fn step_bytes(&self) -> u64 {
        self.larger_chunk_bytes() * self.new.geometry().data_units() as u64
    }

    fn larger_chunk_bytes(&self) -> u64 {
        self.old.geometry().chunk_bytes.max(self.new.geometry().chunk_bytes)
    }

    /// The least of each member that must be out of the way, or kept aside, to make progress.
    pub(crate) fn least_room_bytes(&self) -> u64 {
        let is_spread = self.new.geometry().level == Level::Raid10;
        self.larger_chunk_bytes() * if is_spread { self.new.units() as u64 } else { 1 }
    }

    /// Whether the layouts draw apart, so that only the first windows overwrite their own source.
    pub(crate) fn draws_apart(&self) -> bool {
        !self.is_backwards
            && self.array_bytes(&self.new, 1 << 20) > self.array_bytes(&self.old, 1 << 20)
    }

    fn array_bytes(&self, layout: &Layout, member_bytes: u64) -> u64 {
        let geometry = layout.geometry();
        match geometry.level {
            Level::Raid10 => {
                member_bytes.saturating_mul(geometry.members as u64) / layout.units() as u64
            }
            _ => member_bytes.saturating_mul(geometry.data_units() as u64),
        }
    }

    /// The bytes of the array that fill `member_bytes` of every member in the new layout.
    pub(crate) fn bytes_filling(&self, member_bytes: u64) -> u64 {
        self.array_bytes(&self.new, member_bytes)
    }

    /// How much of each member `bytes` of the array fill in the new layout, on average.
    pub(crate) fn share_bytes(&self, bytes: u64) -> u64 {
        let share = self.new.member_bytes() as f64 / self.new.size_bytes() as f64;
        (bytes as f64 * share) as u64
    }

    /// The position that leaves `window` behind.
    pub(crate) fn beyond(&self, window: &Range<u64>) -> u64 {
        if self.is_backwards { window.start } else { window.end }
    }

    /// The windows that begin at `position`, longest first: from about `most_bytes` down to a step.
    pub(crate) fn windows(
        &self,
        position: u64,
        most_bytes: u64,
    ) -> impl Iterator<Item = Range<u64>> {
        let (step, left) = (self.step_bytes(), self.unmoved(position));
        let steps = (most_bytes / step).max(1).min((left.end - left.start).div_ceil(step));
        (1..=steps).rev().map(move |steps| match self.is_backwards {
            true => position.div_ceil(step).saturating_sub(steps) * step..position,
            false => position..left.end.min((position / step + steps) * step),
        })
    }

    /// Whether `window` can be written in the new layout without touching any stripe of the old
    /// that is needed at `position`.
    pub(crate) fn is_clear(&self, window: &Range<u64>, position: u64) -> bool {
        let needed = self.unmoved(position);
        let needed = needed.start..needed.end.min(self.size_bytes());
        let (old, new) = (self.old.stripes_touched(&needed), self.new.stripes_touched(window));
        let shared_roles = self.old.geometry().members.min(self.new.geometry().members);
        needed.is_empty()
            || (0..shared_roles).map(Role).all(|role| {
                let (old, new) =
                    (self.old.member_range(role, &old), self.new.member_range(role, &new));
                let (lower_end, upper_start) =
                    if self.is_backwards { (old.end, new.start) } else { (new.end, old.start) };
                lower_end as i64 <= upper_start as i64 + self.headroom_bytes
            })
    }

    /// Whether `window` overwrites nothing that is needed once it has been moved.
    pub(crate) fn is_self_contained(&self, window: &Range<u64>) -> bool {
        self.is_clear(window, self.beyond(window))
    }

    /// The most that `window` takes of any member in the new layout.
    pub(crate) fn member_bytes_of(&self, window: &Range<u64>) -> u64 {
        let stripes = self.new.stripes_touched(window);
        let ranges = (0..self.new.geometry().members)
            .map(|role| self.new.member_range(Role(role), &stripes));
        ranges.map(|range| range.end - range.start).max().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::layout::Geometry;

    const CHUNK: u64 = 4096;

    /// Every block of a member that the stripes under `bytes` take, moved by `shift_bytes`.
    fn blocks(layout: &Layout, bytes: &Range<u64>, shift_bytes: i64) -> HashSet<(Role, i64)> {
        let stripes = layout.stripes_touched(bytes).filter(|_| !bytes.is_empty());
        let units = stripes
            .flat_map(|stripe| (0..layout.units()).map(move |unit| layout.locate(stripe, unit)));
        let rows = || (0..layout.geometry().chunk_bytes).step_by(CHUNK as usize);
        units
            .flat_map(|at| {
                rows().map(move |row| (at.role, (at.offset.0 + row) as i64 + shift_bytes))
            })
            .collect()
    }

    #[test]
    fn every_course_reaches_its_end_and_overwrites_nothing_that_is_needed() {
        let shapes = [(Level::Raid5, 3), (Level::Raid6, 4), (Level::Raid10, 3), (Level::Raid10, 4)];
        let changes =
            [(1, 1, 1), (2, 1, 4), (1, 4, 1), (0, 1, 4), (0, 4, 1), (-1, 1, 1), (-1, 2, 1)];
        for ((level, members), (added, old_chunks, new_chunks)) in
            shapes.into_iter().flat_map(|shape| changes.map(|change| (shape, change)))
        {
            let layout = |members: i64, chunks| {
                Layout::new(Geometry::new(level, members as usize, chunks * CHUNK), 48 * CHUNK)
                    .unwrap()
            };
            for headroom_bytes in [0, 8 * CHUNK as i64] {
                let course = Course {
                    old: layout(members + 1, old_chunks),
                    new: layout(members + 1 + added, new_chunks),
                    is_backwards: added < 0,
                    headroom_bytes,
                };
                let shift_bytes =
                    if course.is_backwards { headroom_bytes } else { -headroom_bytes };
                let mut position = if course.is_backwards { course.length_bytes() } else { 0 };
                while !course.unmoved(position).is_empty() {
                    let windows = || {
                        course
                            .windows(position, course.bytes_filling(4 * course.least_room_bytes()))
                    };
                    let plain = windows().find(|window| course.is_clear(window, position));
                    assert!(plain.is_some() || headroom_bytes == 0, "{course:?} at {position}");
                    let aside = || windows().find(|window| course.is_self_contained(window));
                    let window = plain
                        .clone()
                        .or_else(aside)
                        .unwrap_or_else(|| panic!("{course:?} at {position}"));
                    let needed = course.unmoved(if plain.is_some() {
                        position
                    } else {
                        course.beyond(&window)
                    });
                    let needed = blocks(
                        &course.old,
                        &(needed.start..needed.end.min(course.size_bytes())),
                        0,
                    );
                    assert!(blocks(&course.new, &window, shift_bytes).is_disjoint(&needed));
                    position = course.beyond(&window);
                }
            }
        }
    }
}
