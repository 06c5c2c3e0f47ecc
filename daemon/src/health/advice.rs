//! What to do next, and the command for it.

use raidcore::array::{Health, MemberState, MemberStatus, Risk, Status};
use raidcore::layout::Level;

use super::{Kind, Notice, Source};
use crate::text::{quote, quote_path};

/// What to do, and the command that does it.
type NextStep = (&'static str, Option<String>);

pub(crate) fn next_step(
    status: &Status,
    notices: &[Notice],
    source: Source,
) -> Option<(String, Option<String>)> {
    let member = |kind| notices.iter().find(|notice| notice.kind == kind)?.member.as_deref();
    let left_out = member(Kind::MemberLeftOut).map(quote_path);
    let (action, command) = match source {
        Source::Daemon { socket, export } => {
            let (action, arguments) = step_while_served(status, notices, left_out)?;
            let (Some(arguments), Some(socket)) = (&arguments, socket) else {
                let lack =
                    arguments.map(|_| " That takes a daemon that was started with --control.");
                return Some((format!("{action}{}", lack.unwrap_or_default()), None));
            };
            let array = (!export.is_empty()).then(|| format!(" --array {}", quote(export)));
            let target = format!("--control {}{}", quote_path(socket), array.unwrap_or_default());
            (action, Some(format!("raidd {arguments} {target}")))
        }
        Source::Stopped => step_while_stopped(status, left_out),
        Source::InUse => (
            "For progress, error counts and next steps, ask the daemon.",
            Some("raidd status --control SOCKET".to_owned()),
        ),
    };
    Some((action.to_owned(), command))
}

/// The command is only what goes between `raidd` and the daemon's address.
fn step_while_served(
    status: &Status,
    notices: &[Notice],
    left_out: Option<String>,
) -> Option<NextStep> {
    let has = |kind| notices.iter().any(|notice| notice.kind == kind);
    let command = |arguments: &str| Some(arguments.to_owned());
    let dropped = paths(status, &[MemberState::Faulty, MemberState::Stale]).next();
    let is_rebuilding = with_state(status, &[MemberState::Rebuilding]).count() > 0;
    let is_paused = status.unfinished_scrub.is_some_and(|scrub| scrub.paused);
    Some(match (status.health, dropped) {
        (Health::Failed, _) if status.suspended => (
            "Mend what took the members away. The array goes on by itself once they are back.",
            None,
        ),
        (Health::Failed, _) if status.read_only => ("Copy off what can be read.", None),
        (Health::Failed, _) => {
            ("Stop the daemon, mend what took the members away, and start it again.", None)
        }
        _ if status.out_of_space => ("Free some space; writes then resume by themselves.", None),
        (Health::Degraded, _)
            if status.reshape.is_some()
                && !status.read_only
                && with_state(status, &[MemberState::Spare]).count() > 0 =>
        {
            (
                "Wait for the reshape. The spare takes over once that has ended.",
                command("status --wait"),
            )
        }
        (Health::Degraded, _) if status.read_only_reason.is_some() => {
            ("Copy the data off, or rebuild the array with Linux md.", None)
        }
        (Health::Degraded, _) if status.read_only => {
            ("To rebuild, serve the array without --read-only.", None)
        }
        (Health::Degraded, _) if is_rebuilding => {
            ("Wait for the rebuild. The array can be used meanwhile.", command("status --wait"))
        }
        (Health::Degraded, _) if left_out.is_some() => (
            "If that disk is sound, add it, and list it among the members from now on.",
            left_out.map(|path| format!("add {path} --wait")),
        ),
        (Health::Degraded, Some(path)) => (
            "Replace the dropped member. If it is sound, `raidd add` takes it back instead.",
            command(&format!("replace {path} NEW_DISK --wait")),
        ),
        (Health::Degraded, None) => {
            ("Add the missing member, or a new disk.", command("add NEW_DISK --wait"))
        }
        _ if has(Kind::RequestsStuck) || has(Kind::MemberStalled) => {
            ("Check the disks, and the cables or the network that lead to them.", None)
        }
        (Health::Healthy, Some(path)) => {
            ("Remove the disk that is no longer used.", command(&format!("remove {path}")))
        }
        _ if has(Kind::ScrubDamage) => ("Repair the damage.", command("scrub --repair")),
        _ if has(Kind::DataLost) && status.level == Level::Raid0 => {
            ("Restore that data from a backup.", None)
        }
        _ if has(Kind::DataLost) || has(Kind::BadBlocks) => (
            "Scrub to see where, restore any lost data from a backup, and scrub again.",
            command("scrub --repair"),
        ),
        _ if is_paused => ("A scrub is paused. To go on with it:", command("scrub --resume")),
        (Health::Healthy, None) => return None,
    })
}

fn step_while_stopped(status: &Status, left_out: Option<String>) -> NextStep {
    let serve = |options: &str| Some(serve_command(status, options));
    let stale = paths(status, &[MemberState::Stale, MemberState::Faulty]).next();
    let is_filling = with_state(status, &[MemberState::Rebuilding, MemberState::Spare]).count() > 0;
    let is_retired = |risk: &Risk| matches!(risk, Risk::RetiredMember { .. });
    match (status.health, stale) {
        _ if left_out.is_some() => (
            "Serve it with the disk that took that role, if that is sound.",
            left_out.and_then(|path| serve(&format!(" {path}"))),
        ),
        _ if status.risks.iter().any(is_retired) => (
            "The array went on without these disks. Serve it from those that took their place.",
            None,
        ),
        _ if !status.risks.is_empty() && status.read_only_reason.is_some() => (
            "Bring back any missing disks. Otherwise accept the risk, and read what is there.",
            serve(" --read-only --force"),
        ),
        _ if !status.risks.is_empty() => (
            "Bring back the missing members. As a last resort, accept the risk and force a start.",
            serve(" --force"),
        ),
        (Health::Failed, _) => (
            "Find the missing members. If one has had its start overwritten, restore its superblock.",
            Some("raidd restore-superblock MEMBER".to_owned()),
        ),
        _ if status.read_only_reason.is_some() => ("To read it:", serve(" --read-only")),
        (Health::Degraded, _) if is_filling => ("Serve it, and it will rebuild.", serve("")),
        (Health::Degraded, Some(path)) => (
            "Serve it with the stale member as a spare if that is sound, or else with a new disk.",
            serve(&format!(" --spare {path}")),
        ),
        (Health::Degraded, None) => (
            "Find the missing member, or serve the array with a new disk to rebuild onto.",
            serve(" --spare NEW_DISK"),
        ),
        (Health::Healthy, _) if status.reshape.is_some() => {
            ("Serve it, and the reshape goes on.", serve(""))
        }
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
