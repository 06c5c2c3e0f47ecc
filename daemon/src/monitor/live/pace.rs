//! How fast each member works, and which is much slower than its peers.
//!
//! Members are compared with each other and not with a model, so this needs no rig.

use raidcore::array::{MemberCounters, MemberState, MemberStatus};
use serde::Serialize;

use super::reading::Window;

/// Time on a shared bus counts too, so a mechanism that is three times slower shows as about two.
const SLOW_RATIO: f64 = 1.5;
/// Under a deep load, a slow disk collects the whole queue, and sorting it wins back half of the
/// difference. A healthy disk with such a queue would be faster than its peers.
const SLOW_RATIO_WHEN_BACKLOGGED: f64 = 1.15;
const BACKLOGGED_UTILIZATION: f64 = 0.97;
const SLACK_UTILIZATION: f64 = 0.85;
/// Smaller differences come from caches and the host's scheduler.
const SLOW_EXCESS_SECONDS: f64 = 0.001;
/// Fewer commands than this say more about their own positions than about the disk.
const COMMANDS_MIN: u64 = 20;
/// But being busy for this long with so few is itself the evidence.
const BUSY_SECONDS_MIN: f64 = 2.0;

#[derive(Debug, Serialize)]
pub struct Pace {
    pub path: String,
    /// The share of the time with a command at the disk.
    pub utilization: f64,
    /// Busy time per command, once there is enough to go by.
    pub service_seconds: Option<f64>,
    /// That time over the median of the other members'.
    pub slowness: Option<f64>,
    pub is_slow: bool,
}

/// The pace of each member that was active throughout.
pub fn measure(window: Window) -> Vec<Pace> {
    let is_active = |member: &&MemberStatus| member.state == MemberState::Active;
    let pace = |now: &MemberStatus| {
        let mut earlier = window.first.status.members.iter().filter(is_active);
        let then = earlier.find(|then| then.path == now.path)?;
        Pace::between(now.path.clone()?, &then.counters, &now.counters, window.seconds())
    };
    let mut paces: Vec<_> =
        window.last.status.members.iter().filter(is_active).filter_map(pace).collect();
    compare(&mut paces);
    paces
}

impl Pace {
    /// `None` if the member was opened anew, which starts its counters again.
    fn between(
        path: String,
        then: &MemberCounters,
        now: &MemberCounters,
        seconds: f64,
    ) -> Option<Self> {
        let commands = (now.reads + now.writes).checked_sub(then.reads + then.writes)?;
        let busy_seconds = (now.busy_seconds - then.busy_seconds).max(0.0);
        let is_telling = commands >= COMMANDS_MIN || busy_seconds >= BUSY_SECONDS_MIN;
        Some(Self {
            path,
            utilization: (busy_seconds / seconds).min(1.0),
            service_seconds: is_telling.then(|| busy_seconds / commands.max(1) as f64),
            slowness: None,
            is_slow: false,
        })
    }
}

fn compare(paces: &mut [Pace]) {
    for index in 0..paces.len() {
        let peers = || paces[..index].iter().chain(&paces[index + 1..]);
        let usual_seconds = median(peers().filter_map(|peer| peer.service_seconds).collect());
        let usual_utilization = median(peers().map(|peer| peer.utilization).collect());
        let pace = &mut paces[index];
        let (Some(own), Some(usual)) = (pace.service_seconds, usual_seconds) else { continue };
        let is_backlogged = pace.utilization >= BACKLOGGED_UTILIZATION
            && usual_utilization.is_some_and(|usual| usual <= SLACK_UTILIZATION);
        let (ratio_min, excess_seconds_min) = if is_backlogged {
            (SLOW_RATIO_WHEN_BACKLOGGED, SLOW_EXCESS_SECONDS / 2.0)
        } else {
            (SLOW_RATIO, SLOW_EXCESS_SECONDS)
        };
        // Commands that finish at once count no busy time at all.
        let slowness = own.max(1e-6) / usual.max(1e-6);
        pace.slowness = Some(slowness);
        pace.is_slow = slowness >= ratio_min && own - usual >= excess_seconds_min;
    }
}

fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    Some(f64::midpoint(values[(values.len() - 1) / 2], upper))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The positions of the slow ones among members that each did `(commands, busy_seconds)`.
    fn slow(members: &[(u64, f64)]) -> Vec<usize> {
        let pace = |&(commands, busy_seconds)| {
            let mut now = MemberCounters::default();
            (now.reads, now.busy_seconds) = (commands, busy_seconds);
            Pace::between(String::new(), &MemberCounters::default(), &now, 10.0).unwrap()
        };
        let mut paces: Vec<_> = members.iter().map(pace).collect();
        compare(&mut paces);
        (0..paces.len()).filter(|&index| paces[index].is_slow).collect()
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
}
