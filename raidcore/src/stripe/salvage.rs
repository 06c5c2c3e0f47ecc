//! The slow path: finding out, block by block, what is damaged, and mending it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::future::join_all;

use super::band::Bands;
use super::update::stored_units;
use super::{Band, Code, Columns, Stripes, Units};
use crate::array::{Access, Health, IoError};
use crate::disk::{DiskError, Durability};
use crate::format::BLOCK_BYTES;
use crate::member::checksums::{UNKNOWN, checksum};
use crate::member::{Member, Roster, TableUpdate, Writes};
use crate::overlay::{Change, cut, relative};

/// Damaged bands are looked into this many at a time, to bound memory.
const BANDS_AT_ONCE: usize = 16;

/// Some rows of every unit of a stripe, as found. If any is amiss, they are one block at most.
pub(crate) struct Row {
    pub stripe: u64,
    pub rows: Range<u64>,
    /// What could be read and matches any checksum.
    pub sound: Columns,
    /// Units that a member should hold, but that are unreadable or fail their checksum.
    pub damaged: Units,
    /// Units on their member's bad block list.
    pub listed: Units,
    /// Units whose member did not answer in time. They may be fine.
    pub silent: Units,
    /// Damaged only in that their checksum is unreadable. Believed as a last resort.
    doubtful: Columns,
}

enum Finding {
    Sound(Bytes),
    Doubtful(Bytes),
    Damaged,
    Listed,
    Silent,
    Absent,
}

impl Stripes {
    /// Reads every unit of locked `bands`, and heals nothing.
    pub async fn audit(&self, roster: &Roster, mut bands: Bands) -> Vec<Row> {
        let stored = |roster: &Roster, band: &Band| {
            stored_units(roster, band.stripe, Units::first(roster.layout.units()))
        };
        self.read_units(roster, &mut bands, stored).await;
        let mut rows = Vec::with_capacity(bands.len());
        for band in bands {
            if band.columns.units() == stored(roster, &band) {
                rows.push(Row::sound(band.stripe, band.rows, band.columns));
            } else {
                rows.extend(self.inspect(roster, band.stripe, &band.rows).await);
            }
        }
        rows
    }

    /// Reads every unit of `rows`, which the caller has locked.
    pub async fn inspect(&self, roster: &Roster, stripe: u64, rows: &Range<u64>) -> Vec<Row> {
        let blocks: Vec<_> = cut(rows.clone(), BLOCK_BYTES).collect();
        let code = Code::new(&roster.layout, stripe);
        // Waiting for a member that is known to be hung is pointless while the others will do.
        let is_prompt =
            |unit| roster.reader(stripe, unit, rows).is_some_and(|(m, _)| !m.is_stalled());
        let avoids_stalled = code.all().filter(is_prompt).len() >= code.data.len();
        let units = code
            .all()
            .iter()
            .map(|unit| self.inspect_unit(roster, stripe, unit, &blocks, avoids_stalled));
        let findings = join_all(units).await;

        let blank = |rows: &Range<u64>| Row::sound(stripe, rows.clone(), Columns::default());
        let mut found: Vec<_> = blocks.iter().map(blank).collect();
        for (unit, findings) in findings.into_iter().enumerate() {
            for (row, finding) in found.iter_mut().zip(findings) {
                row.note(unit, finding);
            }
        }
        found
    }

    async fn inspect_unit(
        &self,
        roster: &Roster,
        stripe: u64,
        unit: usize,
        blocks: &[Range<u64>],
        avoids_stalled: bool,
    ) -> Vec<Finding> {
        let place = |rows: &Range<u64>| roster.place(stripe, unit, rows);
        let (role, whole) = place(&(blocks[0].start..blocks[blocks.len() - 1].end));
        let Some(member) = roster.writers(role, stripe).next() else {
            return blocks.iter().map(|_| Finding::Absent).collect();
        };
        if avoids_stalled && member.is_stalled() {
            return blocks.iter().map(|_| Finding::Silent).collect();
        }
        let ranges: Vec<_> = blocks.iter().map(|rows| place(rows).1).collect();
        let results = self.read_blocks(member, &whole, &ranges).await;
        let pinned = (self.trust.checks_sums(stripe) && results.iter().any(Result::is_ok))
            .then(|| member.pin(&whole));
        if let Some(pinned) = pinned.as_ref().filter(|pinned| !pinned.is_loaded()) {
            self.members.load_checksums(vec![(member, pinned)]).await;
        }
        if !member.is_working() {
            // A replacement may have just taken over from it.
            return Box::pin(self.inspect_unit(roster, stripe, unit, blocks, avoids_stalled)).await;
        }
        let judge =
            |(range, result): (&Range<u64>, Result<Bytes, DiskError>)| match (result, &pinned) {
                _ if member.lists_as_bad(range) => Finding::Listed,
                (Err(DiskError::TimedOut), _) => Finding::Silent,
                (Err(_), _) => Finding::Damaged,
                (Ok(content), None) => Finding::Sound(content),
                (Ok(_), Some(pinned)) if !pinned.is_loaded() => Finding::Silent,
                (Ok(content), Some(pinned)) => match pinned.get(range.start) {
                    entry if entry == checksum(&content) => Finding::Sound(content),
                    UNKNOWN => Finding::Doubtful(content),
                    _ => {
                        member.meter.checksum_errors.fetch_add(1, Relaxed);
                        Finding::Damaged
                    }
                },
            };
        ranges.iter().zip(results).map(judge).collect()
    }

