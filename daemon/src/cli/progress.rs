//! Following a resync, rebuild or scrub: a bar on a terminal, and an occasional line elsewhere.

use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use raidcore::Array;
use raidcore::array::Progress;

use super::output;

/// How often progress is asked for.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(100);
const LINE_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Meter {
    bar: ProgressBar,
    last_line: Option<Instant>,
}

impl Meter {
    pub(crate) fn new() -> Self {
        Self { bar: output::progress_bar("", 1), last_line: None }
    }

    pub(crate) fn show(&mut self, progress: Option<Progress>) {
        let Some(progress) = progress else { return };
        if !self.bar.is_hidden() {
            self.bar.update(|bar| {
                bar.set_len(progress.total_bytes);
                bar.set_pos(progress.done_bytes);
            });
            self.bar.set_prefix(progress.name());
            self.bar.set_message(pace(&progress));
        } else if self.last_line.is_none_or(|line| line.elapsed() >= LINE_INTERVAL) {
            self.last_line = Some(Instant::now());
            output::note(describe(&progress));
        }
    }
}

/// Awaits `work`, showing the array's progress meanwhile.
pub(crate) async fn follow<T>(array: &Array, work: impl Future<Output = T>) -> T {
    let mut meter = Meter::new();
    let mut work = std::pin::pin!(work);
    loop {
        match tokio::time::timeout(POLL_INTERVAL, &mut work).await {
            Ok(result) => return result,
            Err(_) => meter.show(array.status().progress),
        }
    }
}

/// `rebuild 41.0% at 12 MiB/s, 1m 5s left`.
pub(crate) fn describe(progress: &Progress) -> String {
    let percent = 100.0 * progress.done_bytes as f64 / progress.total_bytes.max(1) as f64;
    format!("{} {percent:.1}% {}", progress.name(), pace(progress)).trim_end().to_owned()
}

fn pace(progress: &Progress) -> String {
    let Some(left) = progress.remaining() else { return String::new() };
    let left = humantime::format_duration(Duration::from_secs(left.as_secs()));
    format!("at {}/s, {left} left", output::bytes(progress.bytes_per_second as u64))
}
