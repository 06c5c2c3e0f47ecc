//! What an area header keeps of the latest scrub: its place if it is unfinished, and its findings.

use std::ops::Range;

use bytes::{Buf, BufMut};

use crate::Role;
use crate::layout::MAX_MEMBERS;
use crate::options::ScrubMode;
use crate::status::{DamagedPart, Remedy, ScrubReport};

const PLACE_AT: usize = 112;
const FINDINGS_AT: usize = 2048;
const FINDING_BYTES: usize = 20;
const MOST_STORED_FINDINGS: usize = 100;
const NO_ROLE: u16 = u16::MAX;

/// Each is stored as its position, counted from 1.
const MODES: [ScrubMode; 3] = [ScrubMode::Check, ScrubMode::Repair, ScrubMode::TrustData];
const PARTS: [DamagedPart; 3] = [DamagedPart::Data, DamagedPart::Parity, DamagedPart::Unknown];
const REMEDIES: [Remedy; 3] = [Remedy::Repairable, Remedy::Repaired, Remedy::Unrecoverable];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ScrubRecord {
    pub unfinished: Option<ScrubPlace>,
    /// In the order of their starts.
    pub findings: Vec<Finding>,
    /// Whether it found more than those.
    pub is_truncated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ScrubPlace {
    pub mode: ScrubMode,
    pub is_paused: bool,
    /// Every stripe below this has been looked at.
    pub stripe: u64,
    /// What was found there.
    pub counts: ScrubReport,
}

/// A damaged range of the array.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Finding {
    pub bytes: Range<u64>,
    pub role: Option<Role>,
    pub part: DamagedPart,
    pub remedy: Remedy,
}

fn code<T: PartialEq>(values: &[T], value: T) -> u8 {
    values.iter().position(|it| *it == value).map_or(0, |index| index as u8 + 1)
}

fn value<T: Copy>(values: &[T], code: u8) -> Option<T> {
    values.get(usize::from(code).checked_sub(1)?).copied()
}

impl ScrubRecord {
    /// Writes it into a whole header, of which the superblock's copy takes all below `free_from`.
    pub(crate) fn encode(&self, header: &mut [u8], free_from: usize) {
        let room = if free_from <= FINDINGS_AT { MOST_STORED_FINDINGS } else { 0 };
        let findings = &self.findings[..self.findings.len().min(room)];
        let mut out = &mut header[PLACE_AT..];
        out.put_u8(self.unfinished.map_or(0, |place| code(&MODES, place.mode)));
        out.put_u8(self.unfinished.is_some_and(|place| place.is_paused).into());
        out.put_u8((self.is_truncated || findings.len() < self.findings.len()).into());
        out.put_u8(findings.len() as u8);
        out.put_u32_le(0);
        if let Some(ScrubPlace { stripe, counts, .. }) = self.unfinished {
            for word in [stripe, counts.mismatches, counts.repaired, counts.unrecoverable] {
                out.put_u64_le(word);
            }
        }
        let mut out = &mut header[FINDINGS_AT..];
        for Finding { bytes, role, part, remedy } in findings {
            out.put_u64_le(bytes.start);
            out.put_u64_le(bytes.end - bytes.start);
            out.put_u16_le(role.map_or(NO_ROLE, |role| role.0 as u16));
            out.put_u8(code(&PARTS, *part));
            out.put_u8(code(&REMEDIES, *remedy));
        }
    }

    /// No data depends on it, so whatever makes no sense is left out.
    pub(crate) fn decode(header: &[u8]) -> Self {
        let mut rest = &header[PLACE_AT..];
        let [mode, is_paused, is_truncated, count] = [(); 4].map(|()| rest.get_u8());
        rest.advance(4);
        let words = [(); 4].map(|()| rest.get_u64_le());
        let [stripe, mismatches, repaired, unrecoverable] = words;
        let counts = ScrubReport { mismatches, repaired, unrecoverable, finished_unix_seconds: 0 };
        let mode = value(&MODES, mode).filter(|_| words.iter().all(|&word| word < 1 << 56));
        let entries = header[FINDINGS_AT..].chunks_exact(FINDING_BYTES).take(count.into());
        Self {
            unfinished: mode.map(|mode| ScrubPlace {
                mode,
                is_paused: is_paused != 0,
                stripe,
                counts,
            }),
            findings: entries.filter_map(Finding::decode).collect(),
            is_truncated: is_truncated != 0,
        }
    }
}

impl Finding {
    fn decode(mut entry: &[u8]) -> Option<Self> {
        let (start, len, role) = (entry.get_u64_le(), entry.get_u64_le(), entry.get_u16_le());
        Some(Self {
            bytes: start..start.checked_add(len)?,
            role: Some(Role(role.into())).filter(|role| role.0 < MAX_MEMBERS),
            part: value(&PARTS, entry.get_u8())?,
            remedy: value(&REMEDIES, entry.get_u8())?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_comes_back_with_as_many_findings_as_fit() {
        let finding = |index: usize| Finding {
            bytes: (index as u64) << 20..((index as u64) << 20) + 4096,
            role: index.checked_sub(1).map(|role| Role(role % MAX_MEMBERS)),
            part: PARTS[index % 3],
            remedy: REMEDIES[index / 3 % 3],
        };
        let counts = ScrubReport { mismatches: 3, repaired: 2, ..ScrubReport::default() };
        let place = ScrubPlace { mode: ScrubMode::Repair, is_paused: true, stripe: 7, counts };
        for (count, free_from, kept) in [(0, 1024, 0), (9, 1024, 9), (101, 1024, 100), (9, 3000, 0)]
        {
            let record = |count, is_truncated| ScrubRecord {
                unfinished: Some(place),
                findings: (0..count).map(finding).collect(),
                is_truncated,
            };
            let mut header = [0; 4096];
            record(count, false).encode(&mut header, free_from);
            assert_eq!(ScrubRecord::decode(&header), record(kept, kept < count));
        }
        assert_eq!(ScrubRecord::decode(&[0; 4096]), ScrubRecord::default());
        assert_eq!(ScrubRecord::decode(&[0xff; 4096]).unfinished, None);
    }
}
