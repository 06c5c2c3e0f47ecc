//! Things whose place in the volume is known, and which can be told at a glance.
//!
//! They are collected with no geometry in mind, since an inode makes sense wherever it is found.
//! The best kind is the end of a file: whatever the file holds, zeros begin at a known byte.

use std::collections::{BTreeMap, BTreeSet};

use raidcore::buffer::is_zero;

use super::rows::{PAGE, PAGE_BYTES, Rows};
use super::start::Start;
use super::{ext, xfs};
use crate::images::{SharedDisk, peek};

const MIB: u64 = 1 << 20;
const STEP_BYTES: usize = 256 << 10;
const MAX_LANDMARKS: usize = 256;
/// Inodes are sought in this much of each member, of the volume, and of some groups further on.
const MEMBER_HEAD_BYTES: u64 = 6 * MIB;
const VOLUME_HEAD_BYTES: u64 = 64 * MIB;
const GROUP_HEAD_BYTES: u64 = 4 * MIB;
const FAR_GROUPS: u64 = 32;
/// Programs and archives end in a few zeros of their own.
const TRAILING_ZEROS: usize = 32;

pub(crate) struct Landmark {
    pub address: u64,
    appearance: Appearance,
}

enum Appearance {
    Bytes(Vec<u8>),
    /// The last byte of a file, with zeros from there to the end of a block of this size.
    FileEnd {
        block_bytes: u64,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sighting {
    Contradicted,
    /// Only zeros, as some files do end.
    Blank,
    Unknown,
    Found,
}

impl Landmark {
    pub(crate) fn bytes(address: u64, bytes: &[u8]) -> Self {
        Self { address, appearance: Appearance::Bytes(bytes.to_vec()) }
    }

    /// The end of a file of `size_bytes`, whose last block is at `block_address`.
    pub(crate) fn file_end(block_address: u64, size_bytes: u64, block_bytes: u64) -> Option<Self> {
        let address = block_address.checked_add((size_bytes % block_bytes).checked_sub(1)?)?;
        Some(Self { address, appearance: Appearance::FileEnd { block_bytes } })
    }

    pub(crate) fn look_in(&self, page: &[u8]) -> Sighting {
        let at = (self.address % PAGE) as usize;
        match self.appearance {
            Appearance::Bytes(ref bytes) if page[at..].starts_with(bytes) => Sighting::Found,
            Appearance::Bytes(_) => Sighting::Contradicted,
            Appearance::FileEnd { block_bytes } => {
                let block_bytes = block_bytes.min(PAGE) as usize;
                let block = &page[at - at % block_bytes..][..block_bytes];
                let (file, padding) = block.split_at(at % block_bytes + 1);
                match &file[file.len().saturating_sub(TRAILING_ZEROS)..] {
                    _ if !is_zero(padding) => Sighting::Contradicted,
                    end if is_zero(end) => Sighting::Blank,
                    _ => Sighting::Found,
                }
            }
        }
    }
}

/// What a file system's superblock tells.
pub(crate) trait Format: Send + Sync {
    fn size_bytes(&self) -> u64;
    fn inode_bytes(&self) -> usize;
    /// How far apart the places are where inodes gather.
    fn group_bytes(&self) -> u64;
    /// What every such file system has, even an empty one.
    fn fixed_landmarks(&self) -> Vec<Landmark>;
    /// Adds what `slot` points to, if it is an inode.
    fn read_inode(&self, slot: &[u8], landmarks: &mut Vec<Landmark>) -> Option<()>;
}

pub(crate) struct FileSystem {
    format: Box<dyn Format>,
    start: Start,
}

impl FileSystem {
    pub(crate) async fn find(rows: &Rows<'_>, start: Start) -> Option<Self> {
        let format = |page: &[u8]| {
            let ext = ext::Superblock::first(page).map(|it| Box::new(it) as Box<dyn Format>);
            ext.or_else(|| Some(Box::new(xfs::Superblock::first(page)?)))
        };
        // No shape puts a block further into a member than it is into the volume.
        let last = start.base.min(16 * MIB);
        for offset in (start.offset..=start.offset + last).step_by(PAGE_BYTES) {
            let versions = rows.read(offset, PAGE_BYTES).await.versions();
            if let Some(format) = versions.iter().find_map(|page| format(page)) {
                return start.base.is_multiple_of(PAGE).then_some(Self { format, start });
            }
        }
        None
    }

    /// Where it ends in the volume.
    pub(crate) fn end(&self) -> u64 {
        self.start.base.saturating_add(self.format.size_bytes())
    }

    /// The landmarks that the start of the members points to. Some are false, since the parity of
    /// three inodes looks like an inode.
    pub(crate) async fn landmarks_on_members(&self, rows: &Rows<'_>) -> Vec<Landmark> {
        let mut found = self.format.fixed_landmarks();
        for step in (0..MEMBER_HEAD_BYTES).step_by(STEP_BYTES) {
            let row = rows.read(self.start.offset + step, STEP_BYTES).await;
            row.versions().iter().for_each(|bytes| self.read_inodes(bytes, &mut found));
        }
        self.placed(found)
    }

    /// Those that a guess at the volume points to. It need be only roughly right.
    pub(crate) async fn landmarks_in(&self, volume: &SharedDisk) -> Vec<Landmark> {
        let group_bytes = self.format.group_bytes();
        let groups = self.format.size_bytes() / group_bytes;
        let far =
            (1..=FAR_GROUPS).map(|it| it * groups / (FAR_GROUPS + 1) * group_bytes / PAGE * PAGE);
        let windows =
            far.map(|start| start..start + GROUP_HEAD_BYTES).chain([0..VOLUME_HEAD_BYTES; 1]);
        let steps: BTreeSet<_> = windows.flat_map(|window| window.step_by(STEP_BYTES)).collect();
        let mut found = self.format.fixed_landmarks();
        for step in steps {
            if let Some(bytes) = peek(volume, self.start.base + step, STEP_BYTES).await {
                self.read_inodes(&bytes, &mut found);
            }
        }
        self.placed(found)
    }

    fn read_inodes(&self, bytes: &[u8], found: &mut Vec<Landmark>) {
        for page in bytes.chunks(PAGE_BYTES).filter(|page| !is_zero(page)) {
            for slot in page.chunks(self.format.inode_bytes()) {
                self.format.read_inode(slot, found);
            }
        }
    }

    /// Gives landmarks their addresses in the volume. Any first few are well spread.
    fn placed(&self, mut found: Vec<Landmark>) -> Vec<Landmark> {
        found.retain(|landmark| landmark.address < self.format.size_bytes());
        found.iter_mut().for_each(|landmark| landmark.address += self.start.base);
        spread(found)
    }
}

/// Takes one from each MiB before a second from any, since neighbours tell much the same.
fn spread(landmarks: Vec<Landmark>) -> Vec<Landmark> {
    let scatter = |address: u64| crc32fast::hash(&address.to_le_bytes());
    let by_page: BTreeMap<_, _> = landmarks
        .into_iter()
        .map(|it| ((scatter(it.address / PAGE), it.address / PAGE), it))
        .collect();
    let mut taken = BTreeMap::<u64, usize>::new();
    let mut landmarks: Vec<_> = by_page
        .into_values()
        .map(|it| (*taken.entry(it.address / MIB).and_modify(|count| *count += 1).or_default(), it))
        .collect();
    landmarks.sort_by_key(|(turn, _)| *turn);
    landmarks.into_iter().take(MAX_LANDMARKS).map(|(_, landmark)| landmark).collect()
}

/// Takes `input` for an inode and then a superblock, of each format. For fuzzers.
pub fn fuzz(input: &[u8]) {
    let mut page = [&[0; 1024], input.get(256..).unwrap_or_default()].concat();
    page.resize(PAGE_BYTES, 0);
    page.copy_within(1024..2048, 0);
    page[..4].copy_from_slice(b"XFSB");
    page[1080..1082].copy_from_slice(&[0x53, 0xef]);
    let search = |format: &dyn Format| {
        let (mut found, mut inode) = (format.fixed_landmarks(), input.to_vec());
        inode.resize(format.inode_bytes(), 0);
        format.read_inode(&inode, &mut found);
        assert!(format.group_bytes() > 0 && format.size_bytes() <= 1 << 56);
        assert!(found.iter().all(|it| it.look_in(&[0; PAGE_BYTES]) != Sighting::Unknown));
    };
    ext::Superblock::first(&page).iter().for_each(|format| search(format));
    xfs::Superblock::first(&page).iter().for_each(|format| search(format));
}
