//! What an array's condition means, and the next command to type.

use std::path::Path;

use raidcore::array::{Health, MemberState, MemberStatus, Risk, Status};
use raidcore::layout::{Geometry, Level};
use serde::Serialize;

use crate::cli::output::{self, quote, quote_path};

/// Where a status came from, which decides what can be done about it.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// A daemon's control socket, with the array's name if it serves several.
    Daemon { socket: &'a Path, array: Option<&'a str> },
    /// The members of a stopped array.
    Stopped,
    /// Members that some process is using.
    InUse,
}

#[derive(Debug, Serialize)]
pub struct Advice {
    /// The condition in words.
    pub summary: String,
    /// What to do about it.
    pub action: Option<String>,
    /// The command that does it. `NEW_DISK` stands for a path that only the user knows.
    pub next_command: Option<String>,
}

type Step = (&'static str, Option<String>);

impl Advice {
    pub fn new(status: &Status, source: Source) -> Self {
        let step = match source {
            Source::Daemon { socket, array } => {
                let array = array.map(|name| format!(" --array {}", quote(name)));
                let target =
                    format!("--control {}{}", quote_path(socket), array.unwrap_or_default());
                step_while_served(status, &target)
            }
            Source::Stopped => Some(step_while_stopped(status)),
            Source::InUse => Some((
                "For progress, error counts and next steps, ask the daemon.",
                Some("raidd status --control SOCKET".to_owned()),
            )),
        };
        let (action, next_command) = step.unzip();
        Self {
            summary: summary(status, source),
            action: action.map(str::to_owned),
            next_command: next_command.flatten(),
        }
    }
}

fn summary(status: &Status, source: Source) -> String {
    let mut sentences = vec![redundancy(status)];
    match source {
        Source::InUse => sentences.push("The array is in use by a running process.".to_owned()),
        Source::Stopped if !status.clean => {
            sentences.push("It was not stopped cleanly.".to_owned())
        }
        _ if status.needs_resync => {
            sentences.push("Redundancy is incomplete until a resync has finished.".to_owned());
        }
        _ => {}
    }
    if status.out_of_space {
        sentences.push("The file system under a member is full.".to_owned());
    }
    if status.counters.lost_blocks > 0 {
        sentences.push("Some blocks could not be read; writing them again heals them.".to_owned());
    }
    let bad_bytes: u64 = status.members.iter().map(|member| member.bad_block_bytes).sum();
    if bad_bytes > 0 {
        sentences.push(format!("The members list {} of bad blocks.", output::bytes(bad_bytes)));
    }
    sentences.join(" ")
}

fn redundancy(status: &Status) -> String {
    let active = with_state(status, &[MemberState::Active]).count();
    let working = format!("{active} of {} members are working", status.raid_disks);
    match status.health {
        Health::Healthy if status.level == Level::Raid0 => {
            "Every member is working. RAID 0 has no redundancy.".to_owned()
        }
        Health::Healthy => "Every member is working.".to_owned(),
        Health::Degraded if survives_another_loss(status) => {
            format!("{working}. All data is available, with less redundancy.")
        }
        Health::Degraded => {
            format!("{working}. All data is available, but one more failure can lose it.")
        }
        Health::Failed if status.suspended => {
            format!("{working}, too few to serve the data, so the array is suspended.")
        }
        Health::Failed => format!("{working}, too few to serve the data."),
    }
}

fn survives_another_loss(status: &Status) -> bool {
    let geometry = Geometry::new(status.level, status.raid_disks, status.chunk_bytes);
    let active: Vec<_> =
        with_state(status, &[MemberState::Active]).filter_map(|member| member.role).collect();
    active.iter().all(|&lost| geometry.survives(|role| role != lost && active.contains(&role)))
}

fn step_while_served(status: &Status, target: &str) -> Option<Step> {
    let command = |verb: &str| Some(format!("raidd {verb} {target}"));
    let dropped = paths(status, &[MemberState::Faulty, MemberState::Stale]).next();
    let is_rebuilding = with_state(status, &[MemberState::Rebuilding]).count() > 0;
    let has_damage = status
        .last_scrub
        .is_some_and(|scrub| scrub.mismatches > scrub.repaired.saturating_add(scrub.unrecoverable));
    Some(match (status.health, dropped) {
        (Health::Failed, _) if status.suspended => (
            "Mend what took the members away. The array goes on by itself once they are back.",
            None,
        ),
        (Health::Failed, _) => (
            "Stop the daemon, mend what took the members away, and start it again.",
            Some(serve_command(status, "")),
        ),
        _ if status.out_of_space => ("Free some space; writes then resume by themselves.", None),
        (Health::Degraded, _) if status.read_only => {
            ("To rebuild, serve the array without --read-only.", None)
        }
        (Health::Degraded, _) if is_rebuilding => {
            ("Wait for the rebuild. The array can be used meanwhile.", command("status --wait"))
        }
        (Health::Degraded, Some(path)) => (
            "Replace the dropped member. If it is sound, `raidd add` takes it back instead.",
            command(&format!("replace {path} NEW_DISK --wait")),
        ),
        (Health::Degraded, None) => {
            ("Add the missing member, or a new disk.", command("add NEW_DISK --wait"))
        }
        (Health::Healthy, Some(path)) => {
            ("Remove the disk that is no longer used.", command(&format!("remove {path}")))
        }
        (Health::Healthy, None) if has_damage => {
            ("The last scrub found damage. Repair it.", command("scrub --repair"))
        }
        (Health::Healthy, None) => return None,
    })
}

fn step_while_stopped(status: &Status) -> Step {
    let serve = |options: &str| Some(serve_command(status, options));
    let stale = paths(status, &[MemberState::Stale, MemberState::Faulty]).next();
    let is_filling = with_state(status, &[MemberState::Rebuilding, MemberState::Spare]).count() > 0;
    let is_retired = |risk: &Risk| matches!(risk, Risk::RetiredMember { .. });
    match (status.health, stale) {
        _ if status.risks.iter().any(is_retired) => (
            "The array went on without these disks. Serve it from those that took their place.",
            None,
        ),
        _ if !status.risks.is_empty() => (
            "Bring back the missing members. As a last resort, accept the risk and force a start.",
            serve(" --force"),
        ),
        (Health::Failed, _) => (
            "Find the missing members. If one has had its start overwritten, restore its superblock.",
            Some("raidd restore-superblock MEMBER".to_owned()),
        ),
        (Health::Degraded, _) if is_filling => ("Serve it, and it will rebuild.", serve("")),
        (Health::Degraded, Some(path)) => (
            "Serve it with the stale member as a spare if that is sound, or else with a new disk.",
            serve(&format!(" --spare {path}")),
        ),
        (Health::Degraded, None) => (
            "Find the missing member, or serve the array with a new disk to rebuild onto.",
            serve(" --spare NEW_DISK"),
        ),
        (Health::Healthy, _) => ("Nothing needs mending. To serve it:", serve("")),
    }
}

fn serve_command(status: &Status, options: &str) -> String {
    use MemberState::{Active, Faulty, Rebuilding, Replacing, Spare, Stale};
    let needs_all = status.health == Health::Failed || !status.risks.is_empty();
    let states: &[_] = if needs_all {
        &[Active, Rebuilding, Replacing, Spare, Faulty, Stale]
    } else {
        &[Active, Rebuilding, Replacing, Spare]
    };
    format!("raidd serve {}{options}", paths(status, states).collect::<Vec<_>>().join(" "))
}

fn with_state<'a>(
    status: &'a Status,
    states: &'a [MemberState],
) -> impl Iterator<Item = &'a MemberStatus> {
    status.members.iter().filter(|member| states.contains(&member.state))
}

fn paths<'a>(status: &'a Status, states: &'a [MemberState]) -> impl Iterator<Item = String> {
    with_state(status, states).filter_map(|member| member.path.as_deref()).map(quote_path)
}
