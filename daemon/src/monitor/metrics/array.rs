//! The array as a whole: its shape, health, writes and background work.

use raidcore::array::{Health, Status};
use raidcore::sched::Policy;

use super::{Exposition, word};

pub(crate) fn collect(out: &mut Exposition, status: &Status, scheduler: Policy) {
    shape(out, status, scheduler);
    health(out, status);
    writes(out, status);
    tasks(out, status);
    last_scrub(out, status);
}

fn shape(out: &mut Exposition, status: &Status, scheduler: Policy) {
    out.gauge("array_info", "Always 1: the labels describe the array.")
        .label("uuid", status.uuid)
        .label("level", u8::from(status.level))
        .label("layout", status.layout.map(word).unwrap_or_default())
        .label("consistency", status.consistency)
        .label("scheduler", scheduler)
        .set(true);
    out.gauge("array_size_bytes", "The capacity that clients see.").set(status.size_bytes);
    out.gauge("array_chunk_bytes", "The striping unit.").set(status.chunk_bytes);
    out.gauge("array_read_only", "Whether writes are refused by choice.").set(status.read_only);
}

fn health(out: &mut Exposition, status: &Status) {
    let states = [Health::Healthy, Health::Degraded, Health::Failed];
    out.gauge("array_health", "1 for the array's state, and 0 for the others.")
        .each("state", states.map(|state| (word(state), state == status.health)));
    out.gauge("array_needs_resync", "Whether some redundancy has yet to be made right.")
        .set(status.needs_resync);
    out.gauge("array_out_of_space", "Whether writes wait for room under a sparse member.")
        .set(status.out_of_space);
    out.counter("healed_blocks_total", "Blocks of 4 KiB that were bad and have been rewritten.")
        .set(status.counters.healed_blocks);
    out.counter(
        "lost_blocks_total",
        "Times that a block was needed and could not be reconstructed.",
    )
    .set(status.counters.lost_blocks);
}

fn writes(out: &mut Exposition, status: &Status) {
    let counters = &status.counters;
    let methods = [
        ("full_stripe", counters.full_stripe_writes),
        ("read_modify_write", counters.read_modify_writes),
        ("reconstruct_write", counters.reconstruct_writes),
    ];
    out.counter("stripe_writes_total", "Parity stripes written.").each("method", methods);
    out.counter("journal_commits_total", "Batches committed through the journal.")
        .set(counters.journal_commits);
    out.counter("journal_committed_bytes_total", "Client bytes committed through the journal.")
        .set(counters.journal_committed_bytes);
    out.gauge("journal_pending_bytes", "Acknowledged bytes that wait in memory for the journal.")
        .set(status.cached_write_bytes);
}

fn tasks(out: &mut Exposition, status: &Status) {
    for task in ["resync", "rebuild", "scrub", "reshape"] {
        let progress = status.progress.filter(|progress| progress.name() == task);
        let done =
            progress.map(|so_far| so_far.done_bytes as f64 / so_far.total_bytes.max(1) as f64);
        out.gauge("task_running", "Whether the background task is under way.")
            .label("task", task)
            .set(progress.is_some());
        out.gauge("task_progress_ratio", "How far the task has come, or 0 if it is not running.")
            .label("task", task)
            .set(done.unwrap_or(0.0));
        out.gauge("task_bytes_per_second", "The task's mean rate on each member.")
            .label("task", task)
            .set(progress.map_or(0.0, |progress| progress.bytes_per_second));
    }
}

fn last_scrub(out: &mut Exposition, status: &Status) {
    let report = status.last_scrub.unwrap_or_default();
    let results = [
        ("mismatched", report.mismatches),
        ("repaired", report.repaired),
        ("unrecoverable", report.unrecoverable),
    ];
    out.gauge("last_scrub_timestamp_seconds", "When the last whole scrub ended, or 0.")
        .set(report.finished_unix_seconds);
    out.gauge("last_scrub_blocks", "Blocks of 4 KiB that it found bad.").each("result", results);
}
