use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use raidcore::buffer::{self, Buffer, PAGE_BYTES};
use raidcore::disk::{Completion, Content, DiskInfo, Durability, Provision, Run};
use raidcore::{Disk, Payload};

use super::{assert_valid_command, whole_sectors};

const PAGE: u64 = PAGE_BYTES as u64;

/// Pages by the offset of their first byte. Snapshots share both the map and the pages, and reads
/// within a page share that.
type Pages = Arc<BTreeMap<u64, Arc<[u8]>>>;

/// A sparse disk in memory. Every write is durable at once.
pub struct MemoryDisk {
    info: DiskInfo,
    pages: Mutex<Pages>,
}

impl MemoryDisk {
    /// A blank disk of `size_bytes`, rounded down to whole sectors.
    pub fn new(name: impl Into<String>, size_bytes: u64) -> Self {
        let info = DiskInfo::in_memory(name, whole_sectors(size_bytes));
        Self { info, pages: Mutex::default() }
    }

    /// An independent copy. It shares memory with the original until either is written.
    pub fn snapshot(&self) -> Self {
        Self { info: self.info.clone(), pages: Mutex::new(self.pages.lock().clone()) }
    }

    /// Changes the facts that it reports, such as its name or size.
    pub fn with_info(mut self, change: impl FnOnce(&mut DiskInfo)) -> Self {
        change(&mut self.info);
        self
    }

    /// The memory that its contents take.
    pub fn allocated_bytes(&self) -> u64 {
        self.pages.lock().len() as u64 * PAGE
    }

    /// The offset and bytes of every page that is not a hole, in order.
    pub fn contents(&self) -> Vec<(u64, Vec<u8>)> {
        let within = |offset: u64| self.info.size_bytes.saturating_sub(offset).min(PAGE) as usize;
        self.pages.lock().iter().map(|(&at, page)| (at, page[..within(at)].to_vec())).collect()
    }

    /// Reads any bytes, whole sectors or not.
    pub fn peek(&self, offset: u64, len: usize) -> Bytes {
        let range = offset..offset + len as u64;
        let pages = self.pages.lock();
        let mut present = pages.range(page_start(offset)..range.end).peekable();
        match present.peek() {
            None => return buffer::zeros(len),
            Some(&(&start, page)) if start <= offset && range.end <= start + PAGE => {
                return Bytes::from_owner(page.clone()).slice(overlap(start, &range).0);
            }
            Some(_) => {}
        }
        let (mut bytes, mut filled) = (Buffer::scratch(len), 0);
        for (&start, page) in present {
            let (in_page, in_range) = overlap(start, &range);
            bytes[filled..in_range.start].fill(0);
            filled = in_range.end;
            bytes[in_range].copy_from_slice(&page[in_page]);
        }
        bytes[filled..].fill(0);
        bytes.freeze()
    }

    /// Writes any bytes, whole sectors or not.
    pub fn poke(&self, offset: u64, bytes: &[u8]) {
        let range = offset..offset + bytes.len() as u64;
        let mut pages = self.pages.lock();
        let pages = Arc::make_mut(&mut pages);
        for start in (page_start(offset)..range.end).step_by(PAGE_BYTES) {
            let (in_page, in_range) = overlap(start, &range);
            if in_page.len() == PAGE_BYTES {
                pages.insert(start, bytes[in_range].into());
            } else {
                let page = pages.entry(start).or_insert_with(|| Arc::new([0; PAGE_BYTES]));
                Arc::make_mut(page)[in_page].copy_from_slice(&bytes[in_range]);
            }
        }
    }
}

fn page_start(offset: u64) -> u64 {
    offset - offset % PAGE
}

/// What the page at `start` shares with `range`, as positions in each.
fn overlap(start: u64, range: &Range<u64>) -> (Range<usize>, Range<usize>) {
    let (from, to) = (range.start.max(start), range.end.min(start + PAGE));
    let relative_to = |base: u64| (from - base) as usize..(to - base) as usize;
    (relative_to(start), relative_to(range.start))
}

