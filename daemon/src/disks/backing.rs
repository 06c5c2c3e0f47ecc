//! A member's transfers as blocking system calls, and the checks that keep them honest.
//!
//! # A file that shrank
//!
//! Reading past the new end comes up short, which is easy to see. But a write past it grows the
//! file again, over a gap that reads as zeros. Rather than pay for a size check on every write:
//!
//! - A write checks first only if it reaches the last sector. No other write can restore the size.
//! - A gap ends where a write began, so each sector in it ends in a zero. A read checks afterwards
//!   if one of its sectors does, or if it is long.
//! - Everything slow, and everything that failed, checks afterwards.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use raidcore::Payload;
use raidcore::buffer::Buffer;
use raidcore::disk::{DiskError, Durability};
use rustix::fs::SeekFrom;
use rustix::io::{Errno, ReadWriteFlags};
use smallvec::SmallVec;

use super::claims::{Claim, Claims};
use super::lock::LockedFile;
use super::probe::{Facts, SECTOR_BYTES, Transport};
use super::room::Gauge;

/// Looking at the sectors of a longer read costs more than asking for the size.
const SCANNED_BYTES_MAX: usize = 16 << 10;

pub(super) type Outcome<T> = Result<T, DiskError>;

/// An open member. Every command in flight holds it, and with it the lock.
pub(super) struct Backing {
    file: LockedFile,
    pub(super) facts: Facts,
    pub(super) room: Gauge,
    claims: Arc<Claims>,
    /// Cleared once the file system has said that it cannot read without waiting.
    reads_without_waiting: AtomicBool,
    /// Why its contents can no longer be trusted.
    lost: OnceLock<Arc<io::Error>>,
    /// Why a write may be missing. Linux says so only once, and no later flush may claim success.
    lost_write: OnceLock<Arc<io::Error>>,
}

impl Backing {
    pub(super) fn new(file: LockedFile, facts: Facts) -> Self {
        Self {
            file,
            reads_without_waiting: AtomicBool::new(facts.transport == Transport::Buffered),
            facts,
            room: Gauge::default(),
            claims: Arc::default(),
            lost: OnceLock::new(),
            lost_write: OnceLock::new(),
        }
    }

    pub(super) fn file(&self) -> &File {
        &self.file
    }

    pub(super) fn file_for_flushes(&self) -> &File {
        self.file.for_flushes()
    }

