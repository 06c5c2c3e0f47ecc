//! Moving the data from the old layout to the new: which window comes next, and when.

use std::ops::Range;
use std::time::Duration;

use super::source::Source;
use super::window::Way;
use crate::Role;
use crate::consistency::{Seam, Volume};
use crate::error::IoError;
use crate::format::superblock::Side;
use crate::layout::Level;
use crate::maintenance::Maintenance;
use crate::metadata::Edit;
use crate::options::Access;
use crate::status::{Health, Hindrance, Outline, Progress, Reshaping, Task};
use crate::stripe::Stripes;

/// Clients wait while their bytes are in a window, so one should take about this long.
const WINDOW_TIME: Duration = Duration::from_secs(1);
const FIRST_WINDOW_MEMBER_BYTES: u64 = 1 << 20;
const MOST_WINDOW_MEMBER_BYTES: u64 = 128 << 20;
/// What is read from one member between two seeks, and from all of them, at the most.
const SLICE_MEMBER_BYTES: u64 = 32 << 20;
const SLICE_BYTES: u64 = 128 << 20;

/// How much of each member a window takes, going by how long the last ones took.
struct Stride {
    data_bytes: u64,
    blank_bytes: u64,
}

fn adjusted(bytes: u64, took: Duration) -> u64 {
    match took {
        took if took < WINDOW_TIME / 2 => bytes.saturating_mul(2),
        took if took > WINDOW_TIME * 3 / 2 => bytes.div_ceil(2),
        _ => bytes,
    }
}

pub(super) struct Mover<'a> {
    pub maintenance: &'a Maintenance,
    pub volume: &'a Volume,
    pub seam: &'a Seam,
    pub source: Source<'a>,
    pub new: &'a Stripes,
    stride: Stride,
}

impl Maintenance {
    fn mover(&self) -> Option<Mover<'_>> {
        let (volume, seam) = (&self.volume, self.volume.seam.as_deref()?);
        let old =
            volume.stripes_on(if seam.new_side == Side::Wide { Side::Narrow } else { Side::Wide });
        let stride = Stride {
            data_bytes: FIRST_WINDOW_MEMBER_BYTES,
            blank_bytes: FIRST_WINDOW_MEMBER_BYTES,
        };
        let new = volume.stripes_on(seam.new_side);
        Some(Mover { maintenance: self, volume, seam, source: Source { seam, old }, new, stride })
    }

    /// Whether a reshape is under way that nothing keeps from going on, or from ending.
    pub(in crate::maintenance) fn can_reshape(&self) -> bool {
        self.mover().is_some_and(|mover| mover.obstacle().is_none())
    }

    pub(crate) fn has_reshape_to_end(&self) -> bool {
        let has_moved_all = self.volume.seam.as_ref().is_some_and(|seam| seam.has_moved_all());
        has_moved_all && self.progress.lock().is_none() && self.can_reshape()
    }

    /// Moves data until all has been, or the array stops.
    pub(in crate::maintenance) async fn move_data(&self) -> Result<(), IoError> {
        let Some(mut mover) = self.mover() else { return Ok(()) };
        let outcome = mover.run().await;
        *self.progress.lock() = None;
        *self.reshape_error.lock() = outcome.err();
        self.members().changed.notify(usize::MAX);
        outcome
    }

    /// Before a stop: moves the first few windows of a growth, after which Linux can go on with it.
    pub(crate) async fn pass_first_windows(&self) -> Result<(), IoError> {
        let Some(mut mover) = self.mover().filter(|mover| mover.seam.course.draws_apart()) else {
            return Ok(());
        };
        while mover.obstacle().is_none()
            && mover.window(0).is_some_and(|(_, way)| way == Way::ThroughSlots)
        {
            mover.step(u64::MAX).await?;
        }
        Ok(())
    }

    pub(crate) fn reshaping(&self, is_raid0: bool) -> Option<Reshaping> {
        let mover = self.mover()?;
        let (course, old) = (&mover.seam.course, mover.source.old.roster());
        let (mut from, mut to) = (Outline::of(&course.old), Outline::of(&course.new));
        if is_raid0 {
            (from, to) = (from.without_last_role(Level::Raid0), to.without_last_role(Level::Raid0));
        } else if from.level == Level::Raid6 && !old.layout.holds_data(Role(from.raid_disks - 1)) {
            let has_q = old.seats[from.raid_disks - 1].members().any(|member| member.is_complete());
            from = if has_q { from } else { from.without_last_role(Level::Raid5) };
        }
        let trouble = self.reshape_error.lock().and_then(|error| match error {
            IoError::NoSpace => Some(Hindrance::NoSpace),
            IoError::Unrecoverable | IoError::Stalled => Some(Hindrance::Unreadable),
            _ => None,
        });
        let moved = course.moved(mover.seam.position());
        let (moved_bytes, total_bytes) = (moved.end - moved.start, course.length_bytes());
        Some(Reshaping {
            from,
            to,
            moved_bytes,
            total_bytes,
            hindrance: mover.obstacle().or(trouble),
        })
    }
}

