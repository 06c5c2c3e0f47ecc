//! The insides of a solid-state drive.

use serde::{Deserialize, Serialize};

/// NAND dies on channels, behind a write buffer and a page map.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Flash {
    /// The capacity that it offers.
    pub sectors: u64,
    /// The further space that garbage may take up, as a share of that.
    pub spare_share: f64,
    /// Whether it starts as a long run of random writes leaves it. Otherwise it starts full of
    /// data that was written in sequence.
    #[serde(default)]
    pub scattered: bool,
    /// What every command waits on its way through the drive, without holding up the others.
    #[serde(default)]
    pub latency_ms: f64,
    /// How many channels there are. Each carries one transfer at a time.
    pub channels: u32,
    /// The dies on each. A die does one thing at a time.
    pub dies_per_channel: u32,
    /// The rate of a channel.
    pub channel_mb_per_s: f64,
    /// What a die senses or programs at once, over all its planes.
    pub page_sectors: u32,
    /// How many pages a die programs between two erases.
    pub pages_per_block: u32,
    /// The part of sensing a page that does not depend on its type.
    pub sense_ms: f64,
    /// For each type of page, how many voltage levels a read must try.
    pub read_levels: Vec<u32>,
    /// The time for each level.
    #[serde(default)]
    pub level_ms: f64,
    /// The mean time to correct a read's bit errors, which is exponentially distributed.
    #[serde(default)]
    pub correction_ms: f64,
    /// The time to program a page.
    pub program_ms: f64,
    /// The time to erase a block.
    pub erase_ms: f64,
    /// The time to suspend a program or an erase for a read. Without it, the read waits.
    pub suspend_ms: Option<f64>,
    /// Writes are acknowledged from a buffer of this size.
    pub buffer_sectors: u32,
    /// Whether capacitors make the buffer durable. Otherwise a flush programs it, and then the map.
    #[serde(default)]
    pub power_loss_protection: bool,
    /// The time to unmap a range.
    #[serde(default)]
    pub trim_ms: f64,
}

impl Flash {
    /// The time to sense a page that has `levels`.
    pub(crate) fn read_ms(&self, levels: u32) -> f64 {
        self.sense_ms + self.level_ms * f64::from(levels)
    }

    pub(crate) fn mean_read_ms(&self) -> f64 {
        let total_ms: f64 = self.read_levels.iter().map(|&levels| self.read_ms(levels)).sum();
        total_ms / self.read_levels.len().max(1) as f64
    }
}

/// A drive that answers every command at once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Instant {
    /// The capacity that it offers.
    pub sectors: u64,
}
