//! The slow path: gathering evidence on rows, block by block, for the judge.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::future::join_all;

use super::band::Bands;
use super::judge::{Finding, Row, Terms, Tie, Verdict, judge};
use super::trust::Sums;
use super::update::stored_units;
use super::{Band, Code, Columns, Stripes, Units};
use crate::disk::DiskError;
use crate::format::BLOCK_BYTES;
use crate::format::checksums::{BLANK, DISPUTED, PageFormat, UNKNOWN, checksum};
use crate::member::{Member, Roster};
use crate::options::Assembly;
use crate::options::safeguard::Rule;
use crate::ranges::{cut, relative};

/// Why rows are looked at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// To serve or count them. A failed read costs only this answer.
    Read,
    /// To change them, perhaps giving up what cannot be read. So that is tried until it is proven.
    Change,
    /// To repair them for an operator who takes the data to be right.
    TrustData,
}

impl Stripes {
    /// Reads and judges every unit of locked `bands`, and heals nothing. A band with anything amiss
    /// comes back block by block, unless a crash accounts for it.
    pub(crate) async fn audit(
        &self,
        roster: &Roster,
        mut bands: Bands,
        purpose: Purpose,
    ) -> Vec<(Row, Verdict)> {
        let all = Units::first(roster.layout.units());
        bands.iter_mut().for_each(|band| band.wanted = stored_units(roster, band.stripe, all));
        self.read_units(roster, &mut bands, |_, band| band.wanted).await;
        let audits = bands.into_iter().map(|band| async move {
            let Band { stripe, rows, .. } = band.clone();
            if !band.is_complete() {
                let data = Code::new(&roster.layout, stripe).data;
                return self.examine(roster, &Band::new(stripe, rows, data), purpose).await;
            }
            let whole =
                self.judged(roster, Row::sound(stripe, rows.clone(), band.columns), purpose);
            if whole.1.amiss.is_empty() && !whole.1.is_unexplained
                || self.trust.is_suspect(&roster.layout, stripe)
            {
                return vec![whole];
            }
            let block = |block: Range<u64>| {
                let sound = whole.0.sound.slice(relative(&block, rows.start));
                self.judged(roster, Row::sound(stripe, block, sound), purpose)
            };
            cut(rows.clone(), BLOCK_BYTES).map(block).collect()
        });
        join_all(audits).await.into_iter().flatten().collect()
    }

    /// Inspects and judges the blocks of a locked band.
    pub(super) async fn examine(
        &self,
        roster: &Roster,
        band: &Band,
        purpose: Purpose,
    ) -> Vec<(Row, Verdict)> {
        let is_unproven = |(row, verdict): &(Row, Verdict)| {
            let is_settled = verdict.is_proven && verdict.right.units().covers(band.wanted);
            !is_settled && !row.unreadable.is_empty()
        };
        let awaits_silent = |(row, verdict): &(Row, Verdict)| {
            !row.silent.is_empty() && !(verdict.withheld & band.wanted).is_empty()
        };
        let look = || async {
            let rows = self.inspect(roster, band.stripe, &band.rows).await;
            rows.into_iter().map(|row| self.judged(roster, row, purpose)).collect::<Vec<_>>()
        };
        let mut patience = self.members.patience();
        let mut blocks = loop {
            let blocks = look().await;
            // The silent member answers or is dropped, and either decides the matter.
            if !blocks.iter().any(awaits_silent) || patience.pause().await.is_err() {
                break blocks;
            }
        };
        let needs_proof = purpose != Purpose::Read || self.trust.may_lag();
        for pause in self.members.proof_pauses().filter(|_| needs_proof) {
            if !blocks.iter().any(is_unproven) {
                break;
            }
            self.members.runtime.sleep(pause).await;
            let again = look().await;
            for (block, again) in blocks.iter_mut().zip(again).filter(|(b, _)| is_unproven(b)) {
                *block = again;
            }
        }
        blocks
    }

    fn judged(&self, roster: &Roster, row: Row, purpose: Purpose) -> (Row, Verdict) {
        let (layout, trust, stripe) = (&roster.layout, &self.trust, row.stripe);
        let code = Code::new(layout, stripe);
        let has_outdated_sums = trust.sums(layout, stripe) == Sums::Outdated;
        let trusts_data = purpose == Purpose::TrustData;
        let is_lagging = |unit| {
            roster.reader(stripe, unit, &row.rows).is_some_and(|(m, _)| roster.is_shunned(m))
        };
        let terms = Terms {
            may_decode: trust.may_decode(layout, stripe),
            tie: match () {
                () if trust.is_suspect(layout, stripe) => Tie::Data,
                () if trusts_data || stripe >= trust.synced_stripes() => Tie::VoteOrData,
                () => Tie::Vote,
            },
            believes_disputed: trusts_data
                || self.members.options.assembly == Assembly::Forced
                || has_outdated_sums && (trust.blames_linux() || trust.is_suspect(layout, stripe)),
            trusts_data,
            has_outdated_sums,
            lagging: if code.is_mirror() { code.all().filter(is_lagging) } else { Units::NONE },
            refuses_lagging: trust.may_lag(),
            has_current_sums: trust.checks_sums(stripe),
        };
        let verdict = judge(&code, &row, terms);
        (row, verdict)
    }

