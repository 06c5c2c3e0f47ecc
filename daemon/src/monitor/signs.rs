//! What the requests and the members' paces say of an array's health.

use std::time::Duration;

use raidcore::array::Status;

use super::{Monitor, Watched};
use crate::clock;
use crate::health::{self, Assessment, Kind, Notice, Signs, Source};

/// Requests are stuck once none has been answered for this long.
const STUCK_AFTER: Duration = Duration::from_secs(5);
/// They are failing until none has failed for this long.
const FAILING_FOR: Duration = Duration::from_secs(10);

/// Moves on whenever it is looked at, which the daemon does every second at least.
#[derive(Default)]
pub(super) struct Tracker {
    warnings: Vec<Notice>,
    answered: u64,
    failed: u64,
    /// Since when requests have been waiting, with none answered.
    waiting_since: Option<Duration>,
    failed_at: Option<Duration>,
}

impl Tracker {
    fn look(&mut self, now: Duration, [waiting, answered, failed]: [u64; 3]) -> Signs {
        if std::mem::replace(&mut self.answered, answered) != answered || waiting == 0 {
            self.waiting_since = None;
        }
        if std::mem::replace(&mut self.failed, failed) != failed {
            self.failed_at = Some(now);
        }
        let is_stuck = waiting > 0 && now >= *self.waiting_since.get_or_insert(now) + STUCK_AFTER;
        Signs {
            warnings: self.warnings.clone(),
            failed_requests: failed,
            requests_failing: self.failed_at.is_some_and(|then| now < then + FAILING_FOR),
            stuck_requests: if is_stuck { waiting } else { 0 },
        }
    }
}

impl Monitor {
    /// Replaces what has been found on the host about `export`.
    pub(crate) fn set_warnings(&self, export: &str, warnings: Vec<Notice>) {
        if let Some(watched) = self.find(export) {
            watched.tracker.lock().warnings = warnings;
        }
    }

    /// The signs of `export`. Marks the slow members in its `status`.
    pub(crate) fn signs(&self, export: &str, status: &mut Status) -> Signs {
        self.find(export).map(|watched| watched.signs(status)).unwrap_or_default()
    }

    pub(super) fn assess(&self, watched: &Watched) -> (Status, Signs, Assessment) {
        let mut status = watched.array.status();
        let signs = watched.signs(&mut status);
        let source = Source::Daemon { socket: self.control.as_deref(), export: &watched.export };
        let assessment = health::assess(&status, &signs, source);
        (status, signs, assessment)
    }
}

impl Watched {
    fn signs(&self, status: &mut Status) -> Signs {
        let mut tracker = self.tracker.lock();
        let totals = self.requests.totals();
        let answered = totals.tally.ops.iter().map(|op| op.requests()).sum();
        let failed = totals.tally.ops.iter().map(|op| op.failures).sum();
        let mut signs = tracker.look(clock::now(), [self.requests.in_flight(), answered, failed]);
        let slow_members = self.view().slow_members();
        for member in &mut status.members {
            let Some(path) = member.path.as_ref().filter(|path| slow_members.contains(path)) else {
                continue;
            };
            let what = "takes much longer over each command than it should. Disks often slow down \
                        before they fail, so consider `raidd replace`";
            signs.warnings.push(Notice::of_member(Kind::MemberSlow, path, what));
            member.slow = true;
        }
        signs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_stuck_while_none_is_answered_and_failing_for_a_while() {
        let mut tracker = Tracker::default();
        let mut look = |seconds, counts| {
            let signs = tracker.look(Duration::from_secs(seconds), counts);
            (signs.stuck_requests, signs.requests_failing)
        };
        assert_eq!(look(0, [0, 0, 0]), (0, false));
        assert_eq!(look(60, [4, 0, 0]), (0, false), "it was idle, not stuck");
        assert_eq!(look(66, [4, 1, 0]), (0, false));
        assert_eq!(look(71, [4, 1, 0]), (4, false));
        assert_eq!(look(72, [0, 5, 4]), (0, true));
        assert_eq!(look(82, [0, 5, 4]), (0, false));
    }
}
