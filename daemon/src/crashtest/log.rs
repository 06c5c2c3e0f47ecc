//! Histories in the format of Linux's dm-log-writes.
//!
//! A superblock is followed by entries, each a header and then its data. Headers take one sector,
//! of the size that the superblock gives, and addresses count in those. Integers are little-endian.
//!
//! The format knows neither the volume's size nor what it held at first. So our logs begin with
//! entries that write the latter, and have an [`Extension`] where other superblocks have padding.

use std::io::{self, Read};

use bytes::{Buf, BufMut};
use raidcore::SECTOR_BYTES;
use raidcore::disk::{Content, Durability};

use super::history::{Entry, History, MAX_ENTRIES, TooLong, Write};
use super::image::{Image, Sectors};

const MAGIC: u64 = 0x6a_7366_7773_6872;
const VERSION: u64 = 1;
const EXTENSION_MAGIC: u64 = u64::from_le_bytes(*b"raiddlog");

const FLUSH: u64 = 1;
const FUA: u64 = 2;
const DISCARD: u64 = 4;
const MARK: u64 = 8;
const METADATA: u64 = 16;

const SECTOR: usize = SECTOR_BYTES as usize;
const MAX_LOG_SECTOR_BYTES: u32 = 64 << 10;
/// What a header leaves, less the zero that ends the text.
pub(crate) const MAX_MARK_BYTES: usize = SECTOR - 33;
/// Linux adds it when the target is removed, so it is no promise of the workload's.
const CLOSING_MARK: &str = "dm-log-writes-end";
/// Data passes through memory this many sectors at a time.
const STEP_SECTORS: u64 = 2048;

#[derive(Debug, thiserror::Error)]
pub(crate) enum LogError {
    #[error("it is not a dm-log-writes log")]
    NotALog,
    #[error("it has version {0} of the format, and only version {VERSION} is known")]
    Version(u64),
    #[error("its sector size, {0}, is not a power of two from 512 to {MAX_LOG_SECTOR_BYTES}")]
    SectorSize(u32),
    #[error("it does not say how large its volume was; give --size")]
    NoSize,
    #[error("it ends in entry {0} of {1}; copy all of it, or record it again")]
    EndsEarly(u64, u64),
    #[error("entry {0} is damaged: {1}")]
    Damaged(u64, &'static str),
    #[error("entry {0} reaches byte {1}, which is beyond the volume; give a larger --size")]
    Outside(u64, u128),
    #[error(
        "entry {0} is a mark of more than {MAX_MARK_BYTES} bytes; record it with shorter marks"
    )]
    LongMark(u64),
    #[error("it has no mark {0:?}")]
    NoSuchMark(String),
    #[error(transparent)]
    TooLong(#[from] TooLong),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// What raidd adds to a superblock.
#[derive(Clone, Copy)]
struct Extension {
    volume_sectors: u64,
    /// The entries that make the volume what it was before the workload.
    setup_entries: u64,
}

/// A log whose superblock has been read.
pub(crate) struct LogReader<R> {
    input: R,
    entries: u64,
    sector_bytes: u32,
    extension: Option<Extension>,
}

impl<R: Read> LogReader<R> {
    pub(crate) fn new(mut input: R) -> Result<Self, LogError> {
        let mut fill = |bytes: &mut [u8]| match input.read_exact(bytes) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(LogError::NotALog),
            result => Ok(result?),
        };
        let mut superblock = [0; SECTOR];
        fill(&mut superblock)?;
        let mut fields = &superblock[..];
        let [magic, version, entries] = [(); 3].map(|()| fields.get_u64_le());
        let [sector_bytes, _padding] = [(); 2].map(|()| fields.get_u32_le());
        let [extension_magic, volume_sectors, setup_entries] =
            [(); 3].map(|()| fields.get_u64_le());
        if magic != MAGIC {
            return Err(LogError::NotALog);
        } else if version != VERSION {
            return Err(LogError::Version(version));
        } else if !sector_bytes.is_power_of_two()
            || !(512..=MAX_LOG_SECTOR_BYTES).contains(&sector_bytes)
        {
            return Err(LogError::SectorSize(sector_bytes));
        }
        fill(&mut vec![0; sector_bytes as usize - SECTOR])?;
        let is_extended = extension_magic == EXTENSION_MAGIC
            && (1..=super::MAX_VOLUME_BYTES / SECTOR_BYTES).contains(&volume_sectors)
            && setup_entries <= entries;
        let extension = is_extended.then_some(Extension { volume_sectors, setup_entries });
        Ok(Self { input, entries, sector_bytes, extension })
    }

    /// Whether raidd wrote it, so that it has all that its setup did.
    pub(crate) fn is_ours(&self) -> bool {
        self.extension.is_some()
    }

    /// The size of the volume: as `given`, or else as the log says.
    pub(crate) fn volume_sectors(&self, given: Option<u64>) -> Result<u64, LogError> {
        given.or(self.extension.map(|extension| extension.volume_sectors)).ok_or(LogError::NoSize)
    }

    /// The entries as a sequel to `history`. Those of a setup, or up to `start_mark`, are durable.
    pub(crate) fn read(
        mut self,
        mut history: History,
        mut start_mark: Option<&str>,
    ) -> Result<History, LogError> {
        // There is room for a setup and a workload.
        if self.entries > 2 * MAX_ENTRIES as u64 {
            return Err(TooLong::Entries.into());
        }
        for number in 1..=self.entries {
            self.read_entry(number, &mut history).map_err(|error| match error {
                LogError::Io(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    LogError::EndsEarly(number, self.entries)
                }
                error => error,
            })?;
            let mark = history.mark(history.entries().len());
            let is_start = start_mark.take_if(|start| mark == Some(*start)).is_some();
            if is_start || self.extension.is_some_and(|extension| extension.setup_entries == number)
            {
                history = history.sequel();
            }
        }
        start_mark.map_or(Ok(history), |text| Err(LogError::NoSuchMark(text.to_owned())))
    }

    fn read_entry(&mut self, number: u64, history: &mut History) -> Result<(), LogError> {
        let mut header = vec![0; self.sector_bytes as usize];
        self.input.read_exact(&mut header)?;
        let mut rest = &header[..];
        let [first, count, flags, text_bytes] = [(); 4].map(|()| rest.get_u64_le());
        let damaged = |what| LogError::Damaged(number, what);
        let mut source = history.latest().clone();
        if flags & !(FLUSH | FUA | DISCARD | MARK | METADATA) != 0 {
            return Err(damaged("it has an unknown flag"));
        } else if flags & MARK != 0 {
            let text = usize::try_from(text_bytes).ok().and_then(|len| rest.get(..len));
            let text = text.filter(|_| count == 0).ok_or(damaged("a mark runs past its sector"))?;
            let text = text.split(|&byte| byte == 0).next().unwrap_or_default();
            return match String::from_utf8_lossy(text).into_owned() {
                text if text == CLOSING_MARK && number == self.entries && !self.is_ours() => Ok(()),
                text if text.len() > MAX_MARK_BYTES => Err(LogError::LongMark(number)),
                text => Ok(history.push(Entry::Mark(text), &source)?),
            };
        } else if flags & FLUSH != 0 {
            history.push(Entry::Flush, &source)?;
        }
        if count == 0 {
            return Ok(());
        }
        let scale = u64::from(self.sector_bytes) / SECTOR_BYTES;
        let end = (u128::from(first) + u128::from(count)) * u128::from(scale);
        if end > source.sectors().into() {
            return Err(LogError::Outside(number, end * u128::from(SECTOR_BYTES)));
        }
        let (sectors, is_discard) = (first * scale..end as u64, flags & DISCARD != 0);
        let durability = if flags & FUA != 0 { Durability::Stable } else { Durability::Cached };
        let entry = Entry::Write(Write { sectors: sectors.clone(), durability, is_discard });
        history.has_room_for(&entry)?;
        if !is_discard {
            for step in steps(sectors) {
                let mut data = vec![0; (step.end - step.start) as usize * SECTOR];
                self.input.read_exact(&mut data)?;
                source.write(step.start, &data);
            }
        }
        Ok(history.push(entry, &source)?)
    }
}

