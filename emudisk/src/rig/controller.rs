//! A drive's firmware: its overheads, and its policies for the bus and the buffer.

use serde::{Deserialize, Serialize};

/// How a drive handles commands. It decodes one at a time, while the arm and the bus work on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Controller {
    /// Overhead of a read that starts in the cache.
    pub read_hit_ms: f64,
    /// Overhead of any other read.
    pub read_miss_ms: f64,
    /// Overhead of a write.
    pub write_ms: f64,
    /// Overhead of a write that the cache acknowledges, if that differs.
    pub cached_write_ms: Option<f64>,
    /// Those four overheads when the last command was a write, if they differ.
    pub after_write: Option<AfterWrite>,
    /// How long after decoding a write it asks for the data. The arm does not wait.
    pub write_data_ms: f64,
    /// Bus time to complete a read.
    pub read_end_ms: f64,
    /// Bus time to complete a write.
    pub write_end_ms: f64,
    /// How many commands it holds. It serves them by shortest positioning time.
    pub queue_depth: u32,
    /// Whether a flush is queued like any command. Otherwise, as on SATA, it waits for those
    /// before it to end, and those behind it wait for it.
    pub queues_flush: bool,
    /// A read reconnects once this many 256ths of it are in the cache.
    pub fence: u8,
    /// The fence never asks for less than this, unless the read ends first.
    pub fence_min_sectors: u32,
    /// The fence never asks for more than this.
    pub fence_max_sectors: Option<u32>,
    /// Whether a read whose cache runs dry keeps the bus, and goes on at the head's rate to the
    /// end of the track. Otherwise it disconnects until the fence is reached again.
    pub follows_head: bool,
    /// Whether such a read keeps the bus also while the head moves to the next track.
    pub holds_bus: bool,
    /// The head starts on a write once this many 256ths of it are in the cache.
    pub write_fence: u8,
    /// Whether a read takes the sectors of a track as they come (zero-latency access).
    pub reads_out_of_order: bool,
    /// Whether a write does, if its data is in the buffer.
    pub writes_out_of_order: bool,
    /// Whether it has SCSI's PRE-FETCH.
    pub prefetch_command: bool,
}

impl Default for Controller {
    fn default() -> Self {
        Self {
            read_hit_ms: 0.0,
            read_miss_ms: 0.0,
            write_ms: 0.0,
            cached_write_ms: None,
            after_write: None,
            write_data_ms: 0.0,
            read_end_ms: 0.0,
            write_end_ms: 0.0,
            queue_depth: 1,
            queues_flush: true,
            fence: 0,
            fence_min_sectors: 1,
            fence_max_sectors: None,
            follows_head: true,
            holds_bus: false,
            write_fence: 0,
            reads_out_of_order: false,
            writes_out_of_order: false,
            prefetch_command: false,
        }
    }
}

/// The overheads of a command that follows a write.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AfterWrite {
    /// Of a read that starts in the cache.
    pub read_hit_ms: f64,
    /// Of any other read.
    pub read_miss_ms: f64,
    /// Of a write that waits for the platter.
    pub write_ms: f64,
    /// Of a write that the cache acknowledges.
    pub cached_write_ms: f64,
}

/// A drive's buffer: segments that each hold one run of sectors.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Cache {
    /// How many there are. With 0, one buffer matches speeds and keeps nothing.
    pub segments: u32,
    /// The size of each.
    pub segment_sectors: u32,
    /// How far the drive reads on after a read.
    pub read_ahead: ReadAhead,
    /// Whether it does so only after a read that continues another.
    pub read_ahead_if_sequential: bool,
    /// It stops this far beyond the read, if that is less than a segment.
    pub read_ahead_sectors: Option<u32>,
    /// Whether it also stops at the end of the track.
    pub read_ahead_within_track: bool,
    /// Whether it also stops before it would overwrite the sectors of the read.
    pub keeps_request: bool,
    /// Whether the sectors that go by while the head waits for a read's first are kept.
    pub reads_on_arrival: bool,
    /// Whether a read that is served wholly from the cache restarts a finished read-ahead.
    pub resume_on_hit: bool,
    /// Whether a write without FUA is acknowledged once it is in the buffer.
    pub write_back: bool,
    /// How many segments may hold unwritten data.
    pub write_segments: u32,
    /// Whether one segment takes all writes, and nothing else.
    pub separate_write_segment: bool,
    /// Whether a read can be served from what a write left in a segment.
    pub hits_written: bool,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            segments: 0,
            segment_sectors: 2048,
            read_ahead: ReadAhead::Off,
            read_ahead_if_sequential: false,
            read_ahead_sectors: None,
            read_ahead_within_track: false,
            keeps_request: false,
            reads_on_arrival: false,
            resume_on_hit: false,
            write_back: false,
            write_segments: 1,
            separate_write_segment: false,
            hits_written: true,
        }
    }
}

/// How far a drive reads on after a read, while it has nothing else to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReadAhead {
    /// Not at all.
    Off,
    /// Until the segment is full or the cylinder ends.
    Cylinder,
    /// Until the segment is full.
    Segment,
}
