//! What a workload did to its volume.

use raidcore::SECTOR_BYTES;
use raidcore::disk::Durability;
use twox_hash::XxHash64;

use super::image::{Image, Sectors};

pub(crate) const MAX_ENTRIES: usize = 1_000_000;
pub(crate) const MAX_DATA_BYTES: u64 = 4 << 30;

/// A history would outgrow its limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum TooLong {
    #[error("there are more than {MAX_ENTRIES} writes, flushes and marks; test a shorter workload")]
    Entries,
    #[error("more than {} GiB are written; test a shorter workload", MAX_DATA_BYTES >> 30)]
    Data,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    Write(Write),
    /// Makes every write before it durable.
    Flush,
    Mark(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Write {
    /// Never empty.
    pub sectors: Sectors,
    pub durability: Durability,
    /// It has no data, and its sectors read as zeros.
    pub is_discard: bool,
}

/// Entries in order. A *moment* is a number of entries: the time at which that many have happened.
pub(crate) struct History {
    entries: Vec<Entry>,
    /// For each moment, the volume with every write so far.
    images: Vec<Image>,
    /// The last mark from before the first entry.
    first_mark: Option<String>,
    /// The indexes of the marks.
    marks: Vec<usize>,
    data_bytes: u64,
}

impl History {
    pub(crate) fn new(base: Image, first_mark: Option<String>) -> Self {
        let (entries, marks) = Default::default();
        Self { entries, images: vec![base], first_mark, marks, data_bytes: 0 }
    }

    /// An empty history that starts where this one ends.
    pub(crate) fn sequel(&self) -> Self {
        Self::new(self.latest().clone(), self.mark(self.entries.len()).map(str::to_owned))
    }

    /// Whether `entry` is within the limits.
    pub(crate) fn has_room_for(&self, entry: &Entry) -> Result<(), TooLong> {
        if self.entries.len() >= MAX_ENTRIES {
            Err(TooLong::Entries)
        } else if self.data_bytes + entry.data_bytes() > MAX_DATA_BYTES {
            Err(TooLong::Data)
        } else {
            Ok(())
        }
    }

    /// Adds an entry. A write's data is what `source` holds in its sectors.
    pub(crate) fn push(&mut self, entry: Entry, source: &Image) -> Result<(), TooLong> {
        self.has_room_for(&entry)?;
        let mut image = self.latest().clone();
        match &entry {
            Entry::Write(write) if write.is_discard => image.zero(&write.sectors),
            Entry::Write(write) => image.copy_from(source, &write.sectors),
            Entry::Mark(_) => self.marks.push(self.entries.len()),
            Entry::Flush => {}
        }
        self.data_bytes += entry.data_bytes();
        self.entries.push(entry);
        self.images.push(image);
        Ok(())
    }

    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entry at `index`, if it is a write.
    pub(crate) fn write(&self, index: usize) -> Option<&Write> {
        match self.entries.get(index)? {
            Entry::Write(write) => Some(write),
            Entry::Flush | Entry::Mark(_) => None,
        }
    }

    pub(crate) fn image(&self, moment: usize) -> &Image {
        &self.images[moment]
    }

    pub(crate) fn latest(&self) -> &Image {
        self.image(self.entries.len())
    }

    /// The last mark at `moment`.
    pub(crate) fn mark(&self, moment: usize) -> Option<&str> {
        let earlier = &self.marks[..self.marks.partition_point(|&index| index < moment)];
        match earlier.last().map(|&index| &self.entries[index]) {
            Some(Entry::Mark(text)) => Some(text),
            _ => self.first_mark.as_deref(),
        }
    }

    /// Tells histories apart, so that the name of a state is not taken for one of another.
    pub(crate) fn fingerprint(&self) -> u32 {
        let mix = |hash, number: u64| XxHash64::oneshot(hash, &number.to_le_bytes());
        let start = XxHash64::oneshot(self.image(0).hash(), self.mark(0).unwrap_or("").as_bytes());
        let steps = self.entries.iter().zip(&self.images[1..]);
        let hash = steps.fold(start, |hash, (entry, image)| match entry {
            Entry::Write(Write { sectors, durability, .. }) => {
                let is_stable = *durability == Durability::Stable;
                [sectors.start, sectors.end, is_stable.into(), image.hash()]
                    .into_iter()
                    .fold(hash, mix)
            }
            Entry::Flush => mix(hash, 0),
            Entry::Mark(text) => XxHash64::oneshot(hash, text.as_bytes()),
        });
        hash as u32
    }
}

impl Entry {
    fn data_bytes(&self) -> u64 {
        match self {
            Self::Write(write) if !write.is_discard => {
                (write.sectors.end - write.sectors.start) * SECTOR_BYTES
            }
            Self::Mark(text) => text.len() as u64,
            Self::Write(_) | Self::Flush => 0,
        }
    }
}
