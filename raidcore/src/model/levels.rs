//! The RAID levels at equal cost, after Table 2.1 of Lee, "Performance modeling and analysis of
//! disk arrays" (1993).

use serde::Serialize;

use crate::layout::Level;

/// The most that a level delivers, as a share of RAID 0 on the same disks.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Efficiency {
    /// Requests a second, for reads within one chunk.
    pub small_read: f64,
    /// Requests a second, for writes within one chunk.
    pub small_write: f64,
    /// Bytes a second, for reads of whole stripes.
    pub large_read: f64,
    /// Bytes a second, for writes of whole stripes.
    pub large_write: f64,
    /// Usable capacity.
    pub capacity: f64,
}

impl Efficiency {
    /// The row of `level` on `disks` disks. The table's mirror is our RAID 10; the rows of RAID 4
    /// and of a wider RAID 1 follow by the same counting.
    pub fn of(level: Level, disks: usize) -> Self {
        let g = disks as f64;
        let row = |reads, small_write, capacity| Self {
            small_read: reads,
            small_write,
            large_read: reads,
            large_write: capacity,
            capacity,
        };
        match level {
            Level::Raid0 => row(1.0, 1.0, 1.0),
            Level::Raid1 => row(1.0, 1.0 / g, 1.0 / g),
            Level::Raid10 => row(1.0, 0.5, 0.5),
            Level::Raid4 if disks <= 3 => row((g - 1.0) / g, 1.0 / g, (g - 1.0) / g),
            Level::Raid4 => row((g - 1.0) / g, 0.5 / g, (g - 1.0) / g),
            Level::Raid5 => row(1.0, 1.0 / g.min(4.0), (g - 1.0) / g),
            Level::Raid6 => row(1.0, 1.0 / g.min(6.0), (g - 2.0) / g),
        }
    }

    /// The row of RAID 3, where every request moves every arm.
    pub fn of_raid3(disks: usize) -> Self {
        let small = 1.0 / disks as f64;
        Self { small_read: small, small_write: small, ..Self::of(Level::Raid4, disks) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn raid_5_on_two_disks_is_a_mirror() {
        assert_eq!(Efficiency::of(Level::Raid5, 2), Efficiency::of(Level::Raid1, 2));
    }

    #[test]
    fn small_writes_cost_four_or_six_accesses_on_wide_arrays() {
        assert_eq!(Efficiency::of(Level::Raid5, 8).small_write, 1.0 / 4.0);
        assert_eq!(Efficiency::of(Level::Raid6, 8).small_write, 1.0 / 6.0);
        assert_eq!(Efficiency::of_raid3(8).small_write, 1.0 / 8.0);
    }
}
