//! One disk's cache: least recently used goes first, reads prefetch one block, and a buffer is
//! written as soon as it is full.

use std::cell::RefCell;
use std::collections::VecDeque;

use futures_util::FutureExt;
use raidcore::array::IoError;

use super::disk_thread::{Dirty, Done, Jobs};
use crate::collective::file::{BLOCK_BYTES, File, Piece};

/// Blocks with their buffers, the most recently used first.
type Recent<T> = RefCell<VecDeque<(usize, T)>>;

/// An experiment only reads or only writes, so the two share no buffers.
pub(super) struct Cache<'a> {
    file: &'a File,
    buffers: usize,
    jobs: Jobs,
    clean: Recent<Done>,
    filling: Recent<Dirty>,
    /// Buffers that the disk has yet to write, oldest first.
    writing: RefCell<VecDeque<Done>>,
}

impl<'a> Cache<'a> {
    pub(crate) fn new(file: &'a File, buffers: usize, jobs: Jobs) -> Self {
        let (clean, filling, writing) = Default::default();
        Self { file, buffers, jobs, clean, filling, writing }
    }

    pub(crate) async fn read(&self, piece: Piece, memory: &mut [u8]) -> Result<(), IoError> {
        let data = self.load(piece.block).await.map_err(|_| IoError::Closed)?;
        memory.copy_from_slice(&data[piece.bytes]);
        let next_on_disk = piece.block + self.file.disks;
        if next_on_disk < self.file.blocks() {
            drop(self.load(next_on_disk));
        }
        Ok(())
    }

    pub(crate) async fn write(&self, piece: Piece, memory: &[u8]) -> Result<(), IoError> {
        let mut dirty = self.buffer_for(piece.block).await?;
        dirty.data[piece.bytes.clone()].copy_from_slice(memory);
        dirty.missing_bytes -= memory.len();
        dirty.ranges.push(piece.bytes);
        if dirty.missing_bytes == 0 {
            self.write_behind(piece.block, dirty);
        } else {
            self.filling.borrow_mut().push_front((piece.block, dirty));
        }
        Ok(())
    }

    /// Writes the buffers that never filled, and lets the disk's thread end.
    pub(crate) fn close(self) {
        for (block, dirty) in self.filling.take() {
            self.write_behind(block, dirty);
        }
    }

    fn load(&self, block: usize) -> Done {
        let done = take(&self.clean, block).unwrap_or_else(|| self.jobs.push(block, None));
        let mut clean = self.clean.borrow_mut();
        clean.push_front((block, done.clone()));
        clean.truncate(self.buffers);
        done
    }

    /// Takes the block's buffer out of the cache, or a new one once there is room.
    async fn buffer_for(&self, block: usize) -> Result<Dirty, IoError> {
        loop {
            if let Some(dirty) = take(&self.filling, block) {
                return Ok(dirty);
            }
            self.writing.borrow_mut().retain(|done| done.clone().now_or_never().is_none());
            if self.filling.borrow().len() + self.writing.borrow().len() < self.buffers {
                let (data, missing_bytes) =
                    (vec![0; BLOCK_BYTES as usize], self.file.block_len(block));
                return Ok(Dirty { data, ranges: Vec::new(), missing_bytes });
            }
            let oldest = self.writing.borrow().front().cloned();
            if let Some(done) = oldest {
                done.await.map_err(|_| IoError::Closed)?;
            } else if let Some((victim, dirty)) = self.filling.borrow_mut().pop_back() {
                self.write_behind(victim, dirty);
            }
        }
    }

    fn write_behind(&self, block: usize, dirty: Dirty) {
        self.writing.borrow_mut().push_back(self.jobs.push(block, Some(dirty)));
    }
}

fn take<T>(recent: &Recent<T>, block: usize) -> Option<T> {
    let mut recent = recent.borrow_mut();
    let index = recent.iter().position(|(held, _)| *held == block)?;
    recent.remove(index).map(|(_, buffer)| buffer)
}
