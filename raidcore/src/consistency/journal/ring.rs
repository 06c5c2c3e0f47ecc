//! The write log: acknowledged changes, in order, in memory that outlives the process.
//!
//! | byte | word |
//! |---|---|
//! | 0 | where the entries start (high half) and end (low half); bit 0 marks an unreported loss |
//! | 8 | the least stamp that the members must have for the entries to apply to them |
//! | 16 | a magic number |
//! | 64 | the ring: entries of offset, length and kind, each followed by its data |
//!
//! An entry is written first and the word at 0 second, so a kill at any point leaves a whole log.

use bytes::Buf;

use crate::buffer::Buffer;
use crate::format::fill;
use crate::overlay::Change;
use crate::write_log::LogMemory;

const FLOOR_AT: usize = 8;
const MAGIC_AT: usize = 16;
const MAGIC: u64 = u64::from_le_bytes(*b"raiddwl1");
const RING_AT: usize = 64;
const HEADER_BYTES: usize = 24;
const MOST_BYTES: usize = 1 << 31;
const HAS_LOSS: u64 = 1;
/// The kind of entry which says that the next is at the start of the ring.
const WRAP: u64 = fill::OTHER as u64;

/// A place between two entries.
#[derive(Clone, Copy, Default)]
pub(crate) struct Mark {
    offset: usize,
    entries_before: u64,
}

pub(crate) struct Ring {
    memory: Box<dyn LogMemory>,
    /// Offsets in the ring, which are equal only while it is empty.
    tail: usize,
    head: usize,
    /// Entries so far, with all that were inherited as one.
    appended: u64,
    trimmed: u64,
    has_loss: bool,
    reserved_bytes: usize,
}

impl Ring {
    /// The size for a cache of `cache_bytes`. That lets go of a group batch by batch, and this only
    /// at its end.
    pub(crate) fn size_bytes(cache_bytes: usize) -> usize {
        let more_bytes = cache_bytes.min(32 << 20) + cache_bytes / 16;
        (cache_bytes.saturating_add(more_bytes).min(MOST_BYTES) + RING_AT).next_multiple_of(4096)
    }

    pub(crate) fn create(mut memory: Box<dyn LogMemory>) -> Option<Self> {
        memory.reserve(RING_AT).then_some(())?;
        memory.write(MAGIC_AT, &MAGIC.to_le_bytes());
        Some(Self::new(memory, 0, 0, false))
    }

    fn new(memory: Box<dyn LogMemory>, tail: usize, head: usize, has_loss: bool) -> Self {
        Self { memory, tail, head, appended: 1, trimmed: 0, has_loss, reserved_bytes: RING_AT }
    }

    /// The log in `memory`, if it holds anything for members that have reached `stamp`.
    pub(crate) fn take_over(mut memory: Box<dyn LogMemory>, stamp: u64) -> Option<Self> {
        let mut words = [0; 24];
        (RING_AT..=MOST_BYTES + 4096).contains(&memory.size_bytes()).then_some(())?;
        memory.read(0, &mut words);
        let mut rest = &words[..];
        let [state, floor, magic] = [(); 3].map(|()| rest.get_u64_le());
        if state == 0 {
            memory.remove();
            return None;
        }
        let (tail, head) = ((state >> 32) as usize, (state as u32 as u64 & !HAS_LOSS) as usize);
        let is_usable = magic == MAGIC
            && floor <= stamp
            && RING_AT + tail.max(head) <= memory.size_bytes()
            && memory.reserve(RING_AT);
        let has_loss = state & HAS_LOSS != 0;
        is_usable.then(|| Self::new(memory, tail, head, has_loss))
    }

    fn capacity(&self) -> usize {
        self.memory.size_bytes() - RING_AT
    }

    pub(crate) fn has_loss(&self) -> bool {
        self.has_loss
    }

    /// Its changes, oldest first. `None` if it is malformed for an array of `array_bytes`.
    pub(crate) fn changes(&self, array_bytes: u64) -> Option<Vec<Change>> {
        let (mut changes, mut at, mut may_wrap) = (Vec::new(), self.tail, self.tail > self.head);
        while at != self.head {
            let mut header = [0; HEADER_BYTES];
            let end = if may_wrap { self.capacity() } else { self.head };
            let has_header = at + HEADER_BYTES <= end;
            if has_header {
                self.memory.read(RING_AT + at, &mut header);
            }
            let mut rest = &header[..];
            let [offset, len, kind] = [(); 3].map(|()| rest.get_u64_le());
            if !has_header || kind == WRAP {
                at = std::mem::take(&mut may_wrap).then_some(0)?;
                continue;
            }
            let range =
                offset..offset.checked_add(len).filter(|&end| len > 0 && end <= array_bytes)?;
            at += HEADER_BYTES;
            changes.push(match kind.try_into().ok()? {
                fill::DATA if len.next_multiple_of(8) <= (end - at) as u64 => {
                    let mut data = Buffer::scratch(len as usize);
                    self.memory.read(RING_AT + at, &mut data);
                    at += data.len().next_multiple_of(8);
                    Change::data(offset, data.freeze())
                }
                code => Change::zeros(range, fill::provision(code)?),
            });
        }
        Some(changes)
    }

    /// Without its malformed entries, which count as lost.
    pub(crate) fn emptied(self) -> Self {
        Self { tail: 0, head: 0, has_loss: true, ..self }
    }

