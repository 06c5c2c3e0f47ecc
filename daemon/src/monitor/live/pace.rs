//! How fast each member works, and which is much slower than it should be.
//!
//! Members get different commands, so each is first measured against its own twin. That still leaves
//! any error of the rig, which all members share, so the results are then compared with each other.
//! Without a twin, only members with like commands can be compared.

use emudisk::rig::Rig;
use raidcore::array::{MemberCounters, MemberState, MemberStatus};
use serde::Serialize;

use super::reading::Window;
use super::twin;

/// Time on a shared bus counts too, so a mechanism that is three times slower shows as about two.
const SLOW_RATIO: f64 = 1.5;
/// A rebuild or scrub works in bursts, and a window holds other ones than the twin's does.
const SLOW_RATIO_IN_A_TASK: f64 = 2.0;
/// The mean of n commands differs from another by chance: by up to this over the root of n.
const CHANCE: f64 = 4.0;
/// Under a deep load, a slow disk collects the whole queue, and sorting that wins back much of the
/// difference, or all of it. Its commands then spend far longer in it than its peers' do.
const SLOW_RATIO_WHEN_BACKLOGGED: f64 = 1.15;
const WAIT_RATIO_WHEN_BACKLOGGED: f64 = 3.0;
const BACKLOGGED_UTILIZATION: f64 = 0.97;
const SLACK_UTILIZATION: f64 = 0.85;
/// Smaller differences come from caches and the host's scheduler.
const SLOW_EXCESS_SECONDS: f64 = 0.001;
/// Fewer commands than this say more about their own positions than about the disk.
const COMMANDS_MIN: f64 = 20.0;
/// But being busy for this long with so few is itself the evidence.
const BUSY_SECONDS_MIN: f64 = 2.0;
/// Commands that finish at once count no time at all.
const INSTANT_SECONDS: f64 = 1e-6;

#[derive(Debug, Serialize)]
pub(crate) struct Pace {
    pub path: String,
    /// The share of the time with a command at the disk.
    pub utilization: f64,
    /// Busy time per command, once there is enough to go by.
    pub service_seconds: Option<f64>,
    /// The same of its twin.
    pub predicted_service_seconds: Option<f64>,
    /// How many times longer it takes than the other members lead one to expect.
    pub slowness: Option<f64>,
    pub is_slow: bool,
}

/// What one disk did over a while.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Work {
    seconds: f64,
    reads: f64,
    writes: f64,
    flushes: f64,
    bytes: f64,
    busy_seconds: f64,
    command_seconds: f64,
}

struct Member {
    path: String,
    work: Work,
    expected: Option<Work>,
    /// Of its rig's throttle.
    most_bytes_per_second: Option<f64>,
}

/// The pace of each member that was active throughout.
pub(crate) fn measure(window: Window, rig: Option<&Rig>) -> Vec<Pace> {
    let is_active = |member: &&MemberStatus| member.state == MemberState::Active;
    let member = |now: &MemberStatus| {
        let mut earlier = window.first.status.members.iter().filter(is_active);
        let then = earlier.find(|then| then.path == now.path)?;
        let role = now.role?.0;
        let throttle = rig.and_then(|rig| rig.kind(role).server.as_ref()?.throttle);
        Some(Member {
            most_bytes_per_second: throttle.map(|throttle| throttle.mb_per_s * 1e6),
            path: now.path.clone()?,
            work: Work::between(&then.counters, &now.counters, window.seconds())?,
            expected: twin::work(window, role).filter(|work| work.commands() >= COMMANDS_MIN),
        })
    };
    let members = window.last.status.members.iter().filter(is_active).filter_map(member);
    let mut paces = judge(&members.collect::<Vec<_>>());
    if [window.first, window.last].iter().any(|reading| reading.status.progress.is_some()) {
        paces.iter_mut().for_each(|it| it.is_slow &= it.slowness >= Some(SLOW_RATIO_IN_A_TASK));
    }
    paces
}