    /// Refuses a command on a lost member, or outside the member.
    pub(super) fn admit(&self, offset: u64, len: u64) -> Outcome<()> {
        if let Some(cause) = self.lost.get() {
            return Err(DiskError::Gone(cause.clone()));
        }
        if offset.checked_add(len).is_none_or(|end| end > self.facts.info.size_bytes) {
            let message = format!("{len} bytes at {offset} lie outside the member");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message).into());
        }
        Ok(())
    }

    /// Fills `buffer` if all of the range is in the page cache.
    pub(super) fn read_cached(&self, offset: u64, buffer: &mut [u8]) -> bool {
        if !self.reads_without_waiting.load(Ordering::Relaxed) {
            return false;
        }
        let len = buffer.len();
        let slices = &mut [IoSliceMut::new(buffer)];
        let result = rustix::io::preadv2(self.file(), slices, offset, ReadWriteFlags::NOWAIT);
        if matches!(result, Err(Errno::OPNOTSUPP | Errno::NOSYS)) {
            self.reads_without_waiting.store(false, Ordering::Relaxed);
        }
        result == Ok(len)
    }

    pub(super) fn read(&self, offset: u64, buffer: &mut [u8]) -> Outcome<()> {
        let result = if self.is_whole_blocks(offset, buffer.len()) {
            self.file.read_exact_at(buffer, offset)
        } else {
            self.read_around(offset, buffer.len())
                .map(|(blocks, inner)| buffer.copy_from_slice(&blocks[inner]))
        };
        self.conclude_read(result, buffer)
    }

    pub(super) fn write(&self, offset: u64, data: &Payload, durability: Durability) -> Outcome<()> {
        if self.reaches_end(offset, data.len()) {
            self.check_size()?;
        }
        let _claim = self.claim(offset, data.len() as u64);
        let result = if self.is_transferable(offset, data) {
            self.write_all(offset, data.segments(), durability)
        } else {
            self.write_through_copy(offset, data, durability)
        };
        self.conclude_write(result, durability)
    }

    pub(super) fn flush(&self) -> Outcome<()> {
        let in_memory = self.facts.transport == Transport::Memory;
        self.conclude_flush(if in_memory { Ok(()) } else { self.file_for_flushes().sync_data() })
    }

    /// Whether the range needs no rounding for direct I/O.
    pub(super) fn is_whole_blocks(&self, offset: u64, len: usize) -> bool {
        (offset | len as u64) & (self.block_bytes() - 1) == 0
    }

    /// Whether the kernel can take `data` as it lies.
    pub(super) fn is_transferable(&self, offset: u64, data: &Payload) -> bool {
        let is_aligned = |bytes: &[u8]| self.is_whole_blocks(bytes.as_ptr() as u64, bytes.len());
        self.is_whole_blocks(offset, data.len())
            && data.segments().iter().all(|segment| is_aligned(segment))
    }

    pub(super) fn reaches_end(&self, offset: u64, len: usize) -> bool {
        offset + len as u64 == self.facts.info.size_bytes
    }

    /// Claims a range for a write, if that needs no waiting.
    pub(super) fn try_claim(&self, offset: u64, len: u64) -> Option<Claim> {
        self.contested(offset, len).map_or(Some(Claim::NONE), |range| self.claims.try_take(range))
    }

    /// Claims a range for a change, waiting for the changes that share a block with it.
    pub(super) fn claim(&self, offset: u64, len: u64) -> Claim {
        self.contested(offset, len).map_or(Claim::NONE, |range| self.claims.wait_for(range))
    }

    pub(super) fn conclude_read(&self, result: io::Result<()>, data: &[u8]) -> Outcome<()> {
        result.map_err(|error| self.explain(error))?;
        let may_be_gap = data.len() > SCANNED_BYTES_MAX
            || data.chunks(SECTOR_BYTES).any(|sector| sector.last() == Some(&0));
        if may_be_gap { self.check_size() } else { Ok(()) }
    }

    pub(super) fn conclude_write(
        &self,
        result: io::Result<()>,
        durability: Durability,
    ) -> Outcome<()> {
        result.map_err(|error| self.explain_failed_change(error))?;
        match durability {
            Durability::Cached => Ok(()),
            Durability::Stable => self.check_presence(),
        }
    }

    pub(super) fn conclude_flush(&self, result: io::Result<()>) -> Outcome<()> {
        if let Err(error) = result {
            // Not `NoSpace`, even for ENOSPC: writes that had been accepted are lost.
            self.lost_write.get_or_init(|| Arc::new(error));
        }
        self.check_presence()?;
        self.lost_write.get().map_or(Ok(()), |error| Err(DiskError::Io(error.clone())))
    }

    /// Unless the change only lacked room, this also fails every later flush.
    pub(super) fn explain_failed_change(&self, error: io::Error) -> DiskError {
        let error = self.explain(error);
        match &error {
            DiskError::Io(cause) => _ = self.lost_write.get_or_init(|| cause.clone()),
            DiskError::NoSpace => self.room.note_lack(),
            DiskError::Gone(_) | DiskError::TimedOut => {}
        }
        error
    }

    /// Tells a bad range from a member that is gone.
    fn explain(&self, error: io::Error) -> DiskError {
        match Errno::from_io_error(&error) {
            Some(Errno::NODEV | Errno::NXIO | Errno::NOMEDIUM | Errno::STALE) => self.lose(error),
            _ => self.check_size().err().unwrap_or_else(|| error.into()),
        }
    }

    pub(super) fn check_size(&self) -> Outcome<()> {
        let expected = self.facts.info.size_bytes;
        let found = rustix::fs::seek(self.file(), SeekFrom::End(0)).map_err(io::Error::from)?;
        if found < expected {
            let message = format!("it shrank from {expected} to {found} bytes");
            return Err(self.lose(io::Error::other(message)));
        }
        Ok(())
    }

    /// A deleted file takes writes as before, but nothing in it is durable.
    fn check_presence(&self) -> Outcome<()> {
        if self.facts.counts_links && self.file.metadata()?.nlink() == 0 {
            return Err(self.lose(io::Error::other("its file was deleted")));
        }
        self.check_size()
    }

    fn lose(&self, cause: io::Error) -> DiskError {
        DiskError::Gone(self.lost.get_or_init(|| Arc::new(cause)).clone())
    }

    /// The unit of transfer, a power of two.
    fn block_bytes(&self) -> u64 {
        match self.facts.transport {
            Transport::Direct { block_bytes } => block_bytes as u64,
            Transport::Memory | Transport::Buffered => 1,
        }
    }

    fn blocks_around(&self, offset: u64, len: u64) -> Range<u64> {
        let block_bytes = self.block_bytes();
        offset - offset % block_bytes..(offset + len).next_multiple_of(block_bytes)
    }

    /// The blocks to claim for a change, on members where a write can cover part of a block.
    fn contested(&self, offset: u64, len: u64) -> Option<Range<u64>> {
        (self.block_bytes() > SECTOR_BYTES as u64).then(|| self.blocks_around(offset, len))
    }

    /// The whole blocks around a range, and the range's place in them.
    fn read_around(&self, offset: u64, len: usize) -> io::Result<(Buffer, Range<usize>)> {
        let around = self.blocks_around(offset, len as u64);
        let mut blocks = Buffer::scratch((around.end - around.start) as usize);
        self.file.read_exact_at(&mut blocks, around.start)?;
        let lead = (offset - around.start) as usize;
        Ok((blocks, lead..lead + len))
    }

    /// Writes from an aligned copy, with the present contents of any partial block at its ends.
    fn write_through_copy(
        &self,
        offset: u64,
        data: &Payload,
        durability: Durability,
    ) -> io::Result<()> {
        let around = self.blocks_around(offset, data.len() as u64);
        let mut blocks = Buffer::scratch((around.end - around.start) as usize);
        let lead = (offset - around.start) as usize;
        let block_bytes = self.block_bytes() as usize;
        let last = blocks.len() - block_bytes;
        if lead > 0 {
            self.file.read_exact_at(&mut blocks[..block_bytes], around.start)?;
        }
        if lead + data.len() < blocks.len() && (lead == 0 || last > 0) {
            self.file.read_exact_at(&mut blocks[last..], around.start + last as u64)?;
        }
        data.copy_to(&mut blocks[lead..lead + data.len()]);
        self.write_all(around.start, &[blocks], durability)
    }

    fn write_all(
        &self,
        mut offset: u64,
        segments: &[impl AsRef<[u8]>],
        durability: Durability,
    ) -> io::Result<()> {
        let mut slices: SmallVec<[IoSlice; 8]> =
            segments.iter().map(|segment| IoSlice::new(segment.as_ref())).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            let written = rustix::io::retry_on_intr(|| match (durability, &*rest) {
                (Durability::Cached, [only]) => rustix::io::pwrite(self.file(), only, offset),
                (Durability::Cached, all) => rustix::io::pwritev(self.file(), all, offset),
                (Durability::Stable, all) => {
                    rustix::io::pwritev2(self.file(), all, offset, ReadWriteFlags::DSYNC)
                }
            })?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            offset += written as u64;
            IoSlice::advance_slices(&mut rest, written);
        }
        Ok(())
    }
}
