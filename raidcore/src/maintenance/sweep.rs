//! Walking the stripes in order, two windows at a time, skipping holes and giving way to clients.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Maintenance;
use crate::disk::Content;
use crate::double_buffer::double_buffered;
use crate::error::IoError;
use crate::layout::Layout;
use crate::member::Roster;
use crate::ranges::cut;
use crate::status::{Health, Progress, Task};
use crate::stripe::{Band, Bands, Locked, Mode, Proof, Span, Stripes, Units};

/// What one window reads from one member, and from all of them, at the most.
const WINDOW_MEMBER_BYTES: u64 = 2 << 20;
const WINDOW_BYTES: u64 = 32 << 20;
/// The most windows between two looks at the holes and the clock.
const BURST_WINDOWS: usize = 256;
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(10);

/// What a sweep does. Every method that takes stripes is called with those locked.
pub(super) trait Job {
    const TASK: Task;
    const MODE: Mode;

    /// Whether to go on.
    fn is_wanted(&self) -> bool;

    /// The first run within `stripes` that needs any attention.
    async fn first_due(&self, _roster: &Roster, stripes: &Range<u64>) -> Option<Range<u64>> {
        Some(stripes.clone())
    }

    /// Deals with stripes that are holes on every member. Returns the end of those it has.
    async fn pass_holes(&self, roster: &Roster, stripes: Range<u64>) -> Result<u64, IoError>;

    async fn process(&self, roster: &Roster, bands: Bands) -> Result<(), IoError>;

    /// Everything below `stripe` is done.
    fn advance(&self, stripe: u64);

    /// Makes it so that a restart goes on from `stripe`.
    async fn checkpoint(&self, stripe: u64) -> Result<(), IoError>;
}

fn window_member_bytes(layout: &Layout) -> u64 {
    WINDOW_MEMBER_BYTES.min(WINDOW_BYTES / layout.units().next_power_of_two() as u64)
}

/// How much of a member the first `stripes` take.
pub(super) fn member_bytes_below(layout: &Layout, stripes: u64) -> u64 {
    (layout.member_bytes() as f64 * stripes as f64 / layout.stripes() as f64) as u64
}

impl Maintenance {
    /// Runs `job` from `stripe` on. Returns whether it reached the end.
    pub(super) async fn sweep<J: Job>(
        &self,
        job: &J,
        side: &Stripes,
        stripe: u64,
    ) -> Result<bool, IoError> {
        let outcome = self.walk(job, side, stripe).await;
        *self.progress.lock() = None;
        outcome
    }

    async fn walk<J: Job>(&self, job: &J, side: &Stripes, first: u64) -> Result<bool, IoError> {
        let runtime = &self.members().runtime;
        let (layout, in_use) = (side.roster().layout.clone(), self.volume.stripes_in_use(side));
        let (first, end, started) = (first.max(in_use.start), in_use.end, runtime.now());
        let quarter = end.div_ceil(4);
        let (mut stripe, mut saved) = (first, (first, started));
        while stripe < end {
            if self.members().roster().health() == Health::Failed {
                return Err(IoError::Failed);
            } else if self.is_stopping() || !job.is_wanted() {
                return job.checkpoint(stripe).await.map(|()| false);
            } else if stripe - saved.0 >= quarter || runtime.now() - saved.1 >= CHECKPOINT_PERIOD {
                job.checkpoint(stripe).await?;
                saved = (stripe, runtime.now());
            }
            let bytes = |stripes: u64| member_bytes_below(&layout, stripes);
            let elapsed_seconds = (runtime.now() - started).as_secs_f64();
            *self.progress.lock() = Some(Progress {
                task: J::TASK,
                is_reshape: false,
                done_bytes: bytes(stripe),
                total_bytes: layout.member_bytes(),
                bytes_per_second: if elapsed_seconds > 0.0 {
                    bytes(stripe - first) as f64 / elapsed_seconds
                } else {
                    0.0
                },
            });
            stripe = self.step(job, side, stripe..end.min(stripe + quarter)).await?;
            runtime.yield_now().await;
        }
        Ok(true)
    }

