//! Scrubs at a fixed interval.

use std::time::{Duration, SystemTime};

use raidcore::Array;
use raidcore::array::{Health, ManageError, ScrubMode, ScrubReport};
use tokio_util::sync::CancellationToken;

/// The date is looked at this often, since it moves on while a machine is suspended.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// Scrubs `array` every `interval`, until `stop`. A scrub that falls due while the array is
/// degraded or busy waits for it, and one that has been paused or interrupted is not begun anew.
pub async fn run(array: Array, interval: Duration, mode: ScrubMode, stop: CancellationToken) {
    let last = array.status().last_scrub.map(|scrub| scrub.finished_unix_seconds);
    let mut due = first_due(unix_now(), last.map(Duration::from_secs), interval);
    loop {
        let status = array.status();
        if status.unfinished_scrub.is_some() && !status.read_only {
            due = due.max(unix_now() + interval);
        }
        let left = due.saturating_sub(unix_now());
        let nap = if left.is_zero() { interval } else { left }.min(LONGEST_SLEEP);
        if left.is_zero() && status.health == Health::Healthy && status.progress.is_none() {
            let was_busy = matches!(scrub(&array, mode).await, Err(ManageError::Busy(_)));
            due = unix_now() + if was_busy { nap } else { interval };
        } else if stop.run_until_cancelled(tokio::time::sleep(nap)).await.is_none() {
            return;
        }
        if stop.is_cancelled() {
            return;
        }
    }
}

/// Runs one scrub, and warns of what it found.
pub async fn scrub(array: &Array, mode: ScrubMode) -> Result<ScrubReport, ManageError> {
    logged(array, begin(array, mode).await)
}

/// Goes on with an unfinished scrub of the same `mode`, and otherwise starts one.
pub(crate) async fn begin(array: &Array, mode: ScrubMode) -> Result<ScrubReport, ManageError> {
    let status = array.status();
    // What cannot be written would keep its place for ever, and never be checked whole.
    match status.unfinished_scrub.filter(|scrub| scrub.mode == mode && !status.read_only) {
        Some(_) => array.resume_scrub().await,
        None => array.scrub(mode).await,
    }
}

pub(crate) fn logged(
    array: &Array,
    outcome: Result<ScrubReport, ManageError>,
) -> Result<ScrubReport, ManageError> {
    match &outcome {
        Ok(ScrubReport { mismatches: 0, .. }) => {}
        Ok(ScrubReport { mismatches, repaired, unrecoverable, .. }) => {
            let first_offset_bytes = array.damage().damage.first().map(|it| it.offset_bytes);
            tracing::warn!(
                mismatches,
                repaired,
                unrecoverable,
                first_offset_bytes,
                "the scrub found damage"
            );
        }
        Err(error) => tracing::warn!("the scrub did not finish: {error}"),
    }
    outcome
}

/// With no scrub on record, the next multiple of the interval: restarts do not put that off.
fn first_due(now: Duration, last: Option<Duration>, interval: Duration) -> Duration {
    match last {
        Some(last) => last.min(now) + interval,
        None => interval.mul_f64(now.div_duration_f64(interval).ceil()),
    }
}

fn unix_now() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn restarts_do_not_put_a_scrub_off() {
        let day = |count: u64| Duration::from_secs(count * 86_400);
        for now in [31, 45, 59] {
            assert_eq!(first_due(day(now), None, day(30)), day(60));
            assert_eq!(first_due(day(now), Some(day(20)), day(30)), day(50));
        }
        assert_eq!(first_due(day(5), Some(day(900)), day(30)), day(35), "the clock was wrong");
    }
}
