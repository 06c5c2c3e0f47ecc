//! What a crash test tells people.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::cli::output::{self, printable, quote};
use crate::crashtest::{Failure, Progress, Report, Step, Variables};

const LINE_INTERVAL: Duration = Duration::from_secs(10);
/// The JSON has more.
const MAX_OUTPUT_LINES: usize = 12;

/// Shows a bar on a terminal, and an occasional line elsewhere.
pub(crate) fn meter() -> impl FnMut(Progress) {
    let (bar, mut last_line) = (output::progress_bar("states", 1), None::<Instant>);
    move |Progress { states, expected_states, failures }| {
        let line = format!("{states} of at most {expected_states} tried, {failures} failed");
        if !bar.is_hidden() {
            bar.set_length(expected_states);
            bar.set_position(states);
            bar.set_message(line);
        } else if last_line.is_none_or(|line| line.elapsed() >= LINE_INTERVAL) {
            last_line = Some(Instant::now());
            output::note(format_args!("states: {line}"));
        }
    }
}

/// Prints where a state is served, in a form that can be pasted into a shell.
pub(crate) fn announce(addresses: Variables, as_json: bool) -> anyhow::Result<()> {
    let addresses: BTreeMap<_, _> =
        addresses.iter().map(|(name, value)| (name, value.to_string_lossy())).collect();
    output::report(as_json, &addresses, || {
        let lines =
            addresses.iter().map(|(name, value)| format!("export {name}={}\n", quote(value)));
        lines.collect::<String>()
    })?;
    output::note("The state is served until Ctrl-C. What you write to it is thrown away.");
    Ok(())
}

pub(crate) fn text(report: &Report, time_limit: Duration, is_search: bool) -> String {
    let mut parts: Vec<_> = report.failures.iter().map(|it| failure(it, time_limit)).collect();
    if is_search {
        parts.push(summary(report));
    } else if parts.is_empty() {
        parts.push("The state passed.".to_owned());
    }
    parts.join("\n\n")
}

fn failure(
    Failure { state, mark, symptom, explanation, .. }: &Failure,
    time_limit: Duration,
) -> String {
    let step = match symptom.step {
        Step::Mount => "Mounting",
        Step::Check => "The check",
        Step::Fsck => "The file system's checker",
    };
    let end = match symptom.exit_status {
        Some(status) => format!("failed with status {status}"),
        None => format!(
            "hung, and was killed at the --timeout of {}",
            humantime::format_duration(time_limit)
        ),
    };
    let mark = mark.as_ref().map_or("no mark yet".to_owned(), |text| format!("last mark {text:?}"));
    let mut lines = vec![format!("FAILED state {state} ({mark})")];
    lines.extend(explanation.explanation.lines().map(|line| format!("  {line}")));
    let output: Vec<_> = symptom.output.lines().collect();
    lines.push(format!("  {step} {end}{}", if output.is_empty() { "." } else { ":" }));
    let last = &output[output.len().saturating_sub(MAX_OUTPUT_LINES)..];
    lines.extend(last.iter().map(|line| format!("  | {}", printable(&line.replace('\t', " ")))));
    lines.join("\n")
}

fn summary(report: &Report) -> String {
    let Report { states, writes, flushes, marks, crash_points, seconds, .. } = report;
    let share = match (100.0 * report.share_tried, report.possible_states_log10) {
        _ if report.complete => "100% of those".to_owned(),
        (percent @ 0.1.., log10) => format!("{percent:.1}% of about {:.0}", 10f64.powf(log10)),
        (_, log10) => format!("under 0.1% of about 10^{log10:.0}"),
    };
    let mut lines = vec![
        format!(
            "recorded: writes {writes}, flushes {flushes}, marks {marks}, crash points {crash_points}"
        ),
        format!("   tried: {states} states in {seconds:.1} s, {share} that a power cut can leave"),
    ];
    lines.extend(match report.failures.first() {
        Some(first) => vec![
            format!("  failed: {}", report.failures.len()),
            format!("    next: add --state {} to run the check on it again; without --check it stays served", first.state),
        ],
        None if report.complete => vec!["  failed: none".to_owned()],
        None => {
            let includes = if report.single_losses_complete { "include" } else { "do not yet include" };
            vec![
                format!("  failed: none; the states {includes} every prefix and the loss of each single write"),
                "    next: raise --states to try more".to_owned(),
            ]
        }
    });
    lines.join("\n")
}
