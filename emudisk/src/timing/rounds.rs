//! The sliding-window measure of rounds, from section 4.2 of Barve et al.'s bus model.

/// Counts how many completions keep round order. It observes; nothing is scheduled by it.
///
/// A window holds as many completions as there are disks. A completion from a disk that is
/// already in the window is a violation, and starts the next window.
#[derive(Clone, Debug, Default)]
pub struct RoundWindow {
    window: Vec<usize>,
    seen: u64,
    violations: u64,
}

impl RoundWindow {
    /// Notes the next completion, from `disk` of `disks`.
    pub fn observe(&mut self, disk: usize, disks: usize) {
        self.seen += 1;
        if self.window.contains(&disk) {
            self.violations += 1;
            self.window.clear();
        }
        self.window.push(disk);
        if self.window.len() >= disks {
            self.window.clear();
        }
    }

    /// All completions so far.
    pub fn seen(&self) -> u64 {
        self.seen
    }

    /// Those that were not violations.
    pub fn in_order(&self) -> u64 {
        self.seen - self.violations
    }
}
