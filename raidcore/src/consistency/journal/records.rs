//! Making each member's record of a batch.

use std::ops::Range;
use std::sync::Arc;

use crate::Payload;
use crate::buffer::Buffer;
use crate::format::BLOCK_BYTES;
use crate::format::record::{Entry, Kind, Record, Sums, digest};
use crate::member::{Member, Roster, Write, Writes};
use crate::overlay::Fill;
use crate::ranges::{gaps, intersection};

/// Each member's record of prepared `writes`, with its blocks. Those of `fresh` stripes are left out.
pub(super) fn records<'m>(
    roster: &Roster,
    writes: &Writes<'m>,
    fresh: &[Range<u64>],
    epoch: u64,
    sequence: u64,
) -> Vec<(&'m Arc<Member>, Payload)> {
    let members: Vec<_> = writes.by_member().map(|writes| writes[0].member.number).collect();
    let log = |writes: &[Write<'m>]| {
        let member = writes[0].member;
        let role = roster.role_of(member).expect("a write is for a seated member");
        let fresh: Vec<_> = fresh.iter().map(|run| roster.layout.member_range(role, run)).collect();
        let (mut entries, mut sums, mut blocks) = (Vec::new(), Vec::new(), Payload::default());
        for write in writes {
            let range = write.change.range();
            if let Fill::Zeros { provision, .. } = write.change.fill {
                entries.push(Entry { range, kind: Kind::Zeros(provision) });
                continue;
            }
            let old = range.clone().step_by(BLOCK_BYTES as usize).map(|at| write.pins[0].1.get(at));
            sums.extend(old.zip(&write.sums).map(|(old, &new)| Sums { old, new }));
            for entry in data_entries(range, &fresh) {
                if entry.kind == Kind::Data {
                    blocks.extend(write.change.clip(&entry.range).into_payload());
                }
                entries.push(entry);
            }
        }
        let (members, digest) = (members.clone(), digest(blocks.segments()));
        let header = Record { epoch, sequence, members, entries, sums, digest }.encode();
        let mut stored = Payload::from(Buffer::copy_of(&header).freeze());
        stored.extend(blocks);
        (member, stored)
    };
    writes.by_member().map(log).collect()
}

/// `range` in order, cut where it enters or leaves one of the sorted `fresh` ranges.
fn data_entries(range: Range<u64>, fresh: &[Range<u64>]) -> impl Iterator<Item = Entry> {
    let first = fresh.partition_point(|one| one.end <= range.start);
    let fresh = &fresh[first..fresh.partition_point(|one| one.start < range.end).max(first)];
    let inside =
        fresh.iter().map(|one| Entry { range: intersection(one, &range), kind: Kind::Fresh });
    let outside = gaps(range.clone(), fresh).map(|range| Entry { range, kind: Kind::Data });
    let mut entries: smallvec::SmallVec<[Entry; 2]> =
        inside.filter(|entry| !entry.range.is_empty()).chain(outside).collect();
    entries.sort_unstable_by_key(|entry| entry.range.start);
    entries.into_iter()
}