impl Disk for MemoryDisk {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        assert_valid_command(&self.info, offset, len as u64);
        Completion::ready(Ok(self.peek(offset, len)))
    }

    fn write(&self, mut offset: u64, data: Payload, _: Durability) -> Completion<()> {
        assert_valid_command(&self.info, offset, data.len() as u64);
        for segment in data {
            self.poke(offset, &segment);
            offset += segment.len() as u64;
        }
        Completion::ready(Ok(()))
    }

    /// Whole pages become holes, whatever the provision: memory cannot be reserved.
    fn zero(&self, offset: u64, len: u64, _: Provision) -> Completion<()> {
        assert_valid_command(&self.info, offset, len);
        let range = offset..offset + len;
        let mut pages = self.pages.lock();
        let present = pages.range(page_start(offset)..range.end);
        for start in present.map(|(&start, _)| start).collect::<Vec<_>>() {
            let (pages, (in_page, _)) = (Arc::make_mut(&mut pages), overlap(start, &range));
            if in_page.len() == PAGE_BYTES {
                pages.remove(&start);
            } else if let Some(page) = pages.get_mut(&start) {
                Arc::make_mut(page)[in_page].fill(0);
            }
        }
        Completion::ready(Ok(()))
    }

    fn flush(&self) -> Completion<()> {
        Completion::ready(Ok(()))
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        assert_valid_command(&self.info, offset, len);
        let (first, pages) = (page_start(offset), self.pages.lock());
        let mut starts = pages.range(first..offset + len).map(|(&start, _)| start).peekable();
        let (end, content) = match starts.peek() {
            None => (offset + len, Content::Hole),
            Some(&next) if next > first => (next, Content::Hole),
            Some(_) => {
                let unbroken = starts.zip(0..).take_while(|&(at, n)| at == first + n * PAGE);
                (first + unbroken.count() as u64 * PAGE, Content::Data)
            }
        };
        Completion::ready(Ok(Run { len: len.min(end - offset), content }))
    }

    fn knows_holes(&self) -> bool {
        true
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn it_behaves_as_flat_memory_and_its_holes_are_zeros() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        let (disk, mut model) = (MemoryDisk::new("disk", 99 * 512), vec![0; 99 * 512]);
        for step in 0..2000 {
            let first = rng.random_range(0..99);
            let range = first * 512..rng.random_range(first + 1..=99.min(first + 30)) * 512;
            let (offset, len) = (range.start as u64, range.len());
            assert_eq!(disk.peek(offset, len), model[range.clone()], "step {step}");
            let run = disk.allocation(offset, len as u64).now_or_never().unwrap().unwrap();
            assert!((512..=len as u64).contains(&run.len));
            let is_zero = buffer::is_zero(&model[range.start..][..run.len as usize]);
            assert!(run.content == Content::Data || is_zero, "step {step}");
            if rng.random() {
                rng.fill(&mut model[range.clone()]);
                disk.poke(offset, &model[range]);
            } else {
                model[range].fill(0);
                drop(disk.zero(offset, len as u64, Provision::Release));
            }
        }
    }

    #[test]
    fn a_huge_disk_holds_only_what_was_written_and_snapshots_are_independent() {
        let disk = MemoryDisk::new("disk", 8 << 40);
        disk.poke(7 << 40, b"old");
        let snapshot = disk.snapshot();
        disk.poke(7 << 40, b"new");
        assert_eq!(disk.allocated_bytes(), PAGE);
        let run = disk.allocation(0, 8 << 40).now_or_never().unwrap().unwrap();
        assert_eq!(run, Run { len: 7 << 40, content: Content::Hole });
        drop(disk.zero(0, 8 << 40, Provision::Release));
        assert_eq!(disk.allocated_bytes(), 0);
        assert_eq!(snapshot.peek(7 << 40, 3), &b"old"[..]);
    }
}
