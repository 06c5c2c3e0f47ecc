//! An overlay's file: a header, then a record of each write. Nothing in it is overwritten but the
//! header, and it needs no holes, so any file system can hold it. Numbers are little-endian.
//!
//! | header, 512 bytes | | record | |
//! |--:|---|--:|---|
//! | 0 | `raidd overlay 1\n` | 0 | offset in the volume |
//! | 16 | the volume's size | 8 | length |
//! | 24 | the sum of its identity | 16 | 1 if data follows, 0 for zeros |
//! | 32 | the sum of its head, or 2^32 | 20 | CRC-32 of the salt, the record's position and the rest |
//! | 40 | a random salt | 24 | the data |
//! | 48 | where the flushed records end | | |
//! | 56 | CRC-32 of the above | | |
//!
//! A bad record among the flushed ones is damage, and is refused. After them it is a torn write.

use std::fs::{File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use parking_lot::{Mutex, RwLock};
use raidcore::SECTOR_BYTES;
use raidcore::array::Access;

use super::extents::{Extents, Source};
use crate::images::little_endian;

const MAGIC: &[u8] = b"raidd overlay 1\n";
const HEADER_BYTES: u64 = 512;
const RECORD_BYTES: usize = 24;
const MAX_DATA_BYTES: usize = 4 << 20;
/// Each takes some 50 bytes of memory. A write adds at most two.
const MAX_BOUNDARIES: usize = 1 << 23;
const UNKNOWN_HEAD: u64 = 1 << 32;
const START_AGAIN: &str = "name a new file, or delete this one to start again";

/// The volume that an overlay was made for.
#[derive(Clone, Copy)]
pub(crate) struct Subject {
    pub size_bytes: u64,
    pub identity: u32,
    /// The sum of its first bytes, if they can be read.
    pub head: Option<u32>,
}

pub(crate) struct Log {
    file: File,
    access: Access,
    subject: Subject,
    salt: u64,
    extents: RwLock<Extents>,
    /// Where the next record goes. Held while it is written.
    end: Mutex<u64>,
    /// What the header says, or `None` once a flush has failed. Held during a flush.
    flushed_end: Mutex<Option<u64>>,
}

impl Log {
    /// Opens an overlay of `subject`, or makes one where there is no file or an empty one.
    pub(crate) fn open(path: &Path, subject: Subject, access: Access) -> anyhow::Result<Self> {
        let file = lock(path, access)?;
        let file_bytes = file.metadata()?.len();
        let mut log = Self {
            file,
            access,
            subject,
            salt: rand::random(),
            extents: RwLock::default(),
            end: Mutex::new(HEADER_BYTES),
            flushed_end: Mutex::new(Some(HEADER_BYTES)),
        };
        if file_bytes > 0 {
            log.load(file_bytes)?;
        } else if access == Access::ReadWrite {
            log.write_header(HEADER_BYTES)?;
            File::open(std::path::absolute(path)?.with_file_name("."))?.sync_all()?;
        }
        if access == Access::ReadWrite && *log.end.get_mut() < file_bytes {
            // Whole records may follow the torn one, and must not come back to life.
            log.file.set_len(*log.end.get_mut())?;
            log.file.sync_data()?;
        }
        Ok(log)
    }

    fn load(&mut self, file_bytes: u64) -> anyhow::Result<()> {
        let mut header = [0; HEADER_BYTES as usize];
        self.file.read_exact_at(&mut header[..file_bytes.min(HEADER_BYTES) as usize], 0)?;
        ensure!(header.starts_with(MAGIC), "it holds something else; name a new file");
        let field = |at| little_endian(&header, at, 8);
        let is_sound = field(56) == u64::from(crc32fast::hash(&header[..56]));
        ensure!(is_sound && file_bytes >= HEADER_BYTES, "its header is damaged; {START_AGAIN}");
        ensure!(
            (field(16), field(24)) == (self.subject.size_bytes, self.subject.identity.into()),
            "it was made for another array or geometry; {START_AGAIN}"
        );
        let head = u32::try_from(field(32)).ok();
        ensure!(
            head.zip(self.subject.head).is_none_or(|(then, now)| then == now),
            "the volume has changed since it was made; {START_AGAIN}"
        );
        (self.subject.head, self.salt) = (head.or(self.subject.head), field(40));
        let mut end = HEADER_BYTES;
        while let Some((range, source, next)) = self.record_at(end, file_bytes)? {
            let extents = self.extents.get_mut();
            ensure!(extents.boundaries() < MAX_BOUNDARIES, "it has too many separate ranges");
            extents.set(range, source);
            end = next;
        }
        ensure!(end >= field(48), "it is damaged or cut short at byte {end}; {START_AGAIN}");
        (*self.end.get_mut(), *self.flushed_end.get_mut()) = (end, Some(field(48)));
        Ok(())
    }

    /// The range and source of a sound record, and where the next begins.
    fn record_at(
        &self,
        position: u64,
        file_bytes: u64,
    ) -> io::Result<Option<(Range<u64>, Source, u64)>> {
        let (mut head, data_start) = ([0; RECORD_BYTES], position + RECORD_BYTES as u64);
        if data_start > file_bytes {
            return Ok(None);
        }
        self.read(position, &mut head)?;
        let (offset, len) = (little_endian(&head, 0, 8), little_endian(&head, 8, 8));
        let (source, data_bytes) = match head[16] {
            0 => (Source::Zeros, 0),
            _ => (Source::Log { position: data_start }, len),
        };
        let is_possible = len > 0
            && (offset | len).is_multiple_of(SECTOR_BYTES)
            && offset.saturating_add(len) <= self.subject.size_bytes
            && data_bytes <= (file_bytes - data_start).min(MAX_DATA_BYTES as u64);
        if !is_possible {
            return Ok(None);
        }
        let mut data = vec![0; data_bytes as usize];
        self.read(data_start, &mut data)?;
        let range = offset..offset + len;
        let is_sound = head == self.record_head(position, &range, &data);
        Ok(is_sound.then_some((range, source, data_start + data_bytes)))
    }

    fn record_head(&self, position: u64, range: &Range<u64>, data: &[u8]) -> [u8; RECORD_BYTES] {
        let mut head = [0; RECORD_BYTES];
        head[..8].copy_from_slice(&range.start.to_le_bytes());
        head[8..16].copy_from_slice(&(range.end - range.start).to_le_bytes());
        head[16] = u8::from(!data.is_empty());
        let mut sum = crc32fast::Hasher::new();
        for part in [&self.salt.to_le_bytes(), &position.to_le_bytes(), &head[..20], data] {
            sum.update(part);
        }
        head[20..].copy_from_slice(&sum.finalize().to_le_bytes());
        head
    }

    fn write_header(&self, flushed_end: u64) -> io::Result<()> {
        let Subject { size_bytes, identity, head } = self.subject;
        let head = head.map_or(UNKNOWN_HEAD, u64::from);
        let fields = [size_bytes, identity.into(), head, self.salt, flushed_end];
        let mut header = [MAGIC, fields.map(u64::to_le_bytes).as_flattened()].concat();
        header.extend(crc32fast::hash(&header).to_le_bytes());
        header.resize(HEADER_BYTES as usize, 0);
        self.file.write_all_at(&header, 0)
    }

    pub(crate) fn pieces(&self, range: Range<u64>) -> Vec<(Range<u64>, Source)> {
        self.extents.read().pieces(range).collect()
    }

    pub(crate) fn first_piece(&self, range: Range<u64>) -> (Range<u64>, Source) {
        self.extents.read().pieces(range).next().expect("a range has at least one piece")
    }

    pub(crate) fn read(&self, position: u64, target: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(target, position)
    }

    pub(crate) fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut parts = (offset..).step_by(MAX_DATA_BYTES).zip(data.chunks(MAX_DATA_BYTES));
        parts.try_for_each(|(start, part)| self.append(start..start + part.len() as u64, part))
    }

    pub(crate) fn zero(&self, range: Range<u64>) -> io::Result<()> {
        self.append(range, &[])
    }

    fn append(&self, range: Range<u64>, data: &[u8]) -> io::Result<()> {
        let mut end = self.end.lock();
        if self.extents.read().boundaries() >= MAX_BOUNDARIES {
            return Err(io::ErrorKind::StorageFull.into());
        }
        let position = *end + RECORD_BYTES as u64;
        self.file.write_all_at(&self.record_head(*end, &range, data), *end)?;
        self.file.write_all_at(data, position)?;
        *end = position + data.len() as u64;
        let source = if data.is_empty() { Source::Zeros } else { Source::Log { position } };
        self.extents.write().set(range, source);
        Ok(())
    }

    pub(crate) fn flush(&self) -> io::Result<()> {
        let mut flushed_end = self.flushed_end.lock();
        // Linux reports a lost write once, and the records after it would be lost with it.
        let before = flushed_end.take().ok_or_else(|| io::Error::other("a flush has failed"))?;
        let end = *self.end.lock();
        if end > before && self.access == Access::ReadWrite {
            self.file.sync_data()?;
            // It need not be durable: records count whether or not the header vouches for them.
            self.write_header(end)?;
        }
        *flushed_end = Some(end);
        Ok(())
    }
}

fn lock(path: &Path, access: Access) -> anyhow::Result<File> {
    let is_special = path.metadata().is_ok_and(|found| !found.is_file());
    ensure!(!is_special, "it is not a regular file; name a new file");
    let writes = access == Access::ReadWrite;
    let file = File::options().read(true).write(writes).create(writes).mode(0o600).open(path)?;
    match if writes { file.try_lock() } else { file.try_lock_shared() } {
        Err(TryLockError::WouldBlock) => bail!("it is in use, as an overlay or as a member"),
        locked => locked.context("it cannot be locked").map(|()| file),
    }
}
