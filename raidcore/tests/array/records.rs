//! Journal records that look better than they are.

use raidcore::ArrayOffset;
use raidcore::array::{Consistency, ScrubMode};
use raidcore::disk::Durability;
use raidcore::layout::Level;

use crate::lab::*;

/// Writes a block that ends in its own CRC, as all of them have the same one.
fn write_sealed_block(lab: &mut Lab, offset: usize) {
    lab.fresh_bytes(offset..offset + BLOCK);
    let (content, seal) = lab.model[offset..][..BLOCK].split_at_mut(BLOCK - 4);
    seal.copy_from_slice(&crc32fast::hash(content).to_le_bytes());
    let data = lab.model[offset..][..BLOCK].to_vec().into();
    lab.run(lab.array().write(ArrayOffset(offset as u64), data, Durability::Stable)).unwrap();
}

#[test]
fn the_blocks_of_the_record_before_do_not_pass_for_a_torn_ones() {
    let mut lab = Lab::filled(Level::Raid1, 2, Consistency::Journal, 64 * KIB);
    write_sealed_block(&mut lab, 2 * BLOCK);
    write_sealed_block(&mut lab, 0);
    let mut torn = lab.copy();
    write_sealed_block(&mut lab, 2 * BLOCK);
    for (old, new) in torn.media.iter().zip(&lab.media) {
        old.poke(JOURNAL_OFFSET, &new.peek(JOURNAL_OFFSET, BLOCK));
    }
    torn.open_without(&[]).unwrap();
    torn.verify();
}

#[test]
fn a_record_that_the_first_release_left_lying_is_not_replayed() {
    let mut lab = Lab::filled(Level::Raid5, 4, Consistency::Journal, 64 * KIB);
    let (disk, _) = lab.place(0, 0);
    lab.write_and_flush(0..BLOCK);
    let mut record = lab.media[disk].peek(JOURNAL_OFFSET, 2 * BLOCK).to_vec();
    lab.write_and_flush(0..BLOCK);
    lab.write_and_flush(CHUNK..CHUNK + BLOCK);
    lab.crash();
    record[24..32].copy_from_slice(&5_u64.to_le_bytes());
    let crc = crc32fast::hash(&record[12..BLOCK]);
    record[8..12].copy_from_slice(&crc.to_le_bytes());
    lab.media[disk].poke(JOURNAL_OFFSET, &record);
    lab.open_without(&[]).unwrap();
    lab.verify();
}

#[test]
fn no_replay_undoes_what_a_scrub_has_repaired() {
    let mut lab = Lab::filled(Level::Raid5, 5, Consistency::Journal, 64 * KIB);
    let (disk, offset) = lab.place(0, 0);
    lab.close();
    // A block that is zeroed with its checksum misleads the next write's parity.
    lab.media[disk].poke(offset, &[0; BLOCK]);
    lab.media[disk].poke(CHECKSUMS_OFFSET, &[0; BLOCK]);
    lab.open_without(&[]).unwrap();
    lab.write_and_flush(0..BLOCK);
    assert!(lab.scrub(ScrubMode::TrustData).repaired > 0);
    lab.crash();
    lab.open_without(&[disk]).unwrap();
    lab.verify();
}
