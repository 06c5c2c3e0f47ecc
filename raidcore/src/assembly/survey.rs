//! What kind of array has been assembled and, if it is only read, which parts of it are in doubt.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;

use super::seating::Seating;
use super::{md_journal, salvage};
use crate::consistency::Volume;
use crate::format::superblock::{CLEAN, feature};
use crate::member::Roster;
use crate::options::Access;
use crate::ranges::intersection;
use crate::status::{Doubt, DoubtKind, Health, Risk};
use crate::stripe::{Stripes, Trust, first_marked};

/// The last range of a kind is stretched over any that follow these.
const MOST_DOUBTS: usize = 1000;

#[derive(Default)]
pub(crate) struct Survey {
    pub metadata_version: Option<&'static str>,
    /// In a mirror, this may be more than there are seats.
    pub roles: usize,
    pub read_only_reason: Option<&'static str>,
    /// By offset.
    pub doubts: Vec<Doubt>,
    /// What each member's bad block list has on disk, where ours in memory may differ.
    pub bad_block_bytes: BTreeMap<String, u64>,
    /// The part of the array that is being looked at.
    bytes: Range<u64>,
}

/// An assembly, as far as a survey looks at it.
pub(super) struct Subject<'a> {
    pub seating: &'a Seating<'a>,
    pub volume: &'a Volume,
    /// What Linux may have left in mdadm's backup file alone.
    pub backup_window: Option<Range<u64>>,
    pub read_only_reason: Option<&'static str>,
    pub has_foreign_bitmap: bool,
}

impl Survey {
    /// Adds to `risks` those of md's features. In a salvage, it also edits the members' bad block
    /// lists in memory, so that the best of what is left is read.
    pub(super) async fn take(subject: Subject<'_>, risks: &mut Vec<Risk>) -> Self {
        let Subject { seating, volume, .. } = subject;
        let stripes = &volume.stripes;
        let (options, roster) = (&stripes.members.options, stripes.members.roster());
        let mut survey = Self {
            metadata_version: Some(seating.reference.version_name()),
            roles: seating.reference.raid_disks as usize,
            read_only_reason: subject.read_only_reason,
            bytes: 0..volume.size_bytes(),
            ..Self::default()
        };
        if options.access == Access::ReadWrite {
            let risk = |bytes: Range<u64>| Risk::ReshapeBackup {
                offset_bytes: bytes.start,
                length_bytes: bytes.end - bytes.start,
            };
            risks.extend(subject.backup_window.map(risk));
            return survey;
        }
        let listed =
            roster.seated().map(|(_, m)| (m.name().to_owned(), m.bad_blocks().total_bytes()));
        survey.bad_block_bytes = listed.collect();
        if seating.reference.has(feature::JOURNAL_DEVICE) {
            risks.extend(survey.look_at_journal(seating, stripes).await);
        }
        if subject.has_foreign_bitmap {
            risks.iter_mut().for_each(blame_bitmap);
        }
        survey.doubt(DoubtKind::ReshapeBackup, subject.backup_window.clone());
        for stripes in volume.sides() {
            survey.bytes =
                volume.seam.as_ref().map_or(survey.bytes, |seam| seam.bytes_on(stripes.side));
            survey.look_at_members(&subject, stripes, risks);
        }
        survey.doubts.sort_by_key(|doubt| doubt.offset_bytes);
        survey
    }

    fn look_at_members(&mut self, subject: &Subject<'_>, stripes: &Stripes, risks: &[Risk]) {
        let (seating, options, roster) =
            (subject.seating, &stripes.members.options, stripes.roster());
        // Forced assembly calls an array dirty only to have it resynced.
        let is_unsynced = seating.reference.resync_sector != CLEAN || subject.has_foreign_bitmap;
        let may_reconstruct = options.is_salvage() || roster.health() != Health::Healthy;
        if is_unsynced && may_reconstruct && roster.layout.geometry().level.has_parity() {
            self.doubt(DoubtKind::UnsyncedParity, suspect_bytes(&roster, &stripes.trust));
        } else if risks.contains(&Risk::WriteBehind) {
            self.doubt(DoubtKind::StaleMember, suspect_bytes(&roster, &stripes.trust));
        }
        self.doubt(DoubtKind::MissingMembers, salvage::beyond_the_members(&roster));
        self.doubt(DoubtKind::StaleMember, salvage::confine_stale_members(seating, &roster));
        // Under our journal a block is listed only once it is known to be lost.
        let unlists = options.is_salvage() && !stripes.trust.has_checksums();
        self.doubt(DoubtKind::BadBlocks, salvage::weigh_bad_blocks(seating, &roster, unlists));
    }

    async fn look_at_journal(&mut self, seating: &Seating<'_>, stripes: &Stripes) -> Option<Risk> {
        let unreplayed = match seating.journal_device {
            Some((disk, superblock)) => md_journal::unreplayed(disk, superblock, stripes).await,
            None => None,
        };
        let Some(unreplayed) = unreplayed else {
            self.doubt(DoubtKind::JournalDevice, [self.bytes.clone()]);
            return Some(Risk::JournalDeviceMissing);
        };
        let suspect_bytes = unreplayed.iter().map(|bytes| bytes.end - bytes.start).sum();
        self.doubt(DoubtKind::JournalDevice, unreplayed);
        (suspect_bytes > 0).then_some(Risk::JournalDeviceUnreplayed { suspect_bytes })
    }

    /// Takes ranges that are in order.
    fn doubt(&mut self, kind: DoubtKind, ranges: impl IntoIterator<Item = Range<u64>>) {
        let first = self.doubts.len();
        let ours = ranges.into_iter().map(|bytes| intersection(&bytes, &self.bytes));
        for Range { start, end } in ours.filter(|bytes| !bytes.is_empty()) {
            match &mut self.doubts[first..] {
                [earlier @ .., last] if earlier.len() + 1 == MOST_DOUBTS => {
                    last.length_bytes = end - last.offset_bytes;
                }
                _ => {
                    self.doubts.push(Doubt { offset_bytes: start, length_bytes: end - start, kind })
                }
            }
        }
    }
}

fn blame_bitmap(risk: &mut Risk) {
    if let Risk::WriteHole { suspect_bytes } = *risk {
        *risk = Risk::UnsyncedParity { suspect_bytes };
    }
}

fn suspect_bytes(roster: &Roster, trust: &Trust) -> RangeSet<u64> {
    let (layout, mut suspect) = (&roster.layout, RangeSet::new());
    let mut rest = trust.synced_stripes()..layout.stripes();
    while let Some(bits) = trust.suspect().filter(|_| !rest.is_empty())
        && let Some(run) = first_marked(layout, bits, &rest).filter(|run| !run.is_empty())
    {
        suspect.insert(run.start * layout.stripe_bytes()..run.end * layout.stripe_bytes());
        rest.start = run.end;
    }
    suspect
}
