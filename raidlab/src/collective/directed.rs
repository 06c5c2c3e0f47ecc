//! Disk-directed I/O: all processors' wishes in one collective call.

use std::time::Duration;

use futures_util::future::join;
use raidcore::collective::{CollectiveError, Extent, Order, Place};

use super::Machine;
use super::file::{File, Piece, pieces};
use super::pattern::Direction;

/// An I/O processor's time to send or fetch one piece. Fitted to the paper's 8-byte cyclic
/// patterns, which it limits; with larger pieces it hides behind the disk.
const MESSAGE: Duration = Duration::from_micros(7);

/// Equal, evenly spaced pieces that one processor wants of one block.
struct Series {
    first: Piece,
    stride: usize,
    count: usize,
    place: Place,
}

pub(super) async fn transfer(
    machine: &Machine,
    memories: &mut [Vec<u8>],
    order: Order,
) -> Result<(), CollectiveError> {
    let Machine { array, file, .. } = machine;
    let series = series(machine);
    let extents: Vec<_> = series.iter().map(|series| series.extent(file)).collect();
    let mut messages = vec![0; file.disks];
    series.iter().for_each(|series| messages[file.disk_of(series.first.block)] += series.count);
    // With two buffers, a disk and its processor work side by side, and the slower sets the pace.
    let busiest = messages.into_iter().max().unwrap_or(0);
    let messaging = machine.runtime.sleep(MESSAGE * busiest as u32);
    match machine.direction {
        Direction::Read => {
            join(array.read_collective(&extents, memories, order), messaging).await.0
        }
        Direction::Write => {
            join(array.write_collective(&extents, memories, order), messaging).await.0
        }
    }
}

/// Everything that is wanted, in the order of the file's blocks.
fn series(machine: &Machine) -> Vec<Series> {
    let mut all = Vec::new();
    for processor in 0..machine.matrix.processors {
        let (mut own, mut filled) = (Vec::<Series>::new(), 0);
        for piece in machine.matrix.runs(processor).flat_map(pieces) {
            let place = Place::new(processor, filled);
            filled += piece.bytes.len();
            if !own.last_mut().is_some_and(|series| series.extend(&piece)) {
                own.push(Series { first: piece, stride: 0, count: 1, place });
            }
        }
        all.append(&mut own);
    }
    all.sort_by_key(|series| series.first.block);
    all
}

impl Series {
    /// Takes `piece` in, if it is the next.
    fn extend(&mut self, piece: &Piece) -> bool {
        if piece.block != self.first.block || piece.bytes.len() != self.first.bytes.len() {
            return false;
        }
        let distance = piece.bytes.start - self.first.bytes.start;
        if self.count == 1 {
            self.stride = distance;
        }
        let is_next = distance == self.count * self.stride;
        self.count += usize::from(is_next);
        is_next
    }

    fn extent(&self, file: &File) -> Extent {
        let Piece { block, bytes } = &self.first;
        let start = file.array_offset(*block) + bytes.start as u64;
        Extent::strided(start, bytes.len(), self.stride as u64, self.count, self.place)
    }
}