impl Work {
    /// `None` if the member was opened anew, which starts its counters again.
    pub(crate) fn between(
        then: &MemberCounters,
        now: &MemberCounters,
        seconds: f64,
    ) -> Option<Self> {
        let rise =
            |count: fn(&MemberCounters) -> u64| Some(count(now).checked_sub(count(then))? as f64);
        Some(Self {
            seconds,
            reads: rise(|counters| counters.reads)?,
            writes: rise(|counters| counters.writes)?,
            flushes: rise(|counters| counters.flushes)?,
            bytes: rise(|counters| counters.read_bytes + counters.written_bytes)?,
            busy_seconds: (now.busy_seconds - then.busy_seconds).max(0.0),
            command_seconds: (now.command_seconds - then.command_seconds).max(0.0),
        })
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        Self {
            seconds: self.seconds + other.seconds,
            reads: self.reads + other.reads,
            writes: self.writes + other.writes,
            flushes: self.flushes + other.flushes,
            bytes: self.bytes + other.bytes,
            busy_seconds: self.busy_seconds + other.busy_seconds,
            command_seconds: self.command_seconds + other.command_seconds,
        }
    }

    pub(crate) fn utilization(&self) -> f64 {
        (self.busy_seconds / self.seconds.max(INSTANT_SECONDS)).min(1.0)
    }

    fn commands(&self) -> f64 {
        self.reads + self.writes
    }

    fn per_command(&self, total: f64) -> f64 {
        total / self.commands().max(1.0)
    }

    fn service_seconds(&self) -> f64 {
        self.per_command(self.busy_seconds)
    }

    fn is_telling(&self) -> bool {
        self.commands() >= COMMANDS_MIN || self.busy_seconds >= BUSY_SECONDS_MIN
    }

    /// Whether both had about as many commands, of about the same kinds and sizes. One that has
    /// hardly completed any has no kind.
    fn is_like(&self, other: &Self) -> bool {
        let both =
            |total: fn(&Self) -> f64| [self, other].map(|work| work.per_command(total(work)));
        let are_near = |[a, b]: [f64; 2], most: f64| (a - b).abs() <= most;
        let are_within = |[a, b]: [f64; 2], factor: f64| a.max(b) <= factor * a.min(b);
        self.commands() < COMMANDS_MIN
            || are_within([self.commands(), other.commands()], 4.0)
                && are_near(both(|work| work.reads), 0.2)
                && are_near(both(|work| work.flushes), 0.1)
                && are_within(both(|work| work.bytes), 1.5)
    }
}

fn judge(members: &[Member]) -> Vec<Pace> {
    let service_seconds = |work: &Work| work.is_telling().then(|| work.service_seconds());
    let pace = |(index, member): (usize, &Member)| {
        let others = members[..index].iter().chain(&members[index + 1..]);
        let (slowness, is_slow) = member.compare(others).unzip();
        Pace {
            path: member.path.clone(),
            utilization: member.work.utilization(),
            service_seconds: service_seconds(&member.work),
            predicted_service_seconds: member.expected.as_ref().and_then(service_seconds),
            slowness,
            is_slow: is_slow == Some(true) && !member.is_throttled(),
        }
    };
    members.iter().enumerate().map(pace).collect()
}

impl Member {
    /// Whether its rig's throttle explains its time. Which member runs into its own first is chance.
    fn is_throttled(&self) -> bool {
        let least_seconds = self.most_bytes_per_second.map_or(0.0, |rate| self.work.bytes / rate);
        self.work.busy_seconds < SLOW_RATIO * least_seconds
    }

