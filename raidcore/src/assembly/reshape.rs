//! Reading an array that Linux left in the middle of a reshape.
//!
//! It is assembled twice, once in each layout, and each assembly serves its side of the position.

use std::ops::Range;

use super::Assembled;
use super::probe::Probe;
use super::seating::Seating;
use crate::consistency::Volume;
use crate::error::IoError;
use crate::format::superblock::{Reshape, Side, Superblock};
use crate::layout::Layout;
use crate::options::Assembly;
use crate::ranges::{intersection, overlap};
use crate::status::Health;
use crate::stripe::Stripes;
use crate::{Payload, SECTOR_BYTES};

/// Where rows are rewritten in place, mdadm doubles its unit of backup until it reaches this, or
/// this share of a member.
const BACKUP_UNIT_BYTES: u64 = 16 << 20;
const BACKUP_UNITS_IN_A_MEMBER: u64 = 32;

/// A reshape as one member's superblock has it.
pub(super) struct Reshaping {
    reshape: Reshape,
    old: Layout,
    new: Layout,
}

/// What reads must know besides the wide layout.
pub(crate) struct NarrowSide {
    volume: Volume,
    bytes: Range<u64>,
    /// Reads that touch this fail.
    withheld: Option<Range<u64>>,
}

impl Probe {
    /// Makes it describe one layout of its reshape. `None` unless it has two that are possible.
    pub(super) fn turn_to(&mut self, side: Side) -> Option<Reshaping> {
        let (reshape, stored) = (self.superblock.reshape?, self.superblock.clone());
        self.superblock.turn_to(side);
        // Our checksums and journal know nothing of where the data has gone.
        self.header = None;
        let layout = |side| {
            let mut superblock = stored.clone();
            superblock.turn_to(side);
            let member_bytes = superblock.used_sectors.checked_mul(SECTOR_BYTES)?;
            Layout::of(superblock.shape().ok()?, member_bytes).ok()
        };
        let (wide, narrow) = (layout(Side::Wide)?, layout(Side::Narrow)?);
        let (old, new) = if reshape.is_new(Side::Wide) { (narrow, wide) } else { (wide, narrow) };
        Some(Reshaping { reshape, old, new })
    }
}

impl Reshaping {
    pub(crate) fn size_bytes(&self) -> u64 {
        self.old.size_bytes().min(self.new.size_bytes())
    }

    pub(crate) fn bytes_on(&self, side: Side) -> Range<u64> {
        self.reshape.bytes_on(side, self.size_bytes())
    }

    /// The bytes that count as not yet moved, but whose old place may have been overwritten.
    /// Linux leaves it to mdadm to keep a copy of those.
    pub(crate) fn backup_window(&self, seating: &Seating<'_>) -> Option<Range<u64>> {
        let (old, new) = (self.old.geometry(), self.new.geometry());
        let chunk_bytes = old.chunk_bytes.max(new.chunk_bytes);
        let is_backwards = self.reshape.is_backwards();
        let is_clear = |member: &Superblock| {
            let shift = member.reshape.map_or(0, |it| i64::from(it.shift_sectors));
            (if is_backwards { shift } else { -shift }) * SECTOR_BYTES as i64 >= chunk_bytes as i64
        };
        if seating.seated().iter().all(|one| is_clear(&one.probe.superblock)) {
            return None;
        }
        let (old_units, new_units) = (old.data_units() as u64, new.data_units() as u64);
        let position = self.reshape.position_sector.saturating_mul(SECTOR_BYTES);
        // Whole stripes of both layouts. Beyond the first such, unequal layouts have drawn apart.
        let mut unit_bytes = chunk_bytes * old_units;
        while !unit_bytes.is_multiple_of(chunk_bytes * new_units) {
            unit_bytes += chunk_bytes * old_units;
        }
        let window = if old_units == new_units {
            let enough_bytes = self.old.member_bytes() / BACKUP_UNITS_IN_A_MEMBER;
            while unit_bytes < BACKUP_UNIT_BYTES.min(enough_bytes) {
                unit_bytes *= 2;
            }
            // The backup file holds two units.
            let reach = 2 * unit_bytes;
            match is_backwards {
                true => position.saturating_sub(reach)..position,
                false => position..position.saturating_add(reach),
            }
        } else if is_backwards {
            0..if position <= unit_bytes { position } else { 0 }
        } else {
            position..unit_bytes
        };
        Some(intersection(&window, &(0..self.size_bytes()))).filter(|window| !window.is_empty())
    }
}

impl Assembled {
    /// Adds the assembly in the narrow layout to this one in the wide.
    pub(super) fn join(&mut self, narrow: Self) {
        let (description, other) = (&mut self.description, narrow.description);
        for risk in other.risks {
            let kind = std::mem::discriminant(&risk);
            if description.risks.iter().all(|ours| std::mem::discriminant(ours) != kind) {
                description.risks.push(risk);
            }
        }
        let survey = &mut description.survey;
        survey.doubts.extend(other.survey.doubts);
        survey.doubts.sort_by_key(|doubt| doubt.offset_bytes);
        let is_forced = self.volume.members().options.assembly == Assembly::Forced;
        let withheld = survey.backup_window().filter(|_| !is_forced);
        let bytes = other.survey.bytes;
        survey.narrow_side = Some(Box::new(NarrowSide { volume: narrow.volume, bytes, withheld }));
    }
}

impl NarrowSide {
    pub(crate) fn has_failed(&self) -> bool {
        !self.bytes.is_empty() && self.volume.members().roster().health() == Health::Failed
    }

    /// Reads each part of `bytes` in the layout that it lies in.
    pub(crate) async fn read(&self, wide: &Stripes, bytes: Range<u64>) -> Result<Payload, IoError> {
        if let Some(window) = self.withheld.as_ref().filter(|window| overlap(window, &bytes)) {
            tracing::error!(
                "bytes {window:?} may be only in the backup file of mdadm's reshape; \
                 --force serves what the members have there"
            );
            return Err(IoError::Unrecoverable);
        }
        let sides = [
            (wide, 0..self.bytes.start),
            (&self.volume.stripes, self.bytes.clone()),
            (wide, self.bytes.end..u64::MAX),
        ];
        let mut data = Payload::default();
        for (stripes, side) in sides {
            let part = intersection(&bytes, &side);
            if !part.is_empty() {
                data.extend(stripes.read(part).await?);
            }
        }
        Ok(data)
    }
}
