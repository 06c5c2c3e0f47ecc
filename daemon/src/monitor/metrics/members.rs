//! Each member's state, traffic, errors and pace.

use raidcore::array::{MemberState, MemberStatus, Status};

use super::{Exposition, word};
use crate::monitor::live::Pace;

const STATES: [MemberState; 8] = {
    use MemberState::*;
    [Active, Rebuilding, Replacing, Spare, Faulty, Stale, Missing, Foreign]
};

pub(crate) fn collect(out: &mut Exposition, status: &Status, paces: &[Pace]) {
    let count = |state| status.members.iter().filter(|member| member.state == state).count();
    out.gauge("members_required", "Active members in a healthy array.").set(status.raid_disks);
    out.gauge("members", "Members in each state.")
        .each("state", STATES.map(|state| (word(state), count(state))));
    for member in &status.members {
        let Some(path) = &member.path else { continue };
        condition(out, path, member);
        traffic(out, path, member);
        pace(out, path, paces.iter().find(|pace| pace.path == *path));
    }
}

fn condition(out: &mut Exposition, path: &str, member: &MemberStatus) {
    let counters = &member.counters;
    let errors = [
        ("read", counters.read_errors),
        ("write", counters.write_errors),
        ("checksum", counters.checksum_errors),
        ("timeout", counters.timeouts),
    ];
    out.gauge("member_state", "1 for the member's state, and 0 for the others.")
        .label("member", path)
        .each("state", STATES.map(|state| (word(state), state == member.state)));
    out.gauge("member_role", "The member's position in the layout, from 0.")
        .label("member", path)
        .set(member.role.map(|role| role.0));
    out.counter("member_errors_total", "The member's errors.")
        .label("member", path)
        .each("kind", errors);
    out.gauge("member_bad_block_bytes", "Bytes on the member's bad block list.")
        .label("member", path)
        .set(member.bad_block_bytes);
}

fn traffic(out: &mut Exposition, path: &str, member: &MemberStatus) {
    let counters = &member.counters;
    let commands =
        [("read", counters.reads), ("write", counters.writes), ("flush", counters.flushes)];
    out.counter("member_commands_total", "Commands given to the member.")
        .label("member", path)
        .each("op", commands);
    out.counter("member_bytes_total", "Bytes read from or written to the member.")
        .label("member", path)
        .each("op", [("read", counters.read_bytes), ("write", counters.written_bytes)]);
    out.counter("member_busy_seconds_total", "Time with a command at the member.")
        .label("member", path)
        .set(counters.busy_seconds);
}

fn pace(out: &mut Exposition, path: &str, pace: Option<&Pace>) {
    out.gauge("member_service_seconds", "The member's busy time per command, of late.")
        .label("member", path)
        .set(pace.and_then(|pace| pace.service_seconds));
    out.gauge("member_predicted_service_seconds", "The same for the member's twin.")
        .label("member", path)
        .set(pace.and_then(|pace| pace.predicted_service_seconds));
    out.gauge(
        "member_slowness_ratio",
        "The member's time over what its twin and its peers suggest.",
    )
    .label("member", path)
    .set(pace.and_then(|pace| pace.slowness));
    out.gauge("member_slow", "Whether the member is much slower than it should be.")
        .label("member", path)
        .set(pace.is_some_and(|pace| pace.is_slow));
}