    /// Reads `whole` at once, and its `blocks` one by one only if that fails.
    async fn read_blocks(
        &self,
        member: &Arc<Member>,
        whole: &Range<u64>,
        blocks: &[Range<u64>],
    ) -> Vec<Result<Bytes, DiskError>> {
        match self.members.read_raw([(member, member.on_disk(whole))]).await.remove(0) {
            Err(DiskError::Io(_)) => {
                let reads: Vec<_> =
                    blocks.iter().map(|block| (member, member.on_disk(block))).collect();
                self.members.read_raw(reads).await.into_vec()
            }
            result => {
                let part =
                    |block| result.clone().map(|all| all.slice(relative(block, whole.start)));
                blocks.iter().map(part).collect()
            }
        }
    }

    /// Every unit of `row` that can be known.
    pub fn resolve(&self, roster: &Roster, row: &Row) -> Columns {
        let code = Code::new(&roster.layout, row.stripe);
        let may_decode = self.trust.may_decode(&roster.layout, row.stripe);
        let mut known = row.sound.clone();
        if !(may_decode && code.decode(&mut known, code.all())) {
            row.doubtful.iter().for_each(|(unit, content)| known.insert(unit, content.clone()));
            if may_decode {
                code.decode(&mut known, code.all());
            }
        }
        known
    }

    /// Rewrites units of locked rows with what they should hold already, so it needs no journal.
    pub async fn rewrite(
        &self,
        roster: &Roster,
        bands: Vec<Band>,
        table_update: TableUpdate,
    ) -> Result<(), IoError> {
        let mut writes = Writes::default();
        for Band { stripe, rows, columns, .. } in bands {
            for (unit, content) in columns.into_entries() {
                let (role, range) = roster.place(stripe, unit, &rows);
                writes.push(roster, role, stripe, Change::data(range.start, content));
            }
        }
        self.members.prepare(&mut writes).await?;
        self.members.write(&writes, Durability::Cached, table_update).await
    }

    /// Replaces each incomplete band by what can be saved of its blocks, and heals those.
    pub(super) async fn salvage_bands(
        &self,
        roster: &Roster,
        bands: Bands,
    ) -> Result<Bands, IoError> {
        let mut salvaged = Bands::new();
        for group in bands.chunks(BANDS_AT_ONCE) {
            for bands in join_all(group.iter().map(|band| self.salvage(roster, band))).await {
                salvaged.extend(bands?);
            }
        }
        Ok(salvaged)
    }

    async fn salvage(&self, roster: &Roster, band: &Band) -> Result<Vec<Band>, IoError> {
        if band.is_complete() {
            return Ok(vec![band.clone()]);
        }
        let (mut blocks, mut cures) = (Vec::new(), Vec::new());
        for row in self.inspect(roster, band.stripe, &band.rows).await {
            let columns = self.resolve(roster, &row);
            let cure = columns.only(row.damaged);
            if !cure.units().is_empty() {
                cures.push(row.with(cure));
            }
            let block = Band { columns, ..Band::new(band.stripe, row.rows, band.wanted) };
            if !block.is_complete() {
                if roster.health() == Health::Failed {
                    return Err(IoError::Failed);
                } else if !row.silent.is_empty() {
                    return Err(IoError::Stalled);
                }
                self.counters.lost_blocks.fetch_add(1, Relaxed);
            }
            blocks.push(block);
        }
        let lost_blocks = blocks.iter().filter(|block| !block.is_complete()).count();
        if lost_blocks > 0 {
            tracing::error!(stripe = band.stripe, lost_blocks, "blocks cannot be reconstructed");
        }
        let may_write =
            self.members.options.access == Access::ReadWrite && roster.health() != Health::Failed;
        let healed_blocks: usize = cures.iter().map(|cure| cure.columns.units().len()).sum();
        // The reader has its data whether or not the cure can be written.
        if healed_blocks > 0
            && may_write
            && self.rewrite(roster, cures, TableUpdate::Now).await.is_ok()
        {
            self.counters.healed_blocks.fetch_add(healed_blocks as u64, Relaxed);
            tracing::warn!(stripe = band.stripe, healed_blocks, "rewrote damaged blocks");
        }
        Ok(blocks)
    }
}

impl Row {
    /// A row with nothing wrong so far.
    pub fn sound(stripe: u64, rows: Range<u64>, sound: Columns) -> Self {
        let none = Units::NONE;
        Self {
            stripe,
            rows,
            sound,
            damaged: none,
            listed: none,
            silent: none,
            doubtful: Columns::default(),
        }
    }

    /// The same rows, holding `columns`.
    pub fn with(&self, columns: Columns) -> Band {
        Band { stripe: self.stripe, rows: self.rows.clone(), wanted: columns.units(), columns }
    }

    fn note(&mut self, unit: usize, finding: Finding) {
        let set = match finding {
            Finding::Absent => return,
            Finding::Sound(content) => return self.sound.insert(unit, content),
            Finding::Doubtful(content) => {
                self.doubtful.insert(unit, content);
                &mut self.damaged
            }
            Finding::Damaged => &mut self.damaged,
            Finding::Listed => &mut self.listed,
            Finding::Silent => &mut self.silent,
        };
        *set = *set | Units::one(unit);
    }
}