    /// Deals with the start of `stripes`, and returns how far it came.
    async fn step<J: Job>(
        &self,
        job: &J,
        side: &Stripes,
        stripes: Range<u64>,
    ) -> Result<u64, IoError> {
        // A first look without the lock keeps the locked range to what will be skipped.
        let (need, end) = self.survey(job, side, &stripes, None).await;
        if need == Some(Content::Data) {
            return self.burst(job, side, stripes.start..end).await;
        }
        let stripes = stripes.start..end;
        let locked = side.locks.lock(J::MODE, [Span::whole(stripes.clone())]).await;
        let end = match self.survey(job, side, &stripes, Some(Proof::Reading)).await {
            (None, end) => end,
            (Some(Content::Hole), end) => {
                job.pass_holes(&side.roster(), stripes.start..end).await?
            }
            (Some(Content::Data), end) => {
                drop(locked);
                return self.burst(job, side, stripes.start..end).await;
            }
        };
        job.advance(end);
        Ok(end)
    }

    /// What the first of `stripes` holds if it needs attention, and where that may change.
    async fn survey(
        &self,
        job: &impl Job,
        side: &Stripes,
        stripes: &Range<u64>,
        proof: Option<Proof>,
    ) -> (Option<Content>, u64) {
        let roster = side.roster();
        let (content, end) = match (job.first_due(&roster, stripes).await, proof) {
            (None, _) => return (None, stripes.end),
            (Some(due), _) if due.start > stripes.start => return (None, due.start),
            (Some(due), None) => side.hinted_allocation(&roster, &due).await,
            (Some(due), Some(proof)) => side.allocation(&roster, &due, proof).await,
        };
        (Some(content), end)
    }

    /// Processes windows from the start of `stripes` while no client wants the disks. When one
    /// does, it then rests for as long as it has worked, and anyway as long as the cap demands.
    async fn burst<J: Job>(
        &self,
        job: &J,
        side: &Stripes,
        stripes: Range<u64>,
    ) -> Result<u64, IoError> {
        let runtime = &self.members().runtime;
        let layout = side.roster().layout.clone();
        let window_stripes = (window_member_bytes(&layout) / layout.geometry().chunk_bytes).max(1);
        let slice = self.begin_slice();
        let most_stripes = slice.member_bytes() / member_bytes_below(&layout, 1).max(1);
        let stripes =
            stripes.start..stripes.end.min(stripes.start.saturating_add(most_stripes.max(1)));
        let windows = cut(stripes.clone(), window_stripes).take(BURST_WINDOWS).enumerate();
        let may_begin = |index: usize| {
            let is_wanted = || !slice.is_over() && job.is_wanted();
            index == 0 || is_wanted() && (index == 1 || !self.has_clients.load(Relaxed))
        };
        let windows = windows
            .map_while(|(index, window)| may_begin(index).then(|| self.window(job, side, window)));
        let (mut reached, mut last_ended, mut worked) =
            (stripes.start, runtime.now(), Duration::ZERO);
        double_buffered(windows, |(end, _locked)| {
            job.advance(end);
            let now = runtime.now();
            worked = if self.has_clients.load(Relaxed) {
                worked + (now - last_ended)
            } else {
                Duration::ZERO
            };
            (reached, last_ended) = (end, now);
        })
        .await?;
        self.give_way(worked).await;
        slice.rest(member_bytes_below(&layout, reached - stripes.start), || job.is_wanted()).await;
        Ok(reached)
    }

    /// Rests for as long as a task has `worked`, if clients have been active.
    pub(super) async fn give_way(&self, worked: Duration) {
        if self.has_clients.swap(false, Relaxed) && !worked.is_zero() && !self.is_stopping() {
            self.members().runtime.sleep(worked.min(CHECKPOINT_PERIOD)).await;
        }
    }

    /// The lock goes with the result, so that the job advances under it.
    async fn window<'s, J: Job>(
        &self,
        job: &J,
        side: &'s Stripes,
        stripes: Range<u64>,
    ) -> Result<(u64, Locked<'s>), IoError> {
        let locked = side.locks.lock(J::MODE, [Span::whole(stripes.clone())]).await;
        let roster = side.roster();
        let layout = &roster.layout;
        // More than one part only where a single chunk is larger than a window.
        for rows in cut(0..layout.unit_bytes(stripes.start), window_member_bytes(layout)) {
            let band = |stripe| {
                Band::new(stripe, rows.start..rows.end.min(layout.unit_bytes(stripe)), Units::NONE)
            };
            let bands = stripes.clone().map(band).collect();
            job.process(&roster, bands).await?;
            self.members().runtime.yield_now().await;
        }
        Ok((stripes.end, locked))
    }
}
