//! RAID 0 over members of unequal size: each zone stripes over those that still have room.

use crate::Role;

/// Which chunk number picks the member inside a later zone. Linux has used both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ZoneOrder {
    /// The chunk's number in the array.
    Original,
    /// The chunk's number in its zone.
    Alternate,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Zone {
    first_chunk: u64,
    first_row: u64,
    roles: Vec<Role>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Zones {
    zones: Vec<Zone>,
    order: ZoneOrder,
}

impl Zones {
    /// `chunks_by_role` says how many chunks each member contributes.
    pub fn new(chunks_by_role: &[u64], order: ZoneOrder) -> Self {
        let mut zones = Vec::new();
        let (mut first_chunk, mut first_row) = (0, 0);
        while let Some(&end_row) = chunks_by_role.iter().filter(|&&rows| rows > first_row).min() {
            let roles: Vec<_> = (0..chunks_by_role.len())
                .filter(|&role| chunks_by_role[role] > first_row)
                .map(Role)
                .collect();
            let chunks = (end_row - first_row) * roles.len() as u64;
            zones.push(Zone { first_chunk, first_row, roles });
            (first_chunk, first_row) = (first_chunk + chunks, end_row);
        }
        Self { zones, order }
    }

    fn zone_of(&self, chunk: u64) -> &Zone {
        &self.zones[self.zones.partition_point(|zone| zone.first_chunk <= chunk) - 1]
    }

    /// How many of the array chunks below `chunk` lie on `role`.
    pub fn rows_below(&self, role: Role, chunk: u64) -> u64 {
        let zone = self.zone_of(chunk);
        if !zone.roles.contains(&role) {
            let filled = self.zones.iter().find(|zone| !zone.roles.contains(&role));
            return filled.map_or(0, |zone| zone.first_row);
        }
        let (width, in_zone) = (zone.roles.len() as u64, chunk - zone.first_chunk);
        let in_last_row = (chunk - in_zone % width..chunk).any(|c| self.locate(c).0 == role);
        zone.first_row + in_zone / width + u64::from(in_last_row)
    }

    /// The member of an array chunk, and the chunk's number on that member.
    pub fn locate(&self, chunk: u64) -> (Role, u64) {
        let zone = self.zone_of(chunk);
        let width = zone.roles.len() as u64;
        let in_zone = chunk - zone.first_chunk;
        let picker = if self.order == ZoneOrder::Original { chunk } else { in_zone };
        (zone.roles[(picker % width) as usize], zone.first_row + in_zone / width)
    }
}
