//! Bounding the memory for units that are read on behalf of others. In a wide array that can be
//! sixty times what the client asked for.

use asyncband::semaphore::{Semaphore, SemaphorePermit};

use super::{Band, Bands};
use crate::ranges::cut;

const BUDGET_BYTES: usize = 64 << 20;
const SLICE_BYTES: u64 = 16 << 20;

/// First come, first served. Whoever holds a share waits only for disks and for checksum pages.
pub(super) struct Budget(Semaphore);

impl Default for Budget {
    fn default() -> Self {
        Self(Semaphore::new(BUDGET_BYTES))
    }
}

impl Budget {
    pub(crate) async fn take(&self, bytes: u64) -> SemaphorePermit<'_> {
        assert!(bytes <= SLICE_BYTES);
        self.0.acquire(bytes as usize).await
    }
}

/// `bands` in order, cut and grouped into slices that fit the budget, each with its cost. `width`
/// gives the number of units that a band will read.
pub(super) fn slices(bands: Bands, width: impl Fn(&Band) -> usize) -> Vec<(Bands, u64)> {
    let mut slices = vec![(Bands::new(), 0)];
    let mut add = |band: Band, units: u64| {
        let cost_bytes = (band.rows.end - band.rows.start) * units;
        if slices.last().is_some_and(|(_, total)| total + cost_bytes > SLICE_BYTES) {
            slices.push((Bands::new(), 0));
        }
        let (slice, total) = slices.last_mut().expect("there is always a slice");
        slice.push(band);
        *total += cost_bytes;
    };
    for band in bands {
        let units = width(&band) as u64;
        if (band.rows.end - band.rows.start) * units <= SLICE_BYTES {
            add(band, units);
            continue;
        }
        for rows in cut(band.rows, SLICE_BYTES / units.next_power_of_two()) {
            add(Band::new(band.stripe, rows, band.wanted), units);
        }
    }
    slices
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::stripe::Units;

    #[test]
    fn a_wide_band_is_cut_and_no_row_is_lost() {
        let bands = (0..3).map(|stripe| Band::new(stripe, 4096..1 << 20, Units::one(1)));
        let slices = slices(bands.collect(), |_| 40);
        assert!(slices.iter().all(|&(_, cost_bytes)| cost_bytes <= SLICE_BYTES));
        assert_eq!(slices.iter().map(|(_, cost)| cost).sum::<u64>(), 3 * 40 * ((1 << 20) - 4096));
    }
}
