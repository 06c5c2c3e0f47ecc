//! What puts an array's data at risk although every member works.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use raidcore::array::MemberState::{Active, Rebuilding, Replacing};
use raidcore::array::Status;
use raidcore::layout::Level;

use super::Volume;
use crate::disks::Site;
use crate::health::{Kind, Notice};
use crate::names::Identity;
use crate::text::{bytes, path_of};

const DAY: Duration = Duration::from_secs(86_400);
/// A scrub is overdue this long after it should have begun: monthly, unless the schedule is slower.
const SCRUB_GRACE: Duration = DAY.saturating_mul(5);
const SCRUB_INTERVAL: Duration = DAY.saturating_mul(30);
/// Room is little below this, or below a twentieth of the file system if that is more.
const LITTLE_BYTES: u64 = 1 << 30;

impl Volume {
    /// Looking at a path can hang.
    pub(super) fn find_warnings(&self) -> Vec<Notice> {
        let status = self.array.status();
        let working =
            status.members.iter().filter(|it| matches!(it.state, Active | Rebuilding | Replacing));
        // A disk that is being added is listed a moment before it is recorded as open.
        let names = working.filter_map(|member| member.path.as_deref());
        let names: Vec<_> = names.filter(|name| self.open_disks.is_open(name)).collect();
        let mut warnings: Vec<_> =
            names.iter().filter_map(|name| self.of_member(name, &status)).collect();

        let site = |&name| Some((name, Site::of(&path_of(name))?));
        let sites: Vec<_> = names.iter().filter_map(site).collect();
        if !status.read_only {
            warnings.extend(of_space(&sites));
        }
        if has_redundancy(&status) && !status.read_only && self.emulator().is_none() {
            warnings.extend(of_shared_disks(&sites));
        }
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        warnings.extend(of_scrubs(&status, self.config().scrub_every, now));
        warnings.extend(self.sector_warning.clone());
        warnings
    }

    fn of_member(&self, name: &str, status: &Status) -> Option<Notice> {
        let (kind, what) = match Identity::of(name) {
            Identity::Remote(_) if status.read_only || self.open_disks.can_flush(name) => {
                return None;
            }
            Identity::Remote(_) => (
                Kind::CannotFlush,
                "offers neither FLUSH nor FUA, so a power cut there can lose flushed writes; \
                 turn them on in its server",
            ),
            identity if self.open_disks.holds(name, &identity) => return None,
            _ => (
                Kind::MemberMoved,
                "has been deleted, renamed or replaced. If it was deleted, its data lasts only \
                 until the next write or stop: replace it, or copy the array out now",
            ),
        };
        Some(Notice::of_member(kind, name, what))
    }
}

fn has_redundancy(status: &Status) -> bool {
    status.level != Level::Raid0 && status.raid_disks > 1
}

/// One for each file system that could not hold its members in full, and is close to that point.
fn of_space(sites: &[(&str, Site)]) -> Vec<Notice> {
    let mut by_file_system = BTreeMap::new();
    for (name, space) in sites.iter().filter_map(|(name, site)| Some((name, site.space.as_ref()?)))
    {
        by_file_system.entry(space.file_system).or_insert((name, space, 0)).2 += space.hole_bytes;
    }
    let warnings = by_file_system.into_values().filter_map(|(name, space, hole_bytes)| {
        let little_bytes = LITTLE_BYTES.max(space.total_bytes / 20).min(hole_bytes);
        let what = format!(
            "is sparse, and its file system has room for only {} of the {} that the members there \
             may need; free some space",
            bytes(space.free_bytes),
            bytes(hole_bytes)
        );
        // A file system with no limit reports no blocks at all.
        (space.total_bytes > 0 && space.free_bytes < little_bytes)
            .then(|| Notice::of_member(Kind::LowSpace, name, &what))
    });
    warnings.collect()
}

fn of_shared_disks(sites: &[(&str, Site)]) -> Vec<Notice> {
    let mut by_disk = BTreeMap::<_, Vec<_>>::new();
    sites.iter().for_each(|(name, site)| by_disk.entry(&site.disk).or_default().push(*name));
    let warn = |names: Vec<&str>| {
        let text = format!("{} share one disk, and would be lost together", names.join(", "));
        Notice::new(Kind::SharedDisk, text)
    };
    by_disk.into_values().filter(|names| names.len() > 1).map(warn).collect()
}

fn of_scrubs(status: &Status, interval: Option<Duration>, now: Duration) -> Option<Notice> {
    let last = status.last_scrub.map(|scrub| scrub.finished_unix_seconds);
    let age = now.saturating_sub(Duration::from_secs(last.unwrap_or(status.created_unix_seconds)));
    let days = age.as_secs() / DAY.as_secs();
    let text = format!(
        "no scrub is on record for {days} days, so damage may lie unseen until a rebuild needs \
         those blocks; run `raidd scrub`, and serve with --scrub-every"
    );
    let is_overdue = age > interval.unwrap_or_default().max(SCRUB_INTERVAL) + SCRUB_GRACE;
    (is_overdue && has_redundancy(status) && !status.read_only)
        .then(|| Notice::new(Kind::ScrubOverdue, text))
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use emudisk::store::MemoryDisk;

    use super::*;
    use crate::disks::Space;

    fn sparse(disk: &str, file_system: u64, free_bytes: u64) -> Site {
        let space = Space { file_system, total_bytes: 100 << 30, free_bytes, hole_bytes: 3 << 30 };
        Site { disk: disk.to_owned(), rotates: false, space: Some(space) }
    }

    #[test]
    fn a_scrub_is_overdue_five_days_after_a_month_or_a_slower_schedule() {
        let simulation = emudisk::virtual_time::Simulation::new();
        let geometry = raidcore::layout::Geometry::new(Level::Raid1, 2, 4096);
        let disk = |name| Some(Arc::new(MemoryDisk::new(name, 1 << 20)) as Arc<dyn raidcore::Disk>);
        let disks = vec![disk("a"), disk("b")];
        let array =
            raidcore::Array::bare(geometry, disks, Default::default(), simulation.runtime());
        let mut status = array.unwrap().status();
        let is_overdue =
            |status: &Status, interval, day| of_scrubs(status, interval, DAY * day).is_some();
        assert!(!is_overdue(&status, Some(DAY), 35) && is_overdue(&status, None, 36));
        assert!(!is_overdue(&status, Some(DAY * 90), 95));
        status.last_scrub.get_or_insert_default().finished_unix_seconds = DAY.as_secs() * 2;
        assert!(!is_overdue(&status, None, 37) && is_overdue(&status, None, 38));
    }

    #[test]
    fn room_is_little_only_if_the_members_on_a_file_system_may_need_more() {
        let apart = [("a", sparse("sda", 1, 4 << 30)), ("b", sparse("sdb", 2, 4 << 30))];
        assert_eq!((of_space(&apart), of_shared_disks(&apart)), (vec![], vec![]));
        let together = [("a", sparse("sda", 1, 4 << 30)), ("b", sparse("sda", 1, 4 << 30))];
        assert!(of_space(&together)[0].text.contains("only 4 GiB of the 6 GiB"));
        assert!(of_shared_disks(&together)[0].text.starts_with("a, b share one disk"));
        let roomy = [("a", sparse("sda", 1, 11 << 29)), ("b", sparse("sda", 1, 11 << 29))];
        assert_eq!(of_space(&roomy), []);
    }
}