    /// Reads every unit of `rows`, which the caller has locked. Returns one row for each block.
    pub(crate) async fn inspect(
        &self,
        roster: &Roster,
        stripe: u64,
        rows: &Range<u64>,
    ) -> Vec<Row> {
        let blocks: Vec<_> = cut(rows.clone(), BLOCK_BYTES).collect();
        let code = Code::new(&roster.layout, stripe);
        // Waiting for a member that is known to be hung is pointless while the others will do.
        let is_prompt =
            |unit| roster.reader(stripe, unit, rows).is_some_and(|(m, _)| !m.is_stalled());
        let avoids_stalled = code.all().filter(is_prompt).len() >= code.data.len();
        let inspect = |unit| self.inspect_unit(roster, stripe, unit, &blocks, avoids_stalled);
        let findings = join_all(code.all().iter().map(inspect)).await;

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
        let sums = self.trust.sums(&roster.layout, stripe);
        let has_answered = results.iter().any(|result| !matches!(result, Err(DiskError::TimedOut)));
        let pinned = (sums != Sums::Nothing && has_answered).then(|| member.pin(&whole));
        if let Some(pinned) = pinned.as_ref().filter(|pinned| !pinned.is_loaded()) {
            self.members.load_checksums(vec![(member, pinned)]).await;
        }
        if !member.is_working() {
            // A replacement may have just taken over from it.
            return Box::pin(self.inspect_unit(roster, stripe, unit, blocks, avoids_stalled)).await;
        }
        let finding = |(range, result): (&Range<u64>, Result<Bytes, _>)| match (result, &pinned) {
            _ if member.lists_as_bad(range) => Finding::Listed,
            (Err(DiskError::TimedOut), _) => Finding::Silent,
            (_, Some(pinned)) if !pinned.is_loaded() => Finding::Silent,
            (Ok(content), None) => Finding::Sound(content),
            (Err(_), None) => Finding::Unreadable { proven_sum: None },
            (result, Some(pinned)) => {
                self.weigh(member, result.ok(), pinned.get(range.start), sums)
            }
        };
        ranges.iter().zip(results).map(finding).collect()
    }

    /// What a block and its entry in the checksum table come to.
    fn weigh(&self, member: &Member, content: Option<Bytes>, entry: u32, sums: Sums) -> Finding {
        let is_sealed = member.checksums.iter().any(|table| table.format == PageFormat::Sealed);
        // A page that has been wiped passes its own check, so a blank entry proves nothing.
        let is_proven =
            is_sealed && sums == Sums::Current && ![BLANK, DISPUTED, UNKNOWN].contains(&entry);
        let proven_sum = is_proven.then_some(entry);
        let Some(content) = content else { return Finding::Unreadable { proven_sum } };
        let may_doubt = Rule::Judge.is_kept(&self.members.options);
        match entry {
            _ if entry == checksum(&content) => return Finding::Sound(content),
            _ if sums == Sums::Outdated => return Finding::Disputed { content, old_sum: entry },
            UNKNOWN if may_doubt => return Finding::Unchecked(content),
            _ => member.meter.checksum_errors.fetch_add(1, Relaxed),
        };
        if [BLANK, DISPUTED].contains(&entry) && may_doubt {
            Finding::Disputed { content, old_sum: entry }
        } else {
            Finding::Refuted { content, proven_sum }
        }
    }

    /// Reads `whole` at once, and its `blocks` one by one only if that fails. A member that can
    /// read nothing counts as silent.
    async fn read_blocks(
        &self,
        member: &Arc<Member>,
        whole: &Range<u64>,
        blocks: &[Range<u64>],
    ) -> Vec<Result<Bytes, DiskError>> {
        let result = self.members.read_raw([(member, member.on_disk(whole))]).await.remove(0);
        let Err(DiskError::Io(_)) = result else {
            let part = |block| result.clone().map(|all| all.slice(relative(block, whole.start)));
            return blocks.iter().map(part).collect();
        };
        if self.members.can_read(member).await {
            let reads: Vec<_> =
                blocks.iter().map(|block| (member, member.on_disk(block))).collect();
            let results = self.members.read_raw(reads).await;
            if results.iter().all(Result::is_ok) || self.members.can_read(member).await {
                return results.into_vec();
            }
        }
        vec![Err(DiskError::TimedOut); blocks.len()]
    }
}
