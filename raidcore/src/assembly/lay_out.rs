//! From a verdict to a layout: the shape, on as much of each member as the array uses.

use std::sync::Arc;

use super::probe::{Candidate, Probes};
use super::verdict::{Standing, Verdict};
use crate::error::OpenError;
use crate::format::superblock::{Superblock, feature};
use crate::layout::{Layout, LayoutError, Level, MAX_MEMBER_BYTES, Shape, Variant, ZoneOrder};
use crate::{Disk, SECTOR_BYTES};

const NO_ZONE_ORDER: &str = "this RAID 0 has members of unequal size and no recorded layout; \
    give --raid0-layout alternate if Linux 3.14 to 5.3 wrote it, and --raid0-layout original if \
    an earlier one did";

/// `zone_order` is for a RAID 0 that has none of its own.
pub(super) fn layout_of(
    verdict: &Verdict,
    disks: &[Candidate],
    probes: &Probes,
    zone_order: Option<ZoneOrder>,
) -> Result<Layout, OpenError> {
    let (array, shape) = (verdict.array(probes), verdict.shape);
    let unsupported = |reason| OpenError::Unsupported {
        path: disks[verdict.reference].name().to_owned(),
        reason,
    };
    let zone_order = recorded_zone_order(array).or(zone_order);
    let layout = match shape.geometry.level {
        Level::Raid0 if shape.variant == Some(Variant::LINEAR) => {
            Layout::linear(shape.geometry.chunk_bytes, &bytes_by_role(verdict, probes))
        }
        Level::Raid0 => {
            let order = zone_order.unwrap_or(ZoneOrder::Original);
            Layout::zoned(shape.geometry, &bytes_by_role(verdict, probes), order)
        }
        _ => Layout::of(shape, array.used_sectors.saturating_mul(SECTOR_BYTES)),
    };
    let layout = layout.map_err(|error| unsupported(error.to_string()))?;
    if zone_order.is_none() && layout.depends_on_zone_order() {
        return Err(unsupported(NO_ZONE_ORDER.to_owned()));
    }
    Ok(layout)
}

/// The layout of disks that hold data from their first byte, and nothing else.
pub(super) fn bare_layout(
    shape: Shape,
    disks: &[Option<Arc<dyn Disk>>],
) -> Result<Layout, LayoutError> {
    let sizes = || disks.iter().map(|disk| Some(disk.as_ref()?.info().size_bytes));
    if shape.variant != Some(Variant::LINEAR) {
        return Layout::of(shape, sizes().flatten().min().unwrap_or(0));
    }
    shape.validate()?;
    let bytes_by_role: Vec<_> =
        sizes().map(|size| size.unwrap_or(0).min(MAX_MEMBER_BYTES)).collect();
    Layout::linear(shape.geometry.chunk_bytes, &bytes_by_role)
}

/// All that each member offers. A missing one is guessed, only to report a size.
fn bytes_by_role(verdict: &Verdict, probes: &Probes) -> Vec<u64> {
    let offered = |member: &Superblock| {
        member.data_sectors.saturating_mul(SECTOR_BYTES).min(MAX_MEMBER_BYTES)
    };
    let mut bytes_by_role = vec![offered(verdict.array(probes)); verdict.shape.geometry.members];
    // A stale member may yet be rescued. The freshest has the last word, unless the role is held.
    let mut claims = Vec::new();
    for (standing, probe) in verdict.standings.iter().zip(probes) {
        if let (Standing::Holder(role) | Standing::Stale { role: Some(role), .. }, Ok(probe)) =
            (standing, probe)
        {
            let rank = (matches!(standing, Standing::Holder(_)), probe.superblock.events);
            claims.push((rank, *role, offered(&probe.superblock)));
        }
    }
    claims.reverse();
    claims.sort_by_key(|&(rank, ..)| rank);
    for (_, role, bytes) in claims {
        bytes_by_role.get_mut(role.0).into_iter().for_each(|offered| *offered = bytes);
    }
    bytes_by_role
}

fn recorded_zone_order(array: &Superblock) -> Option<ZoneOrder> {
    match array.layout {
        1 if array.has(feature::RAID0_LAYOUT) => Some(ZoneOrder::Original),
        2 if array.has(feature::RAID0_LAYOUT) => Some(ZoneOrder::Alternate),
        _ => None,
    }
}
