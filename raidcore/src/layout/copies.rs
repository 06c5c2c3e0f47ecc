//! RAID 10 with near, far and offset copies.

use std::fmt;
use std::ops::Range;

use crate::Role;

/// The layout that a plain [`Geometry`](super::Geometry) has.
pub(crate) const NEAR_2: u32 = 0x102;
const OFFSET: u32 = 1 << 16;
const FAR_SET_SHIFT: u32 = 17;

/// md's layout number: near copies, far copies, the offset flag, and the kind of far set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Copies(u32);

impl Copies {
    pub(crate) fn numbered(number: u32) -> Option<Self> {
        Some(Self(number)).filter(|copies| copies.count() >= 2 && number >> FAR_SET_SHIFT < 3)
    }

    /// Takes `n3`, `f2` and `o2`, or the number in hexadecimal.
    pub(crate) fn named(name: &str) -> Option<Self> {
        let count = || name.get(1..)?.parse::<u8>().ok().map(u32::from);
        Self::numbered(match name.bytes().next()? {
            b'n' => 1 << 8 | count()?,
            b'f' => count()? << 8 | 1,
            b'o' => OFFSET | count()? << 8 | 1,
            _ => u32::from_str_radix(name.strip_prefix("0x")?, 16).ok()?,
        })
    }

    fn near(self) -> u64 {
        (self.0 & 0xff).into()
    }

    fn far(self) -> u64 {
        (self.0 >> 8 & 0xff).into()
    }

    fn is_offset(self) -> bool {
        self.0 & OFFSET != 0
    }

    pub(crate) fn count(self) -> usize {
        (self.near() * self.far()) as usize
    }

    pub(crate) fn is_scattered(self) -> bool {
        self.far() > 1
    }

    /// Near copies that wrap round to the next row would land on offset ones.
    pub(crate) fn suits(self, members: usize) -> bool {
        let collides = self.is_offset()
            && self.is_scattered()
            && !(members as u64).is_multiple_of(self.near());
        self.count() <= members && !collides
    }

    /// The array's chunks, where each member has `rows` of them.
    pub(crate) fn chunks(self, members: usize, rows: u64) -> u64 {
        rows / self.far() * members as u64 / self.near()
    }

    /// The rows from one far copy to the next, and from one row of near copies to the next.
    fn strides(self, rows: u64) -> (u64, u64) {
        if self.is_offset() { (1, self.far()) } else { (rows / self.far(), 1) }
    }

    /// The member and row of a copy of `chunk`. Each near copy is followed by its far ones.
    pub(crate) fn locate(self, members: usize, rows: u64, chunk: u64, copy: usize) -> (Role, u64) {
        let (n, (far_stride, near_stride)) = (members as u64, self.strides(rows));
        let (slot, hops) =
            (chunk * self.near() + copy as u64 / self.far(), copy as u64 % self.far());
        let role = (0..hops).fold(slot % n, |role, _| self.next_far_role(n, role));
        (Role(role as usize), slot / n * near_stride + hops * far_stride)
    }

    /// Far copies go round within a set of members. The last set takes those that are left over.
    fn next_far_role(self, n: u64, role: u64) -> u64 {
        let set = match self.0 >> FAR_SET_SHIFT {
            0 => n,
            1 => n / self.far(),
            _ => self.count() as u64,
        };
        let (next, last_set) = (role + self.near(), (n / set - 1) * set);
        if !n.is_multiple_of(set) && next > last_set {
            last_set + (next - last_set) % (n - last_set)
        } else {
            role / set * set + next % set
        }
    }

    /// A number of rows within which `role` has all its copies of the first `chunks`. It is the
    /// least such number, unless the layout is scattered.
    pub(crate) fn rows_below(self, members: usize, rows: u64, role: Role, chunks: u64) -> u64 {
        let (slots, (far_stride, near_stride)) = (chunks * self.near(), self.strides(rows));
        if !self.is_scattered() {
            return slots.saturating_sub(role.0 as u64).div_ceil(members as u64);
        }
        let last_row = slots.div_ceil(members as u64).checked_sub(1);
        last_row.map_or(0, |row| row * near_stride + (self.far() - 1) * far_stride + 1)
    }

    /// The chunks that may have a copy in `row`.
    pub(crate) fn chunks_near(self, members: usize, rows: u64, row: u64) -> Range<u64> {
        let near_row = if self.is_offset() { row / self.far() } else { row % (rows / self.far()) };
        let slot = near_row * members as u64;
        slot / self.near()..(slot + members as u64).div_ceil(self.near())
    }

    /// Members repeat after as many chunks as there are of them.
    pub(crate) fn survives(self, members: usize, is_present: impl Fn(Role) -> bool) -> bool {
        (0..members as u64).all(|chunk| {
            (0..self.count()).any(|copy| is_present(self.locate(members, 0, chunk, copy).0))
        })
    }
}

impl fmt::Display for Copies {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.near(), self.far(), self.0 / OFFSET) {
            (near, 1, 0) => write!(f, "n{near}"),
            (1, far, 0) => write!(f, "f{far}"),
            (1, far, 1) => write!(f, "o{far}"),
            _ => write!(f, "{:#x}", self.0),
        }
    }
}
