//! The map files of GNU ddrescue, which say what parts of an image were really read.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use raidcore::SECTOR_BYTES;

use super::{SharedDisk, Window};

const MAX_FILE_BYTES: u64 = 64 << 20;
const LARGEST_DISK_BYTES: u64 = 1 << 56;
const FINISHED: &str = "+";
/// Not tried, not trimmed, not scraped and bad.
const UNFINISHED: [&str; 4] = ["?", "*", "/", "-"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct RescueMap {
    /// Sorted, with room between them.
    rescued: Vec<Range<u64>>,
    /// Where the last block ends.
    end: u64,
}

impl RescueMap {
    pub(crate) fn load(path: &Path) -> anyhow::Result<Self> {
        let load = || {
            let (file, mut bytes) = (File::open(path)?, Vec::new());
            if file.metadata()?.len() <= MAX_FILE_BYTES {
                let text = emudisk::rig::TextReader::new(file)?;
                text.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
                if bytes.len() as u64 <= MAX_FILE_BYTES {
                    // Its comments quote a command line, in whatever encoding that had.
                    return Self::parse(&String::from_utf8_lossy(&bytes));
                }
            }
            bail!("it is larger than 64 MiB; is this the image, and not its map?")
        };
        load().with_context(|| format!("cannot use {} as a ddrescue map", path.display()))
    }

    pub(super) fn parse(text: &str) -> anyhow::Result<Self> {
        let (mut map, mut is_first) = (Self::default(), true);
        for (number, line) in (1..).zip(text.lines().flat_map(|line| line.split('\r'))) {
            let content = line.split('#').next().unwrap_or_default();
            let fields: Vec<_> = content.split_whitespace().take(4).collect();
            match fields[..] {
                [] => continue,
                // Where ddrescue was, what it was doing and, since 1.22, in which pass.
                [at, doing] | [at, doing, _]
                    if is_first && integer(at).is_some() && "?*/-FG+".contains(doing) => {}
                _ => map.push(&fields).with_context(|| {
                    format!("line {number} ({})", line.trim().chars().take(60).collect::<String>())
                })?,
            }
            is_first = false;
        }
        ensure!(map.end > 0, "it lists no blocks; give the file that ddrescue wrote as its third");
        Ok(map)
    }

    fn push(&mut self, fields: &[&str]) -> anyhow::Result<()> {
        const FORM: &str =
            "a block is a position, a size and one of ? * / - +, as in `0x0 0x200 +`";
        let &[start, len, status] = fields else { bail!(FORM) };
        let (start, len) = integer(start).zip(integer(len)).context(FORM)?;
        ensure!(status == FINISHED || UNFINISHED.contains(&status), FORM);
        ensure!(start >= self.end, "it begins inside an earlier block; is this two maps in one?");
        // ddrescue takes a disk whose size it cannot learn to have 8 EiB.
        self.end = start.saturating_add(len).min(LARGEST_DISK_BYTES);
        ensure!(start <= self.end, "it begins beyond 64 PiB");
        match self.rescued.last_mut() {
            _ if status != FINISHED => {}
            Some(last) if last.end == start => last.end = self.end,
            _ => self.rescued.push(start..self.end),
        }
        Ok(())
    }

    /// The whole sectors of the first `size_bytes` that are not known to have been read.
    pub(super) fn gaps(&self, size_bytes: u64) -> Vec<Range<u64>> {
        let whole = |run: &Range<u64>| {
            let end = run.end.min(size_bytes);
            run.start.next_multiple_of(SECTOR_BYTES)..end - end % SECTOR_BYTES
        };
        let rescued = self.rescued.iter().map(whole).filter(|run| !run.is_empty());
        let starts = [0].into_iter().chain(rescued.clone().map(|run| run.end));
        let ends = rescued.map(|run| run.start).chain([size_bytes]);
        starts.zip(ends).map(|(start, end)| start..end).filter(|gap| !gap.is_empty()).collect()
    }

    /// How much of the disk that it describes was not read.
    pub(crate) fn missing_bytes(&self) -> u64 {
        self.end - self.rescued.iter().map(|run| run.end - run.start).sum::<u64>()
    }

    /// The disk that `image` was taken from, which an unfinished image is shorter than.
    pub(crate) fn apply(&self, image: &SharedDisk) -> SharedDisk {
        let is_size_known = self.end < LARGEST_DISK_BYTES;
        let mapped_bytes = if is_size_known { self.end - self.end % SECTOR_BYTES } else { 0 };
        let size_bytes = image.info().size_bytes.max(mapped_bytes);
        Window::new(image, 0..size_bytes).with_gaps(self.gaps(size_bytes)).shared()
    }
}

/// Decimal, hexadecimal or octal, as in C.
fn integer(text: &str) -> Option<u64> {
    let (digits, radix) = match text.as_bytes() {
        [b'0', b'x' | b'X', ..] => (&text[2..], 16),
        [b'0', ..] => (text, 8),
        _ => (text, 10),
    };
    u64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))
}
