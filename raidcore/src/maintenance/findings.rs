//! A scrub's damage, as ranges of the array.

use crate::format::scrub::{Finding, ScrubRecord};
use crate::layout::Layout;
use crate::member::Roster;
use crate::status::{Damage, DamageList, DamagedPart, Remedy};
use crate::stripe::Row;

const MOST_FINDINGS: usize = 4096;

/// Where in the array a damaged `unit` of `row` matters. Parity matters to all the data beside it,
/// and so does damage that no unit can be blamed for.
pub(super) fn locate(
    layout: &Layout,
    row: &Row,
    unit: Option<usize>,
    remedy: Remedy,
) -> impl Iterator<Item = Finding> {
    let geometry = layout.geometry();
    let (part, data_units) = match unit {
        None => (DamagedPart::Unknown, 0..geometry.data_units()),
        Some(_) if !geometry.level.has_parity() => (DamagedPart::Data, 0..1),
        Some(unit) if unit < geometry.data_units() => (DamagedPart::Data, unit..unit + 1),
        Some(_) => (DamagedPart::Parity, 0..geometry.data_units()),
    };
    let role = unit.map(|unit| layout.locate(row.stripe, unit).role);
    data_units.map(move |unit| {
        let offset = |at| layout.array_offset(row.stripe, unit, at).0;
        Finding { bytes: offset(row.rows.start)..offset(row.rows.end), role, part, remedy }
    })
}

impl ScrubRecord {
    /// Takes in more findings. Those that touch, and differ in nothing else, become one.
    pub(super) fn note(&mut self, found: Vec<Finding>) {
        if found.is_empty() {
            return;
        }
        let (all, kind) = (&mut self.findings, |it: &Finding| (it.role, it.part, it.remedy));
        all.extend(found);
        all.sort_by_key(|finding| (kind(finding), finding.bytes.start));
        all.dedup_by(|next, last| {
            let touches = kind(next) == kind(last) && next.bytes.start <= last.bytes.end;
            if touches {
                last.bytes.end = last.bytes.end.max(next.bytes.end);
            }
            touches
        });
        all.sort_by_key(|finding| finding.bytes.start);
        self.is_truncated |= all.len() > MOST_FINDINGS;
        all.truncate(MOST_FINDINGS);
    }

    pub(super) fn damage(&self, roster: &Roster) -> DamageList {
        let describe = |Finding { bytes, role, part, remedy }: &Finding| {
            let holder = role.and_then(|role| roster.seats.get(role.0)?.holder.as_ref());
            Damage {
                offset_bytes: bytes.start,
                length_bytes: bytes.end - bytes.start,
                role: *role,
                member: holder.map(|holder| holder.name().to_owned()),
                part: *part,
                remedy: *remedy,
            }
        };
        let damage = self.findings.iter().map(describe).collect();
        DamageList { damage, damage_truncated: self.is_truncated }
    }
}