impl Mover<'_> {
    fn obstacle(&self) -> Option<Hindrance> {
        match () {
            () if self.volume.members().options.access == Access::ReadOnly => {
                Some(Hindrance::ReadOnly)
            }
            () if self.volume.stripes.trust.needs_resync() => Some(Hindrance::Resync),
            () if self.seam.course.unmoved(self.seam.position()).is_empty() => None,
            () => self.window(0).is_none().then_some(Hindrance::NoSlots),
        }
    }

    async fn run(&mut self) -> Result<(), IoError> {
        let (maintenance, course) = (self.maintenance, &self.seam.course);
        let runtime = &maintenance.members().runtime;
        let done_bytes = |seam: &Seam| {
            let moved = course.moved(seam.position());
            course.share_bytes(moved.end - moved.start)
        };
        let (started, first_bytes) = (runtime.now(), done_bytes(self.seam));
        while !self.seam.has_moved_all() && !maintenance.is_stopping() && self.obstacle().is_none()
        {
            if maintenance.members().roster().health() == Health::Failed {
                return Err(IoError::Failed);
            }
            let (done_bytes, elapsed) = (done_bytes(self.seam), runtime.now() - started);
            *maintenance.progress.lock() = Some(Progress {
                task: Task::Resync,
                is_reshape: true,
                done_bytes,
                total_bytes: course.share_bytes(course.length_bytes()),
                bytes_per_second: (done_bytes - first_bytes) as f64
                    / elapsed.as_secs_f64().max(1e-3),
            });
            let (slice, began) = (maintenance.begin_slice(), runtime.now());
            let member_bytes = self.step(slice.member_bytes()).await?;
            *maintenance.reshape_error.lock() = None;
            if !self.seam.has_moved_all() {
                maintenance.give_way(runtime.now() - began).await;
                slice.rest(member_bytes, || true).await;
            }
            runtime.yield_now().await;
        }
        Ok(())
    }

    /// The next window for data, of about `member_bytes`. `None` if there is no safe one.
    fn window(&self, member_bytes: u64) -> Option<(Range<u64>, Way)> {
        let (course, position) = (&self.seam.course, self.seam.position());
        let windows =
            |member_bytes: u64| course.windows(position, course.bytes_filling(member_bytes));
        let member_bytes = member_bytes.min(self.volume.members().options.reshape_window_bytes);
        let straight = windows(member_bytes).find(|window| course.is_clear(window, position));
        straight.map(|window| (window, Way::Straight)).or_else(|| {
            let slot_bytes = self.seam.slot_bytes(&self.new.roster());
            let most_bytes = slot_bytes
                .min(member_bytes)
                .min(self.slice_member_bytes())
                .max(course.least_room_bytes());
            let fits = |window: &Range<u64>| {
                course.member_bytes_of(window) <= slot_bytes && course.is_self_contained(window)
            };
            Some((windows(most_bytes).find(fits)?, Way::ThroughSlots))
        })
    }

    pub(super) fn slice_member_bytes(&self) -> u64 {
        SLICE_MEMBER_BYTES.min(SLICE_BYTES / self.seam.course.new.geometry().members as u64)
    }

    /// The longest window within the stride that seems blank, if one is at least `least_bytes`.
    async fn blank_window(&mut self, least_bytes: u64) -> Option<Range<u64>> {
        let (course, position) = (&self.seam.course, self.seam.position());
        loop {
            let most_bytes =
                course.bytes_filling(self.stride.blank_bytes.max(course.least_room_bytes()));
            let window =
                course.windows(position, most_bytes).find(|it| course.is_self_contained(it))?;
            if self.source.seems_blank(&window).await {
                return Some(window).filter(|window| window.end - window.start >= least_bytes);
            } else if most_bytes <= least_bytes
                || self.stride.blank_bytes <= course.least_room_bytes()
            {
                return None;
            }
            self.stride.blank_bytes /= 2;
        }
    }

    /// Moves one window, of at most `member_bytes` if it has data. Returns what counts against a cap.
    async fn step(&mut self, member_bytes: u64) -> Result<u64, IoError> {
        let (members, course) = (self.volume.members(), &self.seam.course);
        // Its source may be half overwritten, and the slots all that is left of it.
        self.seam.check_settled()?;
        let mut editor = self.volume.edit_metadata().await.expect("a reshape has metadata");
        if editor.has_unlisted_loss() {
            editor.apply(Edit::DropLost).await?;
        }
        drop(editor);
        let (window, way) =
            self.window(self.stride.data_bytes.min(member_bytes)).ok_or(IoError::Stalled)?;
        let (began, zeroes_fast) = (members.runtime.now(), self.new.roster().zeroes_fast());
        if !zeroes_fast {
            self.stride.blank_bytes = self.stride.blank_bytes.min(member_bytes);
        }
        self.stride.blank_bytes =
            self.stride.blank_bytes.max(self.stride.data_bytes.min(member_bytes));
        if let Some(blank) = self.blank_window(window.end - window.start).await
            && self.move_window(&blank, Way::Blank).await?
        {
            self.stride.blank_bytes =
                adjusted(self.stride.blank_bytes, members.runtime.now() - began)
                    .min(course.new.member_bytes());
            return Ok(if zeroes_fast { 0 } else { course.member_bytes_of(&blank) });
        }
        self.move_window(&window, way).await?;
        self.stride.data_bytes = adjusted(self.stride.data_bytes, members.runtime.now() - began)
            .min(MOST_WINDOW_MEMBER_BYTES);
        Ok(course.member_bytes_of(&window))
    }
}
