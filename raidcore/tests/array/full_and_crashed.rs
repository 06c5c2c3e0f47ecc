//! Random work on members whose file systems fill and empty, with losses, rebuilds and power cuts.

use std::time::Duration;

use emudisk::faults::Fault;
use futures_util::FutureExt;
use raidcore::ArrayOffset;
use raidcore::array::{Consistency, Health, IoError, MemberState};
use raidcore::layout::{Geometry, Level};
use rand::Rng;
use rand::seq::IndexedRandom;

use crate::lab::*;

const SECTOR: usize = 512;

struct Run {
    lab: Lab,
    consistency: Consistency,
    /// For each sector, the checksums of what it may hold. A failed write may land or not.
    versions: Vec<Vec<u32>>,
    gone: Vec<usize>,
}

impl Run {
    fn new(level: Level, members: usize, consistency: Consistency, seed: u64) -> Self {
        let options = Lab::create_options(Geometry::new(level, members, CHUNK as u64), consistency);
        let lab = Lab::blank(&options, 128 * KIB, seed);
        let versions = lab.model.chunks(SECTOR).map(|zeros| vec![crc32fast::hash(zeros)]).collect();
        Self { lab, consistency, versions, gone: Vec::new() }
    }

    fn write(&mut self) {
        let first = self.lab.rng.random_range(0..self.versions.len());
        let most = *[2, 16, 200].choose(&mut self.lab.rng).unwrap();
        let end = self.versions.len().min(first + self.lab.rng.random_range(1..=most));
        let outcome = self.lab.write(first * SECTOR..end * SECTOR);
        assert!(matches!(outcome, Ok(()) | Err(IoError::NoSpace)), "{outcome:?}");
        for sector in first..end {
            self.versions[sector]
                .push(crc32fast::hash(&self.lab.model[sector * SECTOR..][..SECTOR]));
        }
    }

    /// Checks every sector, and returns what they hold.
    fn read(&self) -> Vec<u32> {
        let read = self.lab.array().read(ArrayOffset(0), self.lab.model.len());
        let found: Vec<_> =
            self.lab.run(read).unwrap().into_bytes().chunks(SECTOR).map(crc32fast::hash).collect();
        let wrong = found.iter().zip(&self.versions).position(|(sum, may)| !may.contains(sum));
        assert_eq!(wrong, None, "a sector holds what it may not");
        found
    }

    fn flush(&mut self) -> Result<(), IoError> {
        self.lab.flush()?;
        self.versions = self.read().into_iter().map(|sum| vec![sum]).collect();
        Ok(())
    }

    fn any_disk(&mut self) -> usize {
        let present: Vec<_> =
            (0..self.lab.disks.len()).filter(|d| !self.gone.contains(d)).collect();
        *present.choose(&mut self.lab.rng).unwrap()
    }

    /// A member that the array can do without, also after a crash.
    fn dispensable(&mut self) -> Option<usize> {
        let disk = self.any_disk();
        let status = self.lab.status();
        let is_active = status
            .members
            .iter()
            .any(|member| member.path == Some(name(disk)) && member.state == MemberState::Active);
        let is_whole =
            status.health == Health::Healthy && self.lab.array().settled().now_or_never().is_some();
        (is_active && is_whole && self.consistency == Consistency::Journal).then_some(disk)
    }

    fn lose_member(&mut self) {
        let Some(disk) = self.dispensable() else { return };
        let spare = self.lab.new_spare();
        self.lab.slow_down(spare, Duration::from_millis(30));
        if self.lab.add(spare).is_err() {
            return self.gone.push(spare);
        }
        self.lab.disks[disk].inject(Fault::Dead);
        self.gone.push(disk);
        // There may be no room to record it, but the member is out all the same.
        let _ = self.lab.run(self.lab.array().fail(&name(disk)));
        self.read();
    }

    fn crash(&mut self) {
        let lost = self.dispensable().filter(|_| self.lab.rng.random());
        self.gone.extend(lost);
        self.lab.crash();
        self.lab.open_without(&self.gone).unwrap();
        self.lab.settle();
        self.flush().unwrap();
    }

    fn step(&mut self) {
        let disk = self.any_disk();
        match self.lab.rng.random_range(0..16) {
            0..3 => self.lab.disks[disk].inject(Fault::NoSpace),
            3 => self.lab.disks[disk].inject(Fault::Clear),
            4 => self.lose_member(),
            5 => self.crash(),
            6 | 7 => assert!(matches!(self.flush(), Ok(()) | Err(IoError::NoSpace))),
            8 | 9 => {
                let pause_ms = *[40, 200, 20_000].choose(&mut self.lab.rng).unwrap();
                self.lab.sleep(Duration::from_millis(pause_ms));
            }
            _ => self.write(),
        }
    }

    /// Once there is room again, everything works without a restart.
    fn finish(mut self) {
        let present = (0..self.lab.disks.len()).filter(|disk| !self.gone.contains(disk));
        present.for_each(|disk| self.lab.disks[disk].inject(Fault::Clear));
        // One flush may tell of a write that was acknowledged just before its disk filled up.
        self.flush().or_else(|_| self.flush()).unwrap();
        self.lab.settle();
        assert!(!self.lab.status().out_of_space);
        self.crash();
    }
}

#[test]
fn flushed_data_survives_and_the_array_goes_on_when_space_returns() {
    for seed in 0..seed_count(8) {
        for (level, members) in REDUNDANT_SHAPES {
            for consistency in CONSISTENCIES {
                let mut run = Run::new(level, members, consistency, seed);
                (0..40).for_each(|_| run.step());
                run.finish();
            }
        }
    }
}
