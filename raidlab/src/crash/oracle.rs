//! What each sector may hold.
//!
//! Every write stamps its sectors with their address and its own generation, and fills the rest
//! with noise, so that a misplaced, mixed or wrongly reconstructed sector matches no version.

use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use raidcore::buffer::{Buffer, is_zero};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub(super) const SECTOR: usize = raidcore::SECTOR_BYTES as usize;
const STAMP_BYTES: usize = 8;

/// One version of a sector.
type Generation = u32;
const ZEROS: Generation = 0;

fn noise(sector: usize, generation: Generation) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        ChaCha8Rng::seed_from_u64(0).random_iter().take(usize::from(u16::MAX) + SECTOR).collect()
    });
    let start = stamp(sector, generation).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48;
    &NOISE[start as usize..][..SECTOR - STAMP_BYTES]
}

fn stamp(sector: usize, generation: Generation) -> u64 {
    (sector as u64) << 32 | u64::from(generation)
}

/// The version of `sector` that `bytes` are, if any.
fn identify(sector: usize, bytes: &[u8]) -> Option<Generation> {
    let (head, rest) = bytes.split_first_chunk()?;
    let found = u64::from_le_bytes(*head);
    match found as Generation {
        ZEROS => is_zero(bytes).then_some(ZEROS),
        generation => (found == stamp(sector, generation) && rest == noise(sector, generation))
            .then_some(generation),
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "sector {sector} holds {}, and may hold generations {allowed:?} (0 is zeros)",
    .found.map_or("bytes that were never written there".to_owned(), |found| format!("generation {found}"))
)]
pub(super) struct WrongSector {
    sector: usize,
    found: Option<Generation>,
    allowed: Vec<Generation>,
}

/// A point in the order of acknowledgements.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Moment(u64);

#[derive(Clone, Copy)]
pub(super) struct WriteId(usize);

/// Which writes must have replaced what was there before them.
#[derive(Clone, Copy)]
pub(super) enum Demand {
    /// Those that a flush or FUA has covered: what a crash must keep.
    Durable,
    /// Those acknowledged by then: what a read that started then must see.
    AcknowledgedBy(Moment),
    /// The durable ones, and those that no crash has excused: what recovery must show.
    Kept,
}

#[derive(Clone)]
struct Write {
    sectors: Range<usize>,
    generation: Generation,
    acknowledged: Option<Moment>,
    is_durable: bool,
}

/// The volume's durable contents at some time, and every write begun since, in order.
#[derive(Clone)]
pub(super) struct Oracle {
    base: Arc<[Generation]>,
    writes: Vec<Write>,
    generations: Generation,
    now: Moment,
    promises: u64,
    /// The volume is at least this long. The rest is zeros that it may grow over.
    least_sectors: usize,
    /// Whether the array may drop an acknowledged write, provided that a flush then fails.
    is_in_doubt: bool,
}

impl Oracle {
    /// A volume of zeros, with room to grow.
    pub(crate) fn new(least_sectors: usize, most_sectors: usize) -> Self {
        Self {
            base: vec![ZEROS; most_sectors].into(),
            writes: Vec::new(),
            generations: 0,
            now: Moment::default(),
            promises: 0,
            least_sectors,
            is_in_doubt: false,
        }
    }

    /// The lengths that the volume may have, in sectors.
    pub(crate) fn lengths(&self) -> [usize; 2] {
        [self.least_sectors, self.base.len()]
    }

    /// Notes that a grow has been answered.
    pub(crate) fn grown(&mut self) {
        self.least_sectors = self.base.len();
        self.promises += 1;
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.is_in_doubt
    }

    pub(crate) fn set_in_doubt(&mut self, is_in_doubt: bool) {
        self.is_in_doubt = is_in_doubt;
    }

    /// Lets the array off the writes that are not durable, except those acknowledged by `kept`: it
    /// has crashed, or a flush has reported their loss. No later flush vouches for them.
    pub(crate) fn write_off(&mut self, kept: Option<Moment>) {
        for write in self.writes.iter_mut().filter(|write| !write.is_durable) {
            write.acknowledged.take_if(|&mut at| Some(at) > kept);
        }
    }

    /// Takes back the flushes and FUA that have been answered since `earlier`.
    pub(crate) fn unpromise_since(&mut self, earlier: &Self) {
        if Arc::ptr_eq(&self.base, &earlier.base) {
            for (index, write) in self.writes.iter_mut().enumerate() {
                write.is_durable = earlier.writes.get(index).is_some_and(|write| write.is_durable);
            }
        }
    }

    /// Whether the stripes under `sectors` have held data, never zeros, since the volume was last
    /// settled. So must those of any unanswered write that overlaps them, and may take their place.
    pub(crate) fn is_allocated(&self, sectors: &Range<usize>, stripe: usize) -> bool {
        let within = |sectors: Range<usize>| {
            let writes = self.writes.iter();
            writes.filter(move |w| w.sectors.start < sectors.end && sectors.start < w.sectors.end)
        };
        let rivals = within(sectors.clone()).filter(|write| write.acknowledged.is_none());
        rivals.map(|write| &write.sectors).chain([sectors]).all(|sectors| {
            let stripes = sectors.start / stripe * stripe..sectors.end.next_multiple_of(stripe);
            within(stripes.clone()).all(|write| write.generation != ZEROS)
                && self.base.get(stripes).is_some_and(|base| !base.contains(&ZEROS))
        })
    }

    pub(crate) fn now(&self) -> Moment {
        self.now
    }

    /// A number that grows whenever more must survive a crash.
    pub(crate) fn promises(&self) -> u64 {
        self.promises
    }

