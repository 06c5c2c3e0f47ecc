//! RAID 0 over members of unequal size: each zone stripes over those that still have room. A linear
//! array has a zone for each member.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::Role;

/// Which chunk number picks the member in the later zones of a RAID 0 on unequal members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ZoneOrder {
    /// The chunk's number in the array, as before Linux 3.14.
    Original,
    /// The chunk's number in its zone, as in Linux 3.14 to 5.3.
    Alternate,
}

impl FromStr for ZoneOrder {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "original" => Ok(Self::Original),
            "alternate" => Ok(Self::Alternate),
            _ => Err("use original or alternate"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Zone {
    first_chunk: u64,
    first_row: u64,
    end_row: u64,
    roles: Vec<Role>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Zones {
    zones: Vec<Zone>,
    order: ZoneOrder,
}

impl Zones {
    /// `chunks_by_role` says how many chunks each member contributes.
    pub(crate) fn new(chunks_by_role: &[u64], order: ZoneOrder) -> Self {
        let mut zones = Vec::new();
        let (mut first_chunk, mut first_row) = (0, 0);
        while let Some(&end_row) = chunks_by_role.iter().filter(|&&rows| rows > first_row).min() {
            let roles: Vec<_> = (0..chunks_by_role.len())
                .filter(|&role| chunks_by_role[role] > first_row)
                .map(Role)
                .collect();
            let chunks = (end_row - first_row) * roles.len() as u64;
            zones.push(Zone { first_chunk, first_row, end_row, roles });
            (first_chunk, first_row) = (first_chunk + chunks, end_row);
        }
        Self { zones, order }
    }

    pub(crate) fn end_to_end(chunks_by_role: impl Iterator<Item = u64>) -> Self {
        let (mut zones, mut first_chunk) = (Vec::new(), 0);
        for (role, end_row) in chunks_by_role.enumerate() {
            zones.push(Zone { first_chunk, first_row: 0, end_row, roles: vec![Role(role)] });
            first_chunk += end_row;
        }
        Self { zones, order: ZoneOrder::Original }
    }

    pub(crate) fn depends_on_order(&self) -> bool {
        self.zones.iter().any(|zone| !zone.first_chunk.is_multiple_of(zone.roles.len() as u64))
    }

    fn zone_of(&self, chunk: u64) -> &Zone {
        &self.zones[self.zones.partition_point(|zone| zone.first_chunk <= chunk) - 1]
    }

    /// How many of the array chunks below `chunk` lie on `role`.
    pub(crate) fn rows_below(&self, role: Role, chunk: u64) -> u64 {
        let zone = self.zone_of(chunk);
        if !zone.roles.contains(&role) {
            let has_filled = |zone: &&Zone| zone.first_chunk < chunk && zone.roles.contains(&role);
            return self.zones.iter().rfind(has_filled).map_or(0, |zone| zone.end_row);
        }
        let (width, in_zone) = (zone.roles.len() as u64, chunk - zone.first_chunk);
        let in_last_row = (chunk - in_zone % width..chunk).any(|c| self.locate(c).0 == role);
        zone.first_row + in_zone / width + u64::from(in_last_row)
    }

    /// The member of an array chunk, and the chunk's number on that member.
    pub(crate) fn locate(&self, chunk: u64) -> (Role, u64) {
        let zone = self.zone_of(chunk);
        let width = zone.roles.len() as u64;
        let in_zone = chunk - zone.first_chunk;
        let picker = if self.order == ZoneOrder::Original { chunk } else { in_zone };
        (zone.roles[(picker % width) as usize], zone.first_row + in_zone / width)
    }
}
