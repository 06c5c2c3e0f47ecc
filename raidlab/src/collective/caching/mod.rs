//! The traditional file system of the paper's section 4. Each processor asks for its own runs,
//! one call a run, and each disk's I/O processor keeps a cache.

mod cache;
mod disk_thread;

use std::time::Duration;

use futures_util::future::{try_join, try_join_all};
use futures_util::{StreamExt, TryStreamExt, stream};
use raidcore::array::IoError;

use self::cache::Cache;
use super::Machine;
use super::file::{Piece, pieces};
use super::pattern::Direction;

/// A request's way to an I/O processor, through its cache and back. Fitted to the paper's 8-byte
/// cyclic reads, which it limits.
const ROUND_TRIP: Duration = Duration::from_micros(45);

/// Ends when the last prefetch and the last write behind have.
pub(super) async fn transfer(machine: &Machine, memories: &mut [Vec<u8>]) -> Result<(), IoError> {
    let (jobs, threads): (Vec<_>, Vec<_>) =
        (0..machine.file.disks).map(|_| disk_thread::start(machine)).unzip();
    let buffers = 2 * machine.matrix.processors;
    let processors = async {
        let caches: Vec<_> =
            jobs.into_iter().map(|jobs| Cache::new(&machine.file, buffers, jobs)).collect();
        let memories = memories.iter_mut().enumerate();
        try_join_all(memories.map(|(number, memory)| processor(machine, &caches, number, memory)))
            .await?;
        caches.into_iter().for_each(Cache::close);
        Ok(())
    };
    try_join(processors, try_join_all(threads)).await.map(drop)
}

async fn processor(
    machine: &Machine,
    caches: &[Cache<'_>],
    number: usize,
    mut memory: &mut [u8],
) -> Result<(), IoError> {
    for run in machine.matrix.runs(number) {
        let is_one_piece = pieces(run.clone()).nth(1).is_none();
        let mut requests = pieces(run).map(|piece| {
            let own = memory.split_off_mut(..piece.bytes.len()).expect("it holds all its runs");
            request(machine, caches, piece, own)
        });
        if is_one_piece && let Some(request) = requests.next() {
            request.await?;
        } else {
            // Consecutive blocks take the disks in turn, so this is one request for each disk.
            stream::iter(requests).buffered(caches.len()).try_collect::<()>().await?;
        }
    }
    Ok(())
}

async fn request(
    machine: &Machine,
    caches: &[Cache<'_>],
    piece: Piece,
    memory: &mut [u8],
) -> Result<(), IoError> {
    machine.runtime.sleep(ROUND_TRIP).await;
    let cache = &caches[machine.file.disk_of(piece.block)];
    match machine.direction {
        Direction::Read => cache.read(piece, memory).await,
        Direction::Write => cache.write(piece, memory).await,
    }
}