/// Writes a log with sectors of 512 bytes. Replayed onto a blank disk, it gives the latest image.
pub(crate) fn write(history: &History, output: &mut impl io::Write) -> io::Result<()> {
    let (base, setup) = (history.image(0), setup(history));
    let mut superblock = Vec::new();
    let entries = (setup.len() + history.entries().len()) as u64;
    let fields = [MAGIC, VERSION, entries, SECTOR_BYTES];
    for field in fields.into_iter().chain([EXTENSION_MAGIC, base.sectors(), setup.len() as u64]) {
        superblock.put_u64_le(field);
    }
    superblock.resize(SECTOR, 0);
    output.write_all(&superblock)?;
    setup.iter().try_for_each(|entry| write_entry(entry, base, output))?;
    let mut workload = history.entries().iter().zip(1..);
    workload.try_for_each(|(entry, moment)| write_entry(entry, history.image(moment), output))
}

/// The entries that lead from a blank volume to the start of `history`.
fn setup(history: &History) -> Vec<Entry> {
    let (base, mut entries, mut at) = (history.image(0), Vec::new(), 0);
    while let Some(start) = base.find(Content::Data, &(at..base.sectors())) {
        at = base.find(Content::Hole, &(start..base.sectors())).unwrap_or(base.sectors());
        let durability = Durability::Cached;
        entries.push(Entry::Write(Write { sectors: start..at, durability, is_discard: false }));
    }
    if !entries.is_empty() {
        entries.push(Entry::Flush);
    }
    entries.extend(history.mark(0).map(|text| Entry::Mark(text.to_owned())));
    entries
}

fn write_entry(entry: &Entry, source: &Image, output: &mut impl io::Write) -> io::Result<()> {
    let (sectors, flags, text) = match entry {
        Entry::Write(Write { sectors, durability, is_discard }) => {
            let fua = if *durability == Durability::Stable { FUA } else { 0 };
            (sectors.clone(), if *is_discard { fua | DISCARD } else { fua }, "")
        }
        Entry::Flush => (0..0, FLUSH, ""),
        Entry::Mark(text) => (0..0, MARK, text.as_str()),
    };
    let mut header = Vec::new();
    for field in [sectors.start, sectors.end - sectors.start, flags, text.len() as u64] {
        header.put_u64_le(field);
    }
    header.put_slice(text.as_bytes());
    header.resize(SECTOR, 0);
    output.write_all(&header)?;
    if flags & DISCARD == 0 {
        steps(sectors).try_for_each(|step| output.write_all(&source.read(&step)))?;
    }
    Ok(())
}

fn steps(sectors: Sectors) -> impl Iterator<Item = Sectors> {
    let end = sectors.end;
    sectors.step_by(STEP_SECTORS as usize).map(move |start| start..end.min(start + STEP_SECTORS))
}
