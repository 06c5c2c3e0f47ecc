//! Zeroing, holes, reservations and read-ahead advice, as blocking system calls.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;

use raidcore::Payload;
use raidcore::buffer::{Buffer, PAGE_BYTES, is_zero};
use raidcore::disk::{Content, Durability, Provision, Run};
use rustix::fs::{Advice, FallocateFlags, SeekFrom};
use rustix::io::Errno;
use rustix::ioctl::{Opcode, Setter, opcode};

use super::backing::{Backing, Outcome};
use super::probe::{Kind, SECTOR_BYTES};

const PAGE: u64 = PAGE_BYTES as u64;
const SECTOR: u64 = SECTOR_BYTES as u64;
const ZEROS_PER_WRITE_BYTES: u64 = 1 << 20;

pub(super) fn zero(backing: &Backing, range: Range<u64>, provision: Provision) -> Outcome<()> {
    // Devices zero only whole sectors of their own size, and a page is a whole number of those.
    let pages = range.start.next_multiple_of(PAGE)..range.end - range.end % PAGE;
    if pages.is_empty() {
        return write_zeros(backing, range);
    }
    write_zeros(backing, range.start..pages.start)?;
    write_zeros(backing, pages.end..range.end)?;
    if backing.facts.zeroes_by_discard && provision == Provision::Release {
        return discard(backing, pages);
    }
    match zero_pages(backing, &pages, provision) {
        Ok(()) => backing.check_size(),
        Err(Errno::OPNOTSUPP | Errno::NOSYS | Errno::INVAL) => write_zeros(backing, pages),
        Err(errno) => Err(backing.explain_failed_change(errno.into())),
    }
}

/// On a device, `PUNCH_HOLE` is the drive's own write-zeroes command with unmapping allowed, and
/// `ZERO_RANGE` is `BLKZEROOUT`. Unlike a discard, both promise zeros.
fn zero_pages(backing: &Backing, pages: &Range<u64>, provision: Provision) -> Result<(), Errno> {
    let len = pages.end - pages.start;
    let _claim = backing.claim(pages.start, len);
    let fallocate = |mode| {
        let mode = mode | FallocateFlags::KEEP_SIZE;
        rustix::io::retry_on_intr(|| rustix::fs::fallocate(backing.file(), mode, pages.start, len))
    };
    let punch = || fallocate(FallocateFlags::PUNCH_HOLE);
    let zero_in_place = || fallocate(FallocateFlags::ZERO_RANGE);
    match provision {
        Provision::Release => match punch() {
            Err(Errno::OPNOTSUPP) => zero_in_place(),
            outcome => outcome,
        },
        Provision::Keep => match zero_in_place() {
            // tmpfs has no single call for it.
            Err(Errno::OPNOTSUPP) => punch().and_then(|()| fallocate(FallocateFlags::empty())),
            outcome => outcome,
        },
    }
}

/// A drive may ignore any part of a discard, so whatever does not read as zeros is written.
fn discard(backing: &Backing, pages: Range<u64>) -> Outcome<()> {
    let claim = backing.claim(pages.start, pages.end - pages.start);
    let is_discarded = send_discard(backing.file(), &pages).is_ok();
    drop(claim);
    let mut buffer = Buffer::scratch(ZEROS_PER_WRITE_BYTES as usize);
    pages.clone().step_by(buffer.len()).try_for_each(|offset| {
        let part = &mut buffer[..ZEROS_PER_WRITE_BYTES.min(pages.end - offset) as usize];
        if is_discarded && backing.read(offset, part).is_ok() && is_zero(part) {
            return Ok(());
        }
        write_zeros(backing, offset..offset + part.len() as u64)
    })
}

#[allow(unsafe_code)]
fn send_discard(device: &File, range: &Range<u64>) -> Result<(), Errno> {
    const BLKDISCARD: Opcode = opcode::none(0x12, 119);
    let start_and_length = [range.start, range.end - range.start];
    // SAFETY: BLKDISCARD reads two u64 through its argument, and writes nothing.
    unsafe { rustix::ioctl::ioctl(device, Setter::<BLKDISCARD, _>::new(start_and_length)) }
}

fn write_zeros(backing: &Backing, range: Range<u64>) -> Outcome<()> {
    range.clone().step_by(ZEROS_PER_WRITE_BYTES as usize).try_for_each(|offset| {
        let len = ZEROS_PER_WRITE_BYTES.min(range.end - offset);
        backing.write(offset, &Payload::zeros(len as usize), Durability::Cached)
    })
}

/// Where the file system cannot do that, the write itself has to find out.
pub(super) fn reserve(backing: &Backing, offset: u64, len: u64) -> Outcome<()> {
    let allocate = || rustix::fs::fallocate(backing.file(), FallocateFlags::KEEP_SIZE, offset, len);
    match rustix::io::retry_on_intr(allocate) {
        Err(errno @ (Errno::NOSPC | Errno::DQUOT)) => {
            Err(backing.explain_failed_change(errno.into()))
        }
        _ => Ok(()),
    }
}

pub(super) fn allocation(backing: &Backing, offset: u64, len: u64) -> Outcome<Run> {
    let run = |content, end: u64| Run { len: (end - offset).min(len), content };
    let unknown = run(Content::Data, u64::MAX);
    if backing.facts.kind == Kind::Device {
        return Ok(unknown);
    }
    let seek = |to| rustix::fs::seek(backing.file(), to);
    let found = match seek(SeekFrom::Data(offset)) {
        Ok(data) if data >= offset + SECTOR => run(Content::Hole, data - data % SECTOR),
        Ok(_) => seek(SeekFrom::Hole(offset)).map_or(unknown, |hole| {
            run(Content::Data, hole.next_multiple_of(SECTOR).max(offset + SECTOR))
        }),
        Err(Errno::NXIO) => run(Content::Hole, u64::MAX),
        Err(_) => unknown,
    };
    backing.check_size().map(|()| found)
}

pub(super) fn prefetch(backing: &Backing, offset: u64, len: u64) -> Outcome<()> {
    rustix::fs::fadvise(backing.file(), offset, NonZeroU64::new(len), Advice::WillNeed)
        .map_err(|errno| io::Error::from(errno).into())
}
