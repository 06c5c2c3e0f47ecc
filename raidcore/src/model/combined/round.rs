//! What one round of the journal costs: read for parity, log, then write in place.

use super::metadata::Metadata;
use super::phase::{Access, Demand, Kind};
use super::positioning::expected_max;
use super::service::{Disks, Order};
use super::sharing::Sharing;
use super::{Cost, fitted};
use crate::format::BLOCK_BYTES;

/// About how many reads of a batch the scheduler lets a drive choose among.
const READ_WINDOW: f64 = 45.0;

const BLOCK: f64 = BLOCK_BYTES as f64;

pub(super) struct Rounds<'a> {
    pub disks: &'a Disks<'a>,
    pub metadata: Metadata,
    /// Of one write.
    pub demand: &'a Demand,
    /// The most that one batch may put on a member.
    pub record_bytes: f64,
}

impl Rounds<'_> {
    /// A round of `writes`, which has to mark the bitmap first with chance `marks`. Each stage
    /// waits for its slowest disk.
    pub(crate) fn cost(&self, writes: f64, marks: f64) -> Cost {
        let (reads, read) = self.demand.mean_access(Kind::Read, |kind| kind == Kind::Read);
        let (updates, update) = self.demand.mean_access(Kind::Write, |kind| kind != Kind::Read);
        let batches = (writes * update.bytes / self.record_bytes).ceil().min(writes).max(1.0);
        let writes = writes / batches;
        let logging = self.disks.count.min(writes * updates);
        let record = Access::plain(Kind::Write, writes * updates * update.bytes / logging + BLOCK);
        let longest = self.slowest(Kind::Write, writes, updates) * logging / (writes * updates);
        let ragged = fitted::RAGGED_READS.get() * self.metadata.ragged;
        let stages = [
            self.at_edge(&Access::plain(Kind::Write, BLOCK), self.disks.count, 1.0).times(marks),
            self.sweep(&Access::plain(Kind::Read, BLOCK), writes, ragged),
            self.sweep(&read, writes, reads),
            self.pages(
                Kind::Read,
                self.metadata.page_miss * self.touched(writes * updates.max(reads)),
            ),
            self.at_edge(&record, logging, longest),
            self.sweep(&update, writes, updates),
            self.pages(Kind::Write, self.touched(writes * updates)),
        ];
        stages.iter().fold(Cost::default(), |total, stage| total.plus(stage, batches))
    }

    /// The checksum pages under some random accesses.
    fn touched(&self, accesses: f64) -> f64 {
        let pages = self.metadata.pages * self.disks.count;
        pages * -(-accesses / pages).exp_m1()
    }

    /// The accesses of the disk that gets most, when each of `writes` makes `each`.
    fn slowest(&self, kind: Kind, writes: f64, each: f64) -> f64 {
        let busiest = Demand::busiest_share(&self.demand.visits[usize::from(kind != Kind::Read)]);
        let reach = (each / self.disks.count).min(1.0);
        let deviations =
            fitted::UNLUCKY_SHARE.get() * expected_max(self.disks.count / each.max(1.0).sqrt());
        let unlucky = writes * reach + deviations * (writes * reach * (1.0 - reach)).sqrt();
        unlucky.max(writes * each * busiest).max((writes * each).min(1.0)).min(writes)
    }

    /// How many commands the drive chooses among.
    fn window(&self, kind: Kind) -> f64 {
        match (kind, self.disks.order) {
            (Kind::Read, Order::Nearest) => {
                READ_WINDOW.min(self.disks.hardware.controller.queue_depth as f64)
            }
            (Kind::Read, _) => 1.0,
            _ => self.disks.write_slots(),
        }
    }

    /// `each` accesses for each of `writes`, in order of position.
    fn sweep(&self, access: &Access, writes: f64, each: f64) -> Cost {
        if each == 0.0 {
            return Cost::default();
        }
        let (disks, count) = (self.disks, writes * each);
        let (slowest, window) = (self.slowest(access.kind, writes, each), self.window(access.kind));
        let is_cached = access.kind != Kind::Read && disks.hardware.controller.write_segments > 0;
        let exposed = if window > 1.0 || is_cached { 1.0 / slowest.max(1.0) } else { 1.0 };
        let alone_s = disks.arm.sweep_s(slowest, window)
            + disks.media_s(access)
            + exposed * disks.overhead_s(access);
        let busy = count / slowest * disks.bus_share;
        let waiting = if window > 1.0 { slowest / 2.0 } else { 0.0 };
        let service_s =
            disks.shared_s(access, alone_s, Sharing { busy, arms: slowest * busy, waiting });
        let luck_s = disks.arm.rotation_deviation_s()
            * slowest.sqrt()
            * expected_max(count.min(disks.count))
            / 3.0;
        self.stage(access, count, service_s, slowest * service_s + luck_s)
    }

    /// Checksum pages lie close together, so a drive mostly waits for them to come round.
    fn pages(&self, kind: Kind, count: f64) -> Cost {
        if count == 0.0 {
            return Cost::default();
        }
        let (disks, drive, pages) = (self.disks, &self.disks.hardware.drive, self.metadata.pages);
        let each = (count / disks.count).max(count.min(1.0));
        // Neighbouring pages are one command.
        let commands = each * (1.0 - each / pages).max(1.0 / each.max(1.0));
        let page = Access::plain(kind, BLOCK * each / commands);
        let (tracks, window) =
            (pages * BLOCK / drive.track_bytes, self.window(kind).min(commands).max(1.0));
        let misses_turns = disks.overhead_s(&page) > 0.0 && window == 1.0;
        let turns = if misses_turns { 0.5 } else { (tracks / commands).min(0.5) / window.sqrt() };
        let seek_s = drive.seek.at(tracks / drive.heads / commands.max(1.0));
        let service_s =
            seek_s + turns * drive.revolution_s + disks.media_s(&page) + disks.overhead_s(&page);
        self.stage(&page, commands * count / each, service_s, commands * service_s)
    }

    /// One access at the outer edge of each of `count` disks, the longest `longest` times the mean.
    fn at_edge(&self, access: &Access, count: f64, longest: f64) -> Cost {
        let disks = self.disks;
        let positioning_s = fitted::RECORD_DETOUR.get() * disks.arm.edge_seek_s
            + 0.75 * disks.hardware.drive.revolution_s;
        let service_s = positioning_s + disks.overhead_s(access) + disks.media_s(access);
        let slowest_s = service_s + (longest - 1.0).max(0.0) * disks.media_s(access);
        let shared_s = positioning_s + count * disks.bus_share * disks.bus_s(access);
        self.stage(access, count, service_s.max(shared_s), slowest_s.max(shared_s))
    }

    fn stage(&self, access: &Access, accesses: f64, service_s: f64, elapsed_s: f64) -> Cost {
        let disks = self.disks;
        let held_s = disks.held_s(access, accesses.min(disks.count) * disks.bus_share, service_s);
        let (media_s, bus_s) = (disks.media_s(access), disks.bus_s(access));
        let each =
            Cost { elapsed_s: 0.0, accesses: 1.0, busy_s: service_s, media_s, bus_s, held_s };
        Cost { elapsed_s, ..each.times(accesses) }
    }
}