    /// Notes the start of a write, and makes its data.
    pub(crate) fn begin_write(&mut self, sectors: Range<usize>) -> (WriteId, Bytes) {
        self.generations += 1;
        let mut data = Buffer::scratch(sectors.len() * SECTOR);
        for (sector, bytes) in sectors.clone().zip(data.chunks_mut(SECTOR)) {
            bytes[..STAMP_BYTES].copy_from_slice(&stamp(sector, self.generations).to_le_bytes());
            bytes[STAMP_BYTES..].copy_from_slice(noise(sector, self.generations));
        }
        (self.begin(sectors, self.generations), data.freeze())
    }

    /// Notes the start of a zeroing. A trim is one that is never acknowledged.
    pub(crate) fn begin_zeroing(&mut self, sectors: Range<usize>) -> WriteId {
        self.begin(sectors, ZEROS)
    }

    fn begin(&mut self, sectors: Range<usize>, generation: Generation) -> WriteId {
        self.writes.push(Write { sectors, generation, acknowledged: None, is_durable: false });
        WriteId(self.writes.len() - 1)
    }

    pub(crate) fn acknowledge(&mut self, WriteId(index): WriteId) {
        self.now.0 += 1;
        self.writes[index].acknowledged = Some(self.now);
    }

    /// Notes that a write with FUA has been answered.
    pub(crate) fn harden(&mut self, WriteId(index): WriteId) {
        self.writes[index].is_durable = true;
        self.promises += 1;
    }

    /// Notes that a flush which began at `start` has been answered.
    pub(crate) fn flushed(&mut self, start: Moment) {
        for write in &mut self.writes {
            write.is_durable |= write.is_acknowledged_by(start);
        }
        self.promises += 1;
    }

    /// Checks `bytes`, read from sector `first` on.
    pub(crate) fn check(
        &self,
        first: usize,
        bytes: &[u8],
        demand: Demand,
    ) -> Result<(), WrongSector> {
        for (sector, bytes) in (first..).zip(bytes.chunks(SECTOR)) {
            let found = identify(sector, bytes);
            if !self.allowed(sector, demand).any(|generation| Some(generation) == found) {
                let allowed = self.allowed(sector, demand).collect();
                return Err(WrongSector { sector, found, allowed });
            }
        }
        Ok(())
    }

    /// The versions of `sector`, newest first, back to the newest that is demanded.
    fn allowed(&self, sector: usize, demand: Demand) -> impl Iterator<Item = Generation> {
        let writes = self.writes.iter().rev().filter(move |write| write.sectors.contains(&sector));
        let versions = writes.map(move |write| (write.generation, self.demands(write, demand)));
        let mut is_replaced = false;
        versions.chain([(self.base[sector], true)]).map_while(move |(generation, is_demanded)| {
            (!std::mem::replace(&mut is_replaced, is_demanded)).then_some(generation)
        })
    }

    fn demands(&self, write: &Write, demand: Demand) -> bool {
        let is_kept = write.is_durable || !self.is_in_doubt;
        match demand {
            Demand::Durable => write.is_durable,
            Demand::AcknowledgedBy(moment) => is_kept && write.is_acknowledged_by(moment),
            Demand::Kept => write.is_durable || is_kept && write.acknowledged.is_some(),
        }
    }

    /// Holds the array to `volume`, which it has shown and which has passed a check.
    pub(crate) fn settle(&mut self, volume: &[u8]) {
        let version = |(sector, bytes)| identify(sector, bytes).expect("the volume was checked");
        let shown = volume.chunks(SECTOR).enumerate().map(version);
        self.base = shown.chain(std::iter::repeat(ZEROS)).take(self.base.len()).collect();
        self.least_sectors = volume.len() / SECTOR;
        self.writes.clear();
        self.is_in_doubt = false;
        self.promises += 1;
    }
}

impl Write {
    fn is_acknowledged_by(&self, moment: Moment) -> bool {
        self.acknowledged.is_some_and(|at| at <= moment)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flush_rules_out_only_what_was_overwritten_before_it_began() {
        let mut oracle = Oracle::new(2, 2);
        let (first, old) = oracle.begin_write(0..1);
        let (second, new) = oracle.begin_write(0..1);
        oracle.acknowledge(first);
        let start = oracle.now();
        oracle.acknowledge(second);
        let verdicts = |oracle: &Oracle, demand| {
            [&[0; SECTOR][..], &old, &new].map(|bytes| oracle.check(0, bytes, demand).is_ok())
        };
        assert_eq!(verdicts(&oracle, Demand::Durable), [true, true, true]);
        oracle.flushed(start);
        assert_eq!(verdicts(&oracle, Demand::Durable), [false, true, true]);
        assert_eq!(verdicts(&oracle, Demand::AcknowledgedBy(oracle.now())), [false, false, true]);
    }

    #[test]
    fn only_a_failed_flush_excuses_a_dropped_write() {
        let may_read_zeros = |has_failed_flush| {
            let mut oracle = Oracle::new(1, 1);
            let (write, _) = oracle.begin_write(0..1);
            oracle.acknowledge(write);
            oracle.set_in_doubt(true);
            if has_failed_flush {
                oracle.write_off(None);
            }
            oracle.flushed(oracle.now());
            oracle.check(0, &[0; SECTOR], Demand::AcknowledgedBy(oracle.now())).is_ok()
        };
        assert_eq!([false, true].map(may_read_zeros), [false, true]);
    }

    #[test]
    fn a_misplaced_or_altered_sector_is_no_version() {
        let mut oracle = Oracle::new(2, 2);
        let mut data = oracle.begin_write(0..2).1.to_vec();
        assert!(oracle.check(1, &data[..SECTOR], Demand::Durable).is_err());
        data[700] ^= 1;
        assert!(oracle.check(0, &data, Demand::Durable).is_err());
    }
}
