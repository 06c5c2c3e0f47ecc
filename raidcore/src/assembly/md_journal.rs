//! Finding the stripes for which md's journal device holds something that the members lack.
//!
//! The superblocks cannot tell: md calls such an array clean even after a crash, and leaves records
//! in the journal even after a clean stop.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeSet;

use super::probe::Candidate;
use crate::SECTOR_BYTES;
use crate::format::BLOCK_BYTES;
use crate::format::md_journal::{Home, Record};
use crate::format::superblock::Superblock;
use crate::layout::Layout;
use crate::member::Read;
use crate::stripe::Stripes;

/// A journal with more live blocks than this puts the whole array in doubt.
const MOST_BLOCKS: u64 = 1 << 18;
/// Each comparison may cost a seek. The blocks after these are taken to differ.
const MOST_COMPARISONS: usize = 4096;

/// The array's bytes in those stripes, or `None` if the journal cannot tell.
pub(super) async fn unreplayed(
    journal: &Candidate,
    superblock: &Superblock,
    stripes: &Stripes,
) -> Option<RangeSet<u64>> {
    let layout = stripes.members.roster().layout.clone();
    if !layout.geometry().level.has_parity() {
        return None;
    }
    let mut differing = RangeSet::new();
    for (index, (home, place)) in live_blocks(journal, superblock).await?.into_iter().enumerate() {
        let stripe = stripe_of(&layout, home)?;
        let bytes = stripe * layout.stripe_bytes()..(stripe + 1) * layout.stripe_bytes();
        let is_in_place = index < MOST_COMPARISONS
            && !differing.overlaps(&bytes)
            && is_in_place(stripes, stripe, home, journal.read(place).await.ok()?).await;
        if !is_in_place {
            differing.insert(bytes);
        }
    }
    Some(differing)
}

/// Where on the journal device the latest version of each block lies.
async fn live_blocks(
    journal: &Candidate,
    superblock: &Superblock,
) -> Option<BTreeMap<Home, Range<u64>>> {
    let bytes = |sectors: u64| sectors.checked_mul(SECTOR_BYTES).filter(|&bytes| bytes < 1 << 60);
    let (start, ring_blocks) =
        (bytes(superblock.data_sector)?, bytes(superblock.data_sectors)? / BLOCK_BYTES);
    // A journal keeps its tail where a member keeps its rebuild's progress.
    let tail = bytes(superblock.rebuilt_sectors)? / BLOCK_BYTES;
    let offset_of = |block: u64| Some((tail + block).checked_rem(ring_blocks)? * BLOCK_BYTES);
    let place = |offset| start + offset..start + offset + BLOCK_BYTES;
    let (mut live, mut block, mut next_sequence) = (BTreeMap::new(), 0, None);
    while block < MOST_BLOCKS {
        let offset = offset_of(block)?;
        let record = Record::decode(&journal.read(place(offset)).await.ok()?, offset);
        let Some(record) = record.filter(|it| next_sequence.is_none_or(|next| next == it.sequence))
        else {
            return next_sequence.map(|_| live);
        };
        for home in record.homes {
            block += 1;
            live.insert(home, place(offset_of(block)?));
        }
        (block, next_sequence) = (block + 1, Some(record.sequence.wrapping_add(1)));
    }
    None
}

fn stripe_of(layout: &Layout, home: Home) -> Option<u64> {
    let stripe = match home {
        Home::Data { array_offset } => array_offset / layout.stripe_bytes(),
        Home::Parity { check, .. } if check >= layout.geometry().check_units() => return None,
        Home::Parity { member_offset, .. } => member_offset / layout.geometry().chunk_bytes,
    };
    (stripe < layout.stripes()).then_some(stripe)
}

async fn is_in_place(stripes: &Stripes, stripe: u64, home: Home, logged: Bytes) -> bool {
    let roster = stripes.members.roster();
    let geometry = roster.layout.geometry();
    match home {
        Home::Data { array_offset } => {
            let stored = stripes.read(array_offset..array_offset + BLOCK_BYTES).await;
            stored.is_ok_and(|stored| stored.into_bytes() == logged)
        }
        Home::Parity { member_offset, check } => {
            let (unit, row) = (geometry.data_units() + check, member_offset % geometry.chunk_bytes);
            // Nothing is reconstructed from parity that is not there.
            let Some((member, range)) = roster.reader(stripe, unit, &(row..row + BLOCK_BYTES))
            else {
                return true;
            };
            let stored = stripes.members.read(&[Read { member, range, is_checked: false }]).await;
            stored[0] == Some(logged)
        }
    }
}
