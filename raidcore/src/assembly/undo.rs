//! Putting back what a `create` that failed part-way has overwritten.

use std::ops::Range;

use bytes::Bytes;

use super::probe::Candidate;
use crate::buffer::is_zero;
use crate::disk::{Durability, Provision};
use crate::format::BLOCK_BYTES;
use crate::ranges::{cut, joined, relative};

/// What some ranges of a disk held.
pub(super) struct Saved<'d> {
    disk: &'d Candidate,
    contents: Vec<(u64, Bytes)>,
}

impl<'d> Saved<'d> {
    /// What cannot be read cannot be missed, and is left out.
    pub(crate) async fn read(disk: &'d Candidate, mut ranges: Vec<Range<u64>>) -> Self {
        ranges.sort_unstable_by_key(|range| range.start);
        let mut contents = Vec::new();
        for range in joined(ranges) {
            match disk.read(range.clone()).await {
                Ok(stored) => contents.push((range.start, stored)),
                Err(_) => {
                    for block in cut(range, BLOCK_BYTES) {
                        let stored =
                            disk.wait(disk.disk.read(block.start, relative(&block, 0).len()));
                        match stored.await {
                            Ok(stored) => contents.push((block.start, stored)),
                            Err(crate::disk::DiskError::Io(_)) => {}
                            Err(_) => break,
                        }
                    }
                }
            }
        }
        Self { disk, contents }
    }

    pub(crate) fn is_blank(&self) -> bool {
        self.contents.iter().all(|(_, stored)| is_zero(stored))
    }

    /// Returns whether the disk holds it all again.
    pub(crate) async fn restore(&self) -> bool {
        let mut is_restored = true;
        // Zeros first, which gives back the room that the rest may need.
        for is_zero_pass in [true, false] {
            for (offset, old) in &self.contents {
                is_restored &= self.restore_part(*offset, old, is_zero_pass).await;
            }
        }
        is_restored && self.disk.wait(self.disk.disk.flush()).await.is_ok()
    }

    async fn restore_part(&self, offset: u64, old: &Bytes, is_zero_pass: bool) -> bool {
        let (disk, range) = (self.disk, offset..offset + old.len() as u64);
        let now = disk.read(range.clone()).await.ok();
        let is_due = |block: &Range<u64>| {
            let block = relative(block, offset);
            is_zero(&old[block.clone()]) == is_zero_pass
                && now.as_ref().is_none_or(|now| now[block.clone()] != old[block])
        };
        for run in joined(cut(range, BLOCK_BYTES).filter(is_due)) {
            let command = match is_zero_pass {
                true => disk.disk.zero(run.start, run.end - run.start, Provision::Release),
                false => disk.disk.write(
                    run.start,
                    old.slice(relative(&run, offset)).into(),
                    Durability::Cached,
                ),
            };
            if disk.wait(command).await.is_err() {
                return false;
            }
        }
        true
    }
}
