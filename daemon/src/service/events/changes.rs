//! What is worth telling someone, from two looks at an array's status.

use raidcore::array::{Health, MemberState, MemberStatus, ScrubReport, Status};
use raidcore::layout::Level;

use crate::health::{Kind, Notice};
use crate::service::volume::ArrayStatus;

#[derive(Debug)]
pub(crate) struct Event {
    /// Scripts depend on these names.
    pub kind: &'static str,
    pub member: Option<String>,
    pub message: String,
}

/// What has happened since `before`. With none, what is wrong at the start.
pub(crate) fn between(before: Option<&ArrayStatus>, now: &ArrayStatus) -> Vec<Event> {
    let mut events = of_status(before.map(|before| &before.status), &now.status);
    let known = before.map(ArrayStatus::all_notices).unwrap_or_default();
    events.extend(Notice::news(&known, &now.all_notices()).filter_map(of_notice));
    events
}

/// The other notices have events of their own, or can wait until someone looks.
fn of_notice(notice: &Notice) -> Option<Event> {
    let kind = match notice.kind {
        Kind::RequestsStuck => "requests-stuck",
        Kind::MemberMoved => "member-moved",
        Kind::LowSpace => "low-space",
        Kind::MemberSlow => "member-slow",
        Kind::ScrubOverdue => "scrub-overdue",
        Kind::ReshapeHindered => "reshape-hindered",
        _ => return None,
    };
    Some(Event { kind, member: notice.member.clone(), message: notice.text.clone() })
}

fn of_status(before: Option<&Status>, now: &Status) -> Vec<Event> {
    let mut events = Vec::new();
    for member in &now.members {
        let (Some(before), Some(path)) = (before, &member.path) else { continue };
        let earlier = before.members.iter().find(|earlier| earlier.path == member.path);
        // It has come with a reshape, and lacks nothing.
        let is_added = member.role.is_some_and(|role| role.0 >= before.raid_disks)
            && now.level != Level::Raid1;
        let earlier =
            if is_added && member.state == MemberState::Active { Some(member) } else { earlier };
        for (kind, what) in of_member(earlier, member) {
            events.push(Event {
                kind,
                member: Some(path.clone()),
                message: format!("{path} {what}"),
            });
        }
    }
    let of_array = of_array(before, now).into_iter();
    events.extend(of_array.map(|(kind, message)| Event { kind, member: None, message }));
    events
}

fn of_member(before: Option<&MemberStatus>, now: &MemberStatus) -> Vec<(&'static str, String)> {
    use MemberState::{Active, Faulty, Rebuilding, Replacing};

    let is_filling = |state| matches!(state, Some(Rebuilding | Replacing));
    let (was, is) = (before.map(|before| before.state), Some(now.state));
    let mut events = Vec::new();
    if is == Some(Faulty) && was != is {
        let reason = now.reason.as_deref().unwrap_or("no reason is known");
        events.push(("member-failed", format!("has failed: {reason}")));
    }
    // A short rebuild can lie wholly between two looks.
    if (is_filling(is) || is == Some(Active)) && !is_filling(was) && was != Some(Active) {
        events.push(("rebuild-started", "is being rebuilt".to_owned()));
    }
    if is == Some(Active) && was != is {
        events.push(("rebuild-finished", "is up to date".to_owned()));
    }
    if before.is_some_and(|before| now.counters.timeouts > before.counters.timeouts) {
        events.push(("member-slow", "has missed a deadline".to_owned()));
    }
    events
}

fn of_array(before: Option<&Status>, now: &Status) -> Vec<(&'static str, String)> {
    let mut events = Vec::new();
    if before.map_or(Health::Healthy, |before| before.health) != now.health {
        let (kind, message) = match now.health {
            Health::Healthy => ("array-healthy", "every member is working again"),
            Health::Degraded => ("array-degraded", "the array is short of a member"),
            Health::Failed => ("array-failed", "too few members are working to serve the data"),
        };
        events.push((kind, message.to_owned()));
    }
    if let Some(before) = before {
        let shape = |it: &Status| (it.level, it.raid_disks, it.chunk_bytes);
        // A short one can lie wholly between two looks.
        let has_been_reshaping = before.reshape.is_some() || shape(before) != shape(now);
        if before.reshape.is_none() && (has_been_reshaping || now.reshape.is_some()) {
            events.push(("reshape-started", "a reshape has begun".to_owned()));
        }
        if has_been_reshaping && now.reshape.is_none() {
            events.push((
                "reshape-finished",
                format!("the reshape is complete, and the array has {} bytes", now.size_bytes),
            ));
        }
    }
    if now.out_of_space && !before.is_some_and(|before| before.out_of_space) {
        events.push(("out-of-space", "the file system under a member is full".to_owned()));
    }
    let lost_blocks = now.counters.lost_blocks;
    if lost_blocks > before.map_or(0, |before| before.counters.lost_blocks) {
        events.push(("blocks-lost", format!("{lost_blocks} blocks could not be read")));
    }
    if let (Some(before), Some(scrub)) = (before, now.last_scrub)
        && before.last_scrub != now.last_scrub
    {
        let ScrubReport { mismatches, repaired, unrecoverable, .. } = scrub;
        let kind =
            if mismatches + unrecoverable == 0 { "scrub-finished" } else { "scrub-found-damage" };
        let found =
            format!("{mismatches} mismatches, {repaired} repaired, {unrecoverable} unrecoverable");
        events.push((kind, format!("a scrub has finished: {found}")));
    }
    events
}
