//! A status for people: health, what it means, the next command, progress, then the members.

use std::time::{Duration, SystemTime};

use raidcore::Role;
use raidcore::array::{
    Doubt, MemberState, MemberStatus, Reshaping, ScrubReport, Status, Task, UnfinishedScrub,
};
use raidcore::layout::Variant;

use crate::cli::output::{self, Table, printable, word};
use crate::cli::{progress, reshape, scrub};
use crate::control::protocol::ArrayStatus;
use crate::export::ClientStatus;
use crate::health::Assessment;

const DAMAGE_LINES: usize = 3;
const DOUBT_LINES: usize = 20;

pub(crate) fn render(array: &ArrayStatus, assessment: &Assessment) -> String {
    let status = &array.status;
    let name = if array.export.is_empty() { &status.name } else { &array.export };
    let mut fields = vec![
        ("array:", format!("{name} ({})", status.uuid)),
        ("health:", health(status, assessment)),
        ("status:", assessment.summary.clone()),
    ];
    fields.extend(status.risks.iter().map(|risk| ("risk:", risk.to_string())));
    fields.extend(status.doubts.iter().take(DOUBT_LINES).map(|it| ("doubt:", doubt(it))));
    if let more @ 1.. = status.doubts.len().saturating_sub(DOUBT_LINES) {
        fields.push(("doubt:", format!("{more} more ranges, which --json lists")));
    }
    fields.extend(array.signs.warnings.iter().map(|warning| ("warn:", warning.text.clone())));
    fields.extend(assessment.action.iter().map(|action| ("action:", action.clone())));
    fields.extend(assessment.next_command.iter().map(|command| ("", format!("  {command}"))));
    fields.extend(status.progress.iter().map(|work| ("work:", progress::describe(work))));
    fields.extend(status.reshape.iter().map(|it| ("moving:", reshaping(it))));
    let is_scrubbing = status.progress.is_some_and(|work| work.task == Task::Scrub);
    let waiting = status.unfinished_scrub.filter(|_| !is_scrubbing);
    fields.extend(waiting.iter().map(|scrub| ("work:", waiting_scrub(scrub))));
    let cap = status.sync_bytes_per_second.map(output::bytes);
    fields.extend(cap.map(|cap| ("cap:", format!("{cap}/s on each member, for background work"))));
    fields.extend(status.last_scrub.iter().map(|scrub| ("scrub:", last_scrub(scrub))));
    let damage = scrub::damage_lines(&array.damage, DAMAGE_LINES).into_iter();
    fields.extend(damage.map(|line| ("damage:", line)));
    if status.counters.healed_blocks > 0 {
        fields.push(("healed:", format!("{} blocks", status.counters.healed_blocks)));
    }
    fields.extend(array.clients.iter().map(|it| ("client:", client(it))));
    fields.push(("shape:", shape(status)));
    let line = |(label, text): &(&str, String)| format!("{label:>7} {}\n", printable(text));
    format!("{}\n{}", fields.iter().map(line).collect::<String>(), members(array))
}

/// The array's geometry in one line.
pub(crate) fn shape(status: &Status) -> String {
    let layout = status.layout.map(|layout| format!(" {layout}")).unwrap_or_default();
    let chunks = match status.variant {
        Some(Variant::LINEAR) => String::new(),
        _ => format!(", {} chunks", output::bytes(status.chunk_bytes)),
    };
    format!(
        "{}{layout}, {}, {} member{}{chunks}, consistency {}{}",
        status.shape_name(),
        output::bytes(status.size_bytes),
        status.raid_disks,
        if status.raid_disks == 1 { "" } else { "s" },
        status.consistency,
        if status.read_only { ", read-only" } else { "" },
    )
}

fn health(status: &Status, assessment: &Assessment) -> String {
    let (health, map) = (word(status.health), role_map(status));
    match &assessment.condition {
        same if *same == health => format!("{health} {map}"),
        condition => format!("{health} {map}, but {condition}"),
    }
}

fn doubt(Doubt { offset_bytes, length_bytes, kind, .. }: &Doubt) -> String {
    format!("{} from byte {offset_bytes}: {kind}", output::bytes(*length_bytes))
}

fn reshaping(reshaping: &Reshaping) -> String {
    let Reshaping { from, to, moved_bytes, total_bytes, .. } = reshaping;
    let percent = 100.0 * *moved_bytes as f64 / (*total_bytes).max(1) as f64;
    format!("{percent:.1}% of the way from {} to {}", reshape::outline(from), reshape::outline(to))
}

fn waiting_scrub(scrub: &UnfinishedScrub) -> String {
    let percent = 100.0 * scrub.done_bytes as f64 / scrub.total_bytes.max(1) as f64;
    format!("scrub {percent:.1}%, {}", if scrub.paused { "paused" } else { "waiting to go on" })
}

/// As in /proc/mdstat: `[4/3] [U_UU]`.
fn role_map(status: &Status) -> String {
    let is_up = |role| {
        let holds = |m: &MemberStatus| m.role == Some(Role(role)) && m.state == MemberState::Active;
        status.members.iter().any(holds)
    };
    let map: String = (0..status.raid_disks).map(|r| if is_up(r) { 'U' } else { '_' }).collect();
    format!("[{}/{}] [{map}]", status.raid_disks, map.matches('U').count())
}

fn client(client: &ClientStatus) -> String {
    let mut words = vec![client.peer.clone()];
    words.extend((client.connections > 1).then(|| format!("{} connections", client.connections)));
    words.extend(client.read_only.then(|| "read-only".to_owned()));
    words.join(", ")
}

fn last_scrub(scrub: &ScrubReport) -> String {
    // The formatter takes no date after the year 9999, and this one may come from a disk.
    let finished = Duration::from_secs(scrub.finished_unix_seconds.min(253_402_300_799));
    let date = humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + finished);
    let ScrubReport { mismatches, repaired, unrecoverable, .. } = scrub;
    format!(
        "{mismatches} mismatches, {repaired} repaired, {unrecoverable} unrecoverable, on {date}"
    )
}

fn members(array: &ArrayStatus) -> Table {
    let mut table = Table::new(["ROLE", "MEMBER", "STATE", "READ", "WRITE", "CKSUM", "LATE", ""]);
    for member in &array.status.members {
        let counters = &member.counters;
        table.row([
            member.role.map_or("-".to_owned(), |role| role.to_string()),
            member.path.clone().unwrap_or_else(|| "(none)".to_owned()),
            word(member.state),
            counters.read_errors.to_string(),
            counters.write_errors.to_string(),
            counters.checksum_errors.to_string(),
            counters.timeouts.to_string(),
            remarks(array, member),
        ]);
    }
    table
}

fn remarks(array: &ArrayStatus, member: &MemberStatus) -> String {
    let filled = member.rebuilt_bytes.map(|bytes| format!("filled to {}", output::bytes(bytes)));
    let bad = Some(member.bad_block_bytes).filter(|&bytes| bytes > 0);
    let bad = bad.map(|bytes| format!("bad blocks: {}", output::bytes(bytes)));
    let faults = member.path.as_ref().and_then(|path| array.injected_faults.get(path));
    let faults = faults.map(|faults| format!("injected: {}", faults.join(", ")));
    let slow = member.slow.then(|| "slow".to_owned());
    let remarks: Vec<_> =
        [member.reason.clone(), slow, filled, bad, faults].into_iter().flatten().collect();
    remarks.join("; ")
}
