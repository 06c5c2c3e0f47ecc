//! The runs in a large write cache that have yet to be written in place.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use crate::rig::WriteCache;

#[derive(Debug)]
pub(super) struct Backlog {
    pub limits: WriteCache,
    /// By first sector. No two touch.
    runs: BTreeMap<u64, Run>,
    sectors: u64,
    /// The first sectors of the runs that are streams.
    streams: BTreeSet<u64>,
    /// How many times the log has been written.
    epoch: u64,
    unlogged: Unlogged,
    /// The first sectors of the runs that the arm chooses among, and where the sweep goes on.
    window: Vec<u64>,
    sweep_from: u64,
}

#[derive(Clone, Copy, Debug)]
struct Run {
    end: u64,
    /// How much of it has been written in `epoch`, and so is not in the log if that is now.
    fresh_sectors: u64,
    epoch: u64,
}

/// What the next write of the log must carry.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Unlogged {
    pub runs: u64,
    pub sectors: u64,
}

impl Backlog {
    pub(crate) fn new(limits: &WriteCache) -> Self {
        Self {
            limits: limits.clone(),
            runs: BTreeMap::new(),
            sectors: 0,
            streams: BTreeSet::new(),
            epoch: 0,
            unlogged: Unlogged::default(),
            window: Vec::new(),
            sweep_from: 0,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Whether `range` lies within a run. An empty one may lie at its end.
    pub(crate) fn holds(&self, range: Range<u64>) -> bool {
        self.runs.range(..=range.start).next_back().is_some_and(|(_, run)| range.end <= run.end)
    }

    pub(crate) fn has_room(&self, sectors: u64) -> bool {
        self.runs.len() < self.limits.runs as usize
            && self.sectors + sectors <= self.limits.sectors.into()
    }

    pub(crate) fn is_high(&self) -> bool {
        let WriteCache { runs, sectors, high_share, .. } = self.limits;
        self.runs.len() as f64 >= f64::from(runs) * high_share
            || self.sectors as f64 >= f64::from(sectors) * high_share
    }

    pub(crate) fn streams(&self) -> impl Iterator<Item = u64> {
        self.streams.iter().copied()
    }

    pub(crate) fn is_durable(&self) -> bool {
        self.unlogged.runs == 0 && self.streams.is_empty()
    }

    /// Notes that the log takes all that it lacks, and returns how much that is.
    pub(crate) fn log(&mut self) -> Unlogged {
        self.epoch += 1;
        std::mem::take(&mut self.unlogged)
    }

    pub(crate) fn insert(&mut self, mut range: Range<u64>) {
        let (mut fresh_sectors, mut is_stream) = (range.end - range.start, false);
        while let Some((&start, run)) = self.runs.range(..=range.end).next_back()
            && run.end >= range.start
        {
            range = range.start.min(start)..range.end.max(run.end);
            is_stream |= self.streams.contains(&start);
            fresh_sectors += self.remove(start).fresh_sectors;
        }
        is_stream |= range.end - range.start > self.limits.stream_sectors.into();
        self.add(range, fresh_sectors, is_stream);
    }

    /// Takes up to `most` sectors off the front of the run at `start`, and returns their end.
    pub(crate) fn take(&mut self, start: u64, most: u64) -> u64 {
        let is_stream = self.streams.contains(&start);
        let run = self.remove(start);
        let end = run.end.min(start + most);
        if end < run.end {
            self.add(end..run.end, run.fresh_sectors, is_stream);
        }
        end
    }

    /// The first sectors of the next runs of the sweep, which goes inwards and starts over.
    pub(crate) fn window(&mut self) -> &[u64] {
        self.window.retain(|start| self.runs.contains_key(start));
        let ahead = self.runs.range(self.sweep_from..).chain(self.runs.range(..self.sweep_from));
        for (&start, _) in ahead {
            if self.window.len() >= self.limits.window_runs as usize {
                break;
            }
            if !self.window.contains(&start) {
                self.window.push(start);
                self.sweep_from = start + 1;
            }
        }
        &self.window
    }

    /// Takes the sweep to where other work has taken the arm.
    pub(crate) fn sweep_from(&mut self, sector: u64) {
        self.window.clear();
        self.sweep_from = sector;
    }

    fn add(&mut self, range: Range<u64>, fresh_sectors: u64, is_stream: bool) {
        let sectors = range.end - range.start;
        let fresh_sectors = fresh_sectors.min(sectors);
        self.runs.insert(range.start, Run { end: range.end, fresh_sectors, epoch: self.epoch });
        self.sectors += sectors;
        self.unlogged.runs += u64::from(fresh_sectors > 0);
        self.unlogged.sectors += fresh_sectors;
        if is_stream {
            self.streams.insert(range.start);
        }
    }

    fn remove(&mut self, start: u64) -> Run {
        let mut run = self.runs.remove(&start).expect("a run starts there");
        if run.epoch != self.epoch {
            run.fresh_sectors = 0;
        }
        self.sectors -= run.end - start;
        self.unlogged.runs -= u64::from(run.fresh_sectors > 0);
        self.unlogged.sectors -= run.fresh_sectors;
        self.streams.remove(&start);
        run
    }
}
