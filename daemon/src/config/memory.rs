//! How much memory this process can count on.

use std::fs::read_to_string;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

/// A sixteenth of it, within 128 MiB and 4 GiB.
pub(super) fn default_checksum_cache_bytes() -> u64 {
    let host = read_to_string("/proc/meminfo").ok().and_then(|text| total_bytes(&text));
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let group = Path::new(groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or(""));
    let limit = |group: &Path| {
        let limit = read_to_string(Path::new("/sys/fs/cgroup").join(group).join("memory.max"));
        limit.ok()?.trim().parse::<u64>().ok()
    };
    let limits = group.ancestors().filter_map(limit).chain(getrlimit(Resource::As).current);
    (limits.chain(host).min().unwrap_or(0) / 16).clamp(128 << 20, 4 << 30)
}

fn total_bytes(meminfo: &str) -> Option<u64> {
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:"))?;
    total.trim_end_matches("kB").trim().parse::<u64>().ok()?.checked_mul(1 << 10)
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_hosts_memory_is_read_in_bytes() {
        assert_eq!(super::total_bytes("MemTotal:     2048 kB\nMemFree: 1 kB\n"), Some(2 << 20));
    }
}