    /// Returns false if there is no room for it.
    pub(super) fn append(&mut self, change: &Change) -> bool {
        let (kind, segments) = (fill::code(&change.fill).into(), change.segments());
        let data_bytes: usize = segments.iter().map(|segment| segment.len()).sum();
        let Some(start) = self.make_room(HEADER_BYTES + data_bytes.next_multiple_of(8)) else {
            return false;
        };
        self.write_header(start, [change.offset, change.len(), kind]);
        let mut at = start + HEADER_BYTES;
        for segment in segments {
            self.memory.write(RING_AT + at, segment);
            at += segment.len();
        }
        self.head = at.next_multiple_of(8);
        self.appended += 1;
        self.publish();
        true
    }

    fn make_room(&mut self, len: usize) -> Option<usize> {
        let is_wrapped = self.head < self.tail;
        let start = if is_wrapped || self.head + len <= self.capacity() { self.head } else { 0 };
        if (is_wrapped || start != self.head) && start + len >= self.tail || len > self.capacity() {
            return None;
        }
        let has_marker = start != self.head && self.head + HEADER_BYTES <= self.capacity();
        let end =
            RING_AT + (start + len).max(if has_marker { self.head + HEADER_BYTES } else { 0 });
        if end > self.reserved_bytes {
            self.reserved_bytes = self.memory.reserve(end).then_some(end)?;
        }
        if has_marker {
            self.write_header(self.head, [0, 0, WRAP]);
        }
        Some(start)
    }

    fn write_header(&mut self, at: usize, words: [u64; 3]) {
        self.memory.write(RING_AT + at, words.map(u64::to_le_bytes).as_flattened());
    }

    fn publish(&mut self) {
        let state = (self.tail as u64) << 32 | self.head as u64 | u64::from(self.has_loss);
        self.memory.write(0, &state.to_le_bytes());
    }

    pub(super) fn mark(&self) -> Mark {
        Mark { offset: self.head, entries_before: self.appended }
    }

    pub(super) fn set_floor(&mut self, stamp: u64) {
        self.memory.write(FLOOR_AT, &stamp.to_le_bytes());
    }

    /// Forgets the entries before `mark`, which have been committed or lost.
    pub(super) fn trim(&mut self, mark: Mark, has_lost_any: bool) {
        // The commit log may have let go of more already.
        if mark.entries_before > self.trimmed {
            self.trimmed = mark.entries_before;
            let is_empty = self.trimmed == self.appended;
            (self.tail, self.head) = if is_empty { (0, 0) } else { (mark.offset, self.head) };
        }
        self.has_loss |= has_lost_any;
        self.publish();
    }

    pub(super) fn clear_loss(&mut self) {
        if std::mem::take(&mut self.has_loss) {
            self.publish();
        }
    }

    /// Whether it is empty and still has memory for entries.
    pub(super) fn can_shrink(&self) -> bool {
        self.tail == self.head && self.reserved_bytes > RING_AT
    }

    pub(super) fn shrink(&mut self) {
        if self.can_shrink() {
            self.memory.release(RING_AT);
            self.reserved_bytes = RING_AT;
        }
    }

    /// Deletes it, unless the next process has something to learn from it.
    pub(super) fn close(self) {
        if self.tail == self.head && !self.has_loss {
            self.memory.remove();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::sync::Arc;

    use parking_lot::Mutex;
    use proptest::prelude::*;

    use super::*;

    #[derive(Clone)]
    struct Memory(Arc<Mutex<Vec<u8>>>);

    impl LogMemory for Memory {
        fn size_bytes(&self) -> usize {
            self.0.lock().len()
        }
        fn reserve(&mut self, _: usize) -> bool {
            true
        }
        fn release(&mut self, _: usize) {}
        fn read(&self, offset: usize, target: &mut [u8]) {
            target.copy_from_slice(&self.0.lock()[offset..][..target.len()]);
        }
        fn write(&mut self, offset: usize, bytes: &[u8]) {
            self.0.lock()[offset..][..bytes.len()].copy_from_slice(bytes);
        }
        fn remove(self: Box<Self>) {}
    }

    fn found(memory: &Memory) -> Option<Vec<(u64, bytes::Bytes)>> {
        let Some(ring) = Ring::take_over(Box::new(memory.clone()), 0) else {
            return Some(Vec::new());
        };
        let changes = ring.changes(1 << 12)?.into_iter();
        Some(changes.map(|change| (change.offset, change.into_payload().into_bytes())).collect())
    }

    proptest! {
        #[test]
        fn the_next_process_finds_what_was_appended_and_not_trimmed(
            steps in prop::collection::vec((1..300_usize, 0..3_usize), 1..200),
        ) {
            let memory = Memory(Arc::new(vec![0; 1024].into()));
            let mut ring = Ring::create(Box::new(memory.clone())).unwrap();
            let mut kept = VecDeque::new();
            for (offset, (len, trimmed)) in (0..).zip(steps) {
                let data = bytes::Bytes::from(vec![offset as u8; len]);
                if ring.append(&Change::data(offset, data.clone())) {
                    kept.push_back(((offset, data), ring.mark()));
                } else {
                    prop_assert!(!kept.is_empty());
                }
                if let Some((_, mark)) = kept.drain(..trimmed.min(kept.len())).next_back() {
                    ring.trim(mark, false);
                }
                prop_assert_eq!(found(&memory), Some(kept.iter().map(|(c, _)| c.clone()).collect()));
            }
        }

        #[test]
        fn a_garbled_log_is_read_in_bounds(words in prop::collection::vec(0..4_u64, 64), ends in (0..600_u64, 0..600_u64)) {
            let mut bytes: Vec<_> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
            let start = [ends.0 << 32 | ends.1, 0, MAGIC].map(u64::to_le_bytes);
            bytes[..24].copy_from_slice(start.as_flattened());
            let changes = found(&Memory(Arc::new(bytes.into())));
            prop_assert!(changes.is_none_or(|changes| changes.len() <= 512 / HEADER_BYTES));
        }
    }
}
