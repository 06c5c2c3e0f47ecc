//! The signals that stop the daemon.

use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::future::select_all;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// `timeout` and some shells deliver one request as two signals.
const REPEAT_GAP: Duration = Duration::from_secs(2);

/// A token that SIGTERM, SIGINT or SIGHUP cancels. A later signal ends the process at once, which
/// an array survives as it does a crash.
pub fn stop_requests() -> anyhow::Result<CancellationToken> {
    let hangup = Some(SignalKind::hangup()).filter(|&kind| !is_ignored(kind));
    let kinds = [SignalKind::terminate(), SignalKind::interrupt()].into_iter().chain(hangup);
    let mut signals =
        kinds.map(signal).collect::<Result<Vec<_>, _>>().context("cannot handle signals")?;
    let stop = CancellationToken::new();
    let requested = stop.clone();
    tokio::spawn(async move {
        let mut first = None;
        loop {
            select_all(signals.iter_mut().map(|signal| Box::pin(signal.recv()))).await;
            requested.cancel();
            if first.get_or_insert_with(Instant::now).elapsed() > REPEAT_GAP {
                tracing::warn!("signalled again: exiting now; the next start will recover");
                crate::text::stderr::drain();
                std::process::exit(1);
            }
        }
    });
    Ok(stop)
}

/// Whether the process was started with the signal ignored, as `nohup` does.
fn is_ignored(kind: SignalKind) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (kind.as_raw_value() - 1) & 1 == 1)
}
