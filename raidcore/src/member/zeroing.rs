//! Zeroing at the pace that a disk has shown, whatever it claims, so that no command misses its
//! deadline.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use super::commands::{Commands, Effect};
use super::{Member, Members};
use crate::Disk;
use crate::disk::{DiskError, Provision};
use crate::format::BLOCK_BYTES;
use crate::options::bounded_deadline;
use crate::options::safeguard::Rule;

/// What one command may zero on a local disk that is quick at it.
pub(crate) const FAST_ZERO_BYTES: u64 = 1 << 30;
/// A server may be quick over holes and slow over data, so its past says less.
const UNPROVEN_ZERO_BYTES: u64 = 32 << 20;
const SLOW_ZERO_BYTES: u64 = 8 << 20;
const FIRST_STEP_BYTES: u64 = 1 << 20;
/// A step should take no more than this share of the write deadline.
const STEPS_PER_DEADLINE: u32 = 8;

/// How much a member is asked to zero at a time.
pub(super) struct Pace {
    step_bytes: AtomicU64,
    most_bytes: u64,
    has_proved_slow: AtomicBool,
}

impl Pace {
    pub(crate) fn new(disk: &dyn Disk) -> Self {
        let most_bytes = match (disk.info().zeroes_fast, disk.knows_holes()) {
            (true, true) => FAST_ZERO_BYTES,
            (true, false) => UNPROVEN_ZERO_BYTES,
            (false, _) => SLOW_ZERO_BYTES,
        };
        Self { step_bytes: FIRST_STEP_BYTES.into(), most_bytes, has_proved_slow: false.into() }
    }

    fn learn(&self, done_bytes: u64, took: Duration, aim: Duration) {
        let step_bytes = self.step_bytes.load(Relaxed);
        if took > aim {
            let fitting_bytes = (done_bytes as f64 * aim.div_duration_f64(took)) as u64;
            self.step_bytes.store(
                fitting_bytes.next_multiple_of(16 * BLOCK_BYTES).max(16 * BLOCK_BYTES),
                Relaxed,
            );
            if done_bytes >= FIRST_STEP_BYTES {
                self.has_proved_slow.store(fitting_bytes < UNPROVEN_ZERO_BYTES, Relaxed);
            }
        } else if done_bytes == step_bytes && took < aim / 2 {
            self.step_bytes.store(self.most_bytes.min(2 * step_bytes), Relaxed);
            if step_bytes >= UNPROVEN_ZERO_BYTES {
                self.has_proved_slow.store(false, Relaxed);
            }
        }
    }
}

impl Member {
    /// Whether it claims to zero much faster than it writes, and has not shown otherwise.
    pub(crate) fn zeroes_fast(&self) -> bool {
        self.disk.info().zeroes_fast && !self.zeroing.has_proved_slow.load(Relaxed)
    }

    /// The most to zero while others wait.
    pub(crate) fn zero_step_bytes(&self) -> u64 {
        let most_bytes = if self.zeroes_fast() { self.zeroing.most_bytes } else { SLOW_ZERO_BYTES };
        most_bytes.min(8 * self.zeroing.step_bytes.load(Relaxed))
    }
}

impl Members {
    /// Zeroes ranges of one disk, a step at a time. Returns the result for each.
    pub(super) async fn zero(
        &self,
        member: &Arc<Member>,
        ranges: Vec<(Range<u64>, Provision)>,
    ) -> Vec<Result<(), DiskError>> {
        let aim = bounded_deadline(self.options.write_deadline) / STEPS_PER_DEADLINE;
        let is_paced = Rule::Hints.is_kept(&self.options);
        let mut results = vec![Ok(()); ranges.len()];
        let mut left: VecDeque<_> = ranges.into_iter().enumerate().collect();
        while !left.is_empty() && member.is_working() && !self.is_suspended() {
            let step_bytes =
                if is_paced { member.zeroing.step_bytes.load(Relaxed) } else { u64::MAX };
            let (mut commands, mut indexes) = (Commands::new(self, Effect::Writes), Vec::new());
            let (started, mut done_bytes) = (self.runtime.now(), 0);
            while done_bytes < step_bytes
                && let Some((index, (range, provision))) = left.pop_front()
            {
                member.assert_valid(&range);
                let len = (range.end - range.start).min(step_bytes - done_bytes);
                commands.push(member, member.disk.zero(range.start, len, provision));
                indexes.push(index);
                done_bytes += len;
                if range.start + len < range.end {
                    left.push_front((index, (range.start + len..range.end, provision)));
                }
            }
            for (index, result) in indexes.into_iter().zip(commands.finish().await) {
                if result.is_err() {
                    results[index] = result;
                    left.retain(|(other, _)| *other != index);
                }
            }
            member.zeroing.learn(done_bytes, self.runtime.now().saturating_sub(started), aim);
        }
        left.into_iter().for_each(|(index, _)| results[index] = Err(DiskError::TimedOut));
        results
    }
}
