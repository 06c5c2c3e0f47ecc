//! A reshape's plan, for people.

use std::time::Duration;

use raidcore::array::{Outline, ReshapePlan, Staging};
use raidcore::layout::Level;

use crate::cli::output::{self, printable};
use crate::control::protocol::Prospect;

pub(super) fn prospect(prospect: &Prospect) -> String {
    let plan = &prospect.plan;
    let mut fields = vec![("from:", outline(&plan.from)), ("to:", outline(&plan.to))];
    fields.extend(plan.leaving.iter().map(|name| ("leaves:", name.clone())));
    fields.push(("how:", method(plan).to_owned()));
    fields.extend(plan.cancels_scrub.then(|| ("", "The unfinished scrub is given up.".to_owned())));
    fields.push(("time:", time(prospect)));
    fields.push(("risk:", risk(plan)));
    fields.iter().map(|(label, text)| format!("{label:>7} {}\n", printable(text))).collect()
}

pub(crate) fn outline(outline: &Outline) -> String {
    let Outline { level, raid_disks, chunk_bytes, size_bytes, .. } = *outline;
    let chunks = if level == Level::Raid1 {
        String::new()
    } else {
        format!(", {} chunks", output::bytes(chunk_bytes))
    };
    let plural = if raid_disks == 1 { "" } else { "s" };
    format!("{level}, {}, {raid_disks} member{plural}{chunks}", output::bytes(size_bytes))
}

fn method(plan: &ReshapePlan) -> &'static str {
    match plan.staging {
        Staging::Unneeded if plan.to.raid_disks > plan.from.raid_disks => {
            "The new members are filled by a rebuild."
        }
        Staging::Unneeded => "Only the superblocks change.",
        Staging::EveryWindow => {
            "All written data moves. The members have no room before it, so each part is first kept \
             aside on them, and Linux could finish this only with a backup file."
        }
        _ if plan.to.size_bytes > plan.from.size_bytes => {
            "All written data moves, and is checked on the way. The new size comes at the end."
        }
        _ => "All written data moves, and is checked on the way.",
    }
}

fn time(prospect: &Prospect) -> String {
    let Prospect { plan, rig, predicted_seconds, sync_bytes_per_second } = prospect;
    let rounded = |seconds: f64| {
        let step = if seconds < 600.0 { 1 } else { 60 };
        humantime::format_duration(Duration::from_secs(
            (seconds.ceil() as u64).next_multiple_of(step),
        ))
    };
    let moved_bytes =
        plan.member_written_bytes / if plan.staging == Staging::EveryWindow { 2 } else { 1 };
    let capped = sync_bytes_per_second.map(|rate| (rate, moved_bytes as f64 / rate as f64));
    let estimate = match (
        capped.filter(|&(_, seconds)| Some(seconds) > *predicted_seconds),
        predicted_seconds.zip(rig.as_ref()),
    ) {
        _ if moved_bytes == 0 => return "A moment.".to_owned(),
        (Some((rate, seconds)), _) => {
            format!("About {} at the --sync-rate of {}/s", rounded(seconds), output::bytes(rate))
        }
        (None, Some((seconds, rig))) => format!("About {} on {rig}", rounded(seconds)),
        (None, None) => format!(
            "No rig is known to predict it (see --rig). Each member reads {} and writes {}",
            output::bytes(plan.member_read_bytes),
            output::bytes(plan.member_written_bytes)
        ),
    };
    format!("{estimate}, if the array is full and idle. What was never written is skipped.")
}

fn risk(plan: &ReshapePlan) -> String {
    let (before, after) = (plan.from.tolerated_losses, plan.to.tolerated_losses);
    let members = |count: usize| match count {
        0 => "no member".to_owned(),
        1 => "1 member".to_owned(),
        _ => format!("{count} members"),
    };
    let during = members(before.min(after));
    match plan.staging {
        Staging::Unneeded => format!("The array may lose {} now, and {} afterwards.", members(before), members(after)),
        Staging::NewDisk => format!(
            "A crash in the first seconds that also takes the new disk loses the first stripes. After that the array may lose {during}."
        ),
        _ if before == 0 => "A crash loses nothing. The loss of any member, a new one too, loses the array. It cannot be undone.".to_owned(),
        _ => format!(
            "A crash loses nothing, and the array may lose {during} meanwhile. A spare takes over only at the end. It cannot be undone."
        ),
    }
}
