//! What is wrong with an array, in words.

use raidcore::array::MemberState::{Active, Faulty, Rebuilding, Stale};
use raidcore::array::{Health, MemberStatus, Newcomer, Status};
use raidcore::layout::{Level, Variant};

use super::{Kind, Notice, Signs, Source};
use crate::text::{bytes, word};

pub(crate) fn find(status: &Status, signs: &Signs, source: Source) -> Vec<Notice> {
    let mut notices = Vec::from_iter(of_data(status).into_iter().chain(of_requests(signs)));
    let is_all_available =
        status.doubts.is_empty() && notices.iter().all(|notice| notice.kind == Kind::ScrubDamage);
    notices.splice(..0, redundancy(status, is_all_available));
    // The superblocks of a running array look like those of a crashed one.
    if status.needs_resync && !matches!(source, Source::InUse) {
        let text = "Redundancy is incomplete until a resync has finished.";
        notices.push(Notice::new(Kind::NeedsResync, text));
    }
    if status.out_of_space {
        notices.push(Notice::new(Kind::OutOfSpace, "The file system under a member is full."));
    }
    let hindrance =
        status.reshape.as_ref().and_then(|reshape| reshape.hindrance).filter(|_| !status.read_only);
    notices.extend(hindrance.map(|why| {
        Notice::new(Kind::ReshapeHindered, format!("The reshape stands still: {why}."))
    }));
    notices.extend(status.members.iter().filter_map(of_member));
    notices.extend(status.newcomers.iter().filter_map(|newcomer| left_out(status, newcomer)));
    notices
}

pub(crate) fn summary(status: &Status, notices: &[Notice], source: Source) -> String {
    let is_stalled = status.members.iter().any(|member| member.stalled);
    let working = match status.level {
        _ if status.variant == Some(Variant::LINEAR) => {
            "Every member is working. A linear array has no redundancy."
        }
        Level::Raid0 => "Every member is working. RAID 0 has no redundancy.",
        _ => "Every member is working.",
    };
    let working = (status.health == Health::Healthy && !is_stalled).then_some(working);
    let aside = match source {
        Source::InUse => Some("The array is in use by a running process."),
        Source::Stopped if !status.clean => Some("It was not stopped cleanly."),
        _ => None,
    };
    let texts = notices.iter().map(|notice| notice.text.as_str());
    let doubts = (!status.doubts.is_empty() && !status.read_only)
        .then_some("Some ranges are in doubt; `--read-only --force` serves what is there.");
    let limit =
        status.read_only_reason.as_ref().map(|why| format!("raidd can only read it: {why}."));
    let asides = [aside, doubts, limit.as_deref()].into_iter().flatten();
    working.into_iter().chain(texts).chain(asides).collect::<Vec<_>>().join(" ")
}

fn redundancy(status: &Status, is_all_available: bool) -> Option<Notice> {
    let active = status.members.iter().filter(|member| member.state == Active).count();
    let (kind, risk) = match (status.health, is_all_available, survives_another_loss(status)) {
        (Health::Healthy, ..) => return None,
        (Health::Degraded, true, true) => {
            (Kind::Degraded, ". All data is available, with less redundancy.")
        }
        (Health::Degraded, true, false) => {
            (Kind::Degraded, ". All data is available, but one more failure can lose it.")
        }
        (Health::Degraded, false, true) => (Kind::Degraded, ", with less redundancy."),
        (Health::Degraded, false, false) => {
            (Kind::Degraded, ", and one more failure can lose all the data.")
        }
        (Health::Failed, ..) if status.suspended => {
            (Kind::Failed, ", too few to serve the data, so the array is suspended.")
        }
        (Health::Failed, ..) => (Kind::Failed, ", too few to serve the data."),
    };
    Some(Notice::new(kind, format!("{active} of {} members are working{risk}", status.raid_disks)))
}

fn survives_another_loss(status: &Status) -> bool {
    let active = status.members.iter().filter(|member| member.state == Active);
    let active: Vec<_> = active.filter_map(|member| member.role).collect();
    active.iter().all(|&lost| status.survives(|role| role != lost && active.contains(&role)))
}

fn of_data(status: &Status) -> Vec<Notice> {
    let (mut notices, scrub) = (Vec::new(), status.last_scrub.unwrap_or_default());
    if status.lost_blocks_since_scrub > 0 {
        let text = "Some data cannot be read, and requests for it fail. Writing it again heals it.";
        notices.push(Notice::new(Kind::DataLost, text));
    } else if scrub.unrecoverable > 0 {
        let text = format!(
            "Some data cannot be read or may be wrong: the last scrub could not tell the right \
             content of {} blocks.",
            scrub.unrecoverable
        );
        notices.push(Notice::new(Kind::DataLost, text));
    }
    let repairable =
        scrub.mismatches.saturating_sub(scrub.repaired).saturating_sub(scrub.unrecoverable);
    if repairable > 0 {
        let text = format!("The last scrub found damage in {repairable} blocks, not yet repaired.");
        notices.push(Notice::new(Kind::ScrubDamage, text));
    }
    let in_use = status.members.iter().filter(|it| matches!(it.state, Active | Rebuilding));
    let bad_bytes: u64 = in_use.map(|member| member.bad_block_bytes).sum();
    if bad_bytes > 0 {
        let text = format!("The members list {} of bad blocks.", bytes(bad_bytes));
        notices.push(Notice::new(Kind::BadBlocks, text));
    }
    notices
}

fn of_requests(signs: &Signs) -> Vec<Notice> {
    let Signs { stuck_requests, failed_requests, .. } = signs;
    let stuck = format!("Requests are stuck: {stuck_requests} are waiting, and none is answered.");
    let failing = format!("Requests are failing: {failed_requests} so far.");
    let stuck = (*stuck_requests > 0).then(|| Notice::new(Kind::RequestsStuck, stuck));
    let failing = signs.requests_failing.then(|| Notice::new(Kind::RequestsFailing, failing));
    stuck.into_iter().chain(failing).collect()
}

fn of_member(member: &MemberStatus) -> Option<Notice> {
    let path = member.path.as_deref()?;
    if matches!(member.state, Faulty | Stale) {
        let reason = member.reason.as_ref().map(|reason| format!(": {reason}")).unwrap_or_default();
        let what = format!("is {}{reason}.", word(member.state));
        return Some(Notice::of_member(Kind::MemberLost, path, &what));
    }
    member.stalled.then(|| Notice::of_member(Kind::MemberStalled, path, "does not answer."))
}

/// A disk that took a role in an earlier run, and that this one was not told of.
fn left_out(status: &Status, Newcomer { role, path, .. }: &Newcomer) -> Option<Notice> {
    let settles_it = |member: &MemberStatus| {
        member.path.as_ref() == Some(path)
            || member.role == Some(*role) && matches!(member.state, Active | Rebuilding)
    };
    let what = format!("was given role {role}, but is not among the members.");
    (!status.members.iter().any(settles_it))
        .then(|| Notice::of_member(Kind::MemberLeftOut, path, &what))
}