    /// Its slowness, and whether that makes it slow. `None` without enough to go by.
    fn compare<'a>(&self, others: impl Iterator<Item = &'a Self>) -> Option<(f64, bool)> {
        let is_peer = |other: &&Self| match self.expected {
            Some(_) => other.expected.is_some(),
            None => self.work.is_like(&other.work),
        };
        let peers: Vec<_> =
            others.filter(|other| other.work.is_telling()).filter(is_peer).collect();
        let over_peers = |total: fn(&Work) -> f64| {
            let each = |work: &Work| work.per_command(total(work)).max(INSTANT_SECONDS);
            let over_twin = |member: &Self| {
                each(&member.work) / self.expected.and(member.expected.as_ref()).map_or(1.0, each)
            };
            Some(over_twin(self) / median(peers.iter().map(|peer| over_twin(peer)))?)
        };
        let slowness = over_peers(|work| work.busy_seconds).filter(|_| self.work.is_telling())?;
        let own_seconds = self.work.service_seconds();
        // An overloaded host adds the same time to every command, which is more of a quick one.
        let added = |it: &Self| Some(it.work.service_seconds() - it.expected?.service_seconds());
        let added_to_all = median(peers.iter().filter_map(|peer| added(peer)));
        let due_seconds =
            self.expected.zip(added_to_all).map(|(it, more)| it.service_seconds() + more);
        let slowness = match due_seconds {
            Some(due) if due > INSTANT_SECONDS => {
                slowness.min(own_seconds / due).max(INSTANT_SECONDS)
            }
            _ => slowness,
        };
        let excess_seconds = own_seconds * (1.0 - 1.0 / slowness);
        let by_chance = 1.0 + CHANCE / self.work.commands().max(COMMANDS_MIN).sqrt();
        let is_plainly_slow =
            slowness >= SLOW_RATIO.max(by_chance) && excess_seconds >= SLOW_EXCESS_SECONDS;

        let have_slack =
            median(peers.iter().map(|peer| peer.work.utilization()))? <= SLACK_UTILIZATION;
        let holds_up_peers = have_slack
            && slowness >= SLOW_RATIO_WHEN_BACKLOGGED.max(by_chance)
            && excess_seconds >= SLOW_EXCESS_SECONDS / 2.0;
        let hoards_queue = slowness >= 1.0
            && over_peers(|work| work.command_seconds)? >= WAIT_RATIO_WHEN_BACKLOGGED;
        let is_backlogged = self.work.utilization() >= BACKLOGGED_UTILIZATION;
        Some((slowness, is_plainly_slow || is_backlogged && (holds_up_peers || hoards_queue)))
    }
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    Some(f64::midpoint(values[(values.len() - 1) / 2], upper))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reads((reads, busy_seconds): (u32, f64)) -> Work {
        Work { seconds: 10.0, reads: reads.into(), busy_seconds, ..Work::default() }
    }

    fn slow_among(members: impl IntoIterator<Item = (Work, Option<Work>)>) -> Vec<usize> {
        let member = |(work, expected)| Member {
            path: String::new(),
            work,
            expected,
            most_bytes_per_second: Some(1e6),
        };
        let paces = judge(&members.into_iter().map(member).collect::<Vec<_>>());
        (0..paces.len()).filter(|&index| paces[index].is_slow).collect()
    }

    /// The positions of the slow ones among members that each did `(reads, busy_seconds)`.
    fn slow(members: &[(u32, f64)]) -> Vec<usize> {
        slow_among(members.iter().map(|&member| (reads(member), None)))
    }

    #[test]
    fn slow_members_stand_out_from_their_peers() {
        assert_eq!(slow(&[(100, 1.0), (100, 3.0)]), [1]);
        assert_eq!(slow(&[(100, 3.0), (100, 1.0), (100, 1.1), (100, 3.0)]), [0, 3]);
        assert_eq!(slow(&[(100, 0.0), (100, 0.0), (100, 0.5)]), [2]);
        assert_eq!(slow(&[(100, 1.0), (100, 1.0), (0, 10.0)]), [2], "a hung member");
        assert_eq!(slow(&[(700, 7.0), (700, 7.0), (700, 10.0)]), [2], "a backlogged one");
    }

    #[test]
    fn busy_lonely_and_barely_used_members_do_not() {
        assert!(slow(&[(100, 1.0), (100, 1.0), (1000, 10.0)]).is_empty());
        assert!(slow(&[(100, 9.0), (0, 0.0)]).is_empty());
        assert!(slow(&[(100, 1.0), (100, 1.0), (2, 0.1)]).is_empty());
        assert!(slow(&[(100, 0.001), (100, 0.001), (100, 0.01)]).is_empty());
    }

    #[test]
    fn a_member_at_its_throttle_does_all_that_it_can() {
        let among = |bytes| {
            let [light, heavy] = [3.0, 10.0].map(|busy| Work { bytes, ..reads((100, busy)) });
            slow_among([light, light, heavy].map(|work| (work, Some(light))))
        };
        assert_eq!([among(9e6), among(1e6)], [vec![], vec![2]]);
    }

    #[test]
    fn harder_commands_are_no_slowness_and_neither_is_a_wrong_rig() {
        let (light, heavy) = (reads((100, 1.0)), reads((100, 3.0)));
        assert!(slow_among([(light, None), (Work { flushes: 50.0, ..heavy }, None)]).is_empty());
        assert!(slow_among([(light, Some(light)), (heavy, Some(heavy))]).is_empty());
        assert!(slow_among([(heavy, Some(light)), (heavy, Some(light))]).is_empty());
        assert_eq!(slow_among([(heavy, Some(light)), (heavy, Some(heavy))]), [0]);
        let delayed =
            |work: Work| (Work { busy_seconds: work.busy_seconds + 2.0, ..work }, Some(work));
        assert!(slow_among([light, heavy, heavy].map(delayed)).is_empty(), "a busy host");
    }
}
