//! The write buffer. Sectors leave in the order in which they came, so counts describe it.

use std::collections::BTreeSet;

use super::dies::Program;
use crate::rig::Flash;

/// Each position counts the sectors that came in before it:
/// `mapped <= issued <= received`.
#[derive(Debug)]
pub(super) struct Buffer {
    page_sectors: u64,
    free_sectors: u64,
    /// Sectors that have room, and are on their way over the bus.
    expected_sectors: u64,
    received: u64,
    /// Everything before this has been given to a die.
    issued: u64,
    /// Where each page begins that is being programmed.
    in_flight: BTreeSet<u64>,
    /// Commands wait for everything before this to be durable.
    demanded: u64,
    /// The map is saved once this is programmed. Later demands do not put that off.
    map_due: u64,
    /// The map on flash covers everything before this.
    mapped: u64,
    is_saving_map: bool,
}

impl Buffer {
    pub(crate) fn new(flash: &Flash) -> Self {
        Self {
            page_sectors: flash.page_sectors.into(),
            free_sectors: flash.buffer_sectors.into(),
            expected_sectors: 0,
            received: 0,
            issued: 0,
            in_flight: BTreeSet::new(),
            demanded: 0,
            map_due: 0,
            mapped: 0,
            is_saving_map: false,
        }
    }

    /// Sets room aside for the next page, or less, of a write that has `sectors` to go.
    pub(crate) fn reserve(&mut self, sectors: u64) -> Option<u64> {
        let sectors = sectors.min(self.page_sectors);
        self.free_sectors = self.free_sectors.checked_sub(sectors)?;
        self.expected_sectors += sectors;
        Some(sectors)
    }

    pub(crate) fn receive(&mut self, sectors: u64) {
        self.expected_sectors -= sectors;
        self.received += sectors;
    }

    /// Asks for all that it holds to be made durable, and returns the position to wait for.
    pub(crate) fn demand_durability(&mut self) -> u64 {
        self.demanded = self.received;
        self.demanded
    }

    pub(crate) fn is_durable(&self, position: u64) -> bool {
        position <= self.mapped
    }

    /// A page is programmed part full only for a flush, or if nothing else can make room.
    pub(crate) fn next_program(&mut self, is_room_wanted: bool) -> Option<Program> {
        let programmed_to = self.in_flight.first().copied().unwrap_or(self.issued);
        if self.map_due <= self.mapped {
            self.map_due = self.demanded;
        }
        if !self.is_saving_map && self.mapped < self.map_due && self.map_due <= programmed_to {
            self.is_saving_map = true;
            return Some(Program::Map { covers: programmed_to });
        }
        let (start, sectors) = (self.issued, (self.received - self.issued).min(self.page_sectors));
        let is_stuck = is_room_wanted && self.expected_sectors == 0 && self.in_flight.is_empty();
        let is_due = sectors == self.page_sectors || start < self.demanded || is_stuck;
        (is_due && sectors > 0).then(|| {
            self.issued += sectors;
            self.in_flight.insert(start);
            Program::Data { start, sectors }
        })
    }

    pub(crate) fn programmed(&mut self, program: Program) {
        match program {
            Program::Data { start, sectors } => {
                self.in_flight.remove(&start);
                self.free_sectors += sectors;
            }
            Program::Map { covers } => (self.mapped, self.is_saving_map) = (covers, false),
            Program::Move => {}
        }
    }
}
