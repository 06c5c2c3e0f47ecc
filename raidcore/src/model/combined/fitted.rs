//! The weights that the derivation leaves open.
//!
//! None has a unit, and none belongs to a rig. They were fitted together, by least squares on the
//! logarithm of throughput, to about 750 simulated arrays and loads. Those of `sim validate` are
//! drawn afresh.

// Queues.

/// How a request's wait grows with the logarithm of the queues that it joins, on an idle array.
pub const FORK_IDLE: f64 = 1.2;
/// What a busy array adds to that, in arrival order and when sorted.
pub const FORK_BUSY: f64 = 1.9;
pub const FORK_BUSY_SORTED: f64 = 0.36;
/// How fast a queue absorbs the slack between disks, in arrival order and when sorted.
pub const SLACK_ABSORBED: f64 = 0.13;
pub const SLACK_ABSORBED_SORTED: f64 = 0.3;
/// How far sorting makes the queues of disks that are always used together independent.
pub const DRIFT: f64 = 0.1;
/// The share of the wait that sorting adds for the unluckiest access of a request.
pub const UNFAIRNESS: f64 = 0.036;
/// The power of the number of queues by which the longest wait exceeds the mean.
pub const LONGEST_WAIT_POWER: f64 = 0.24;
/// The accesses that are missing from a disk's choice because its own clients have yet to ask.
pub const NOT_YET_ASKED: f64 = 1.57;
/// The share of a chance wait that is left when a read may choose between two copies.
pub const MIRROR_WAIT: f64 = 0.5;

// The arm.

/// Waiting accesses count for less than fresh ones, since they have been passed over before:
/// by an elevator, by a drive, by a drive whose slots are all full, and in a batch that runs out.
pub const ELEVATOR_CHOICE: f64 = 0.43;
pub const DRIVE_CHOICE: f64 = 0.84;
pub const FULL_DRIVE_CHOICE: f64 = 0.5;
pub const BATCH_CHOICE: f64 = 0.23;
/// How cached writes, which lose to reads, add to a drive's choice.
pub const WRITE_PILE: f64 = 1.43;
/// The cached writes for each access of that choice.
pub const CACHED_PER_CHOICE: f64 = 1.27;
/// The spread of seeks that share a destination, relative to independent ones.
pub const SHARED_TARGET: f64 = 0.88;
/// The power of a disk's idleness that gives the chance of the arm staying between read and write.
pub const STAY_POWER: f64 = 3.9;
/// The share of commands that do miss their turn, of those that seem to.
pub const MISSED_TURN: f64 = 0.7;
/// How fast a queue at the drive hides its overheads, and the idle time of a round.
pub const OVERLAP: f64 = 1.45;

// The bus.

/// The tenures that an access waits for on a full bus, behind a polite and an eager adapter.
pub const POLITE_WAITS: f64 = 0.67;
pub const EAGER_WAITS: f64 = 0.4;
/// The share of the bus model's idle time that a round keeps when queues are uneven.
pub const ROUND_IDLE: f64 = 0.68;
/// The idle time of a round of writes, in positioning times.
pub const WRITE_ROUND_IDLE: f64 = 0.1;
/// The share of one delay that shows when it runs beside another.
pub const EXPOSED: f64 = 0.7;

// The bitmap and the journal.

/// The share of the other clients that one write of the bitmap serves.
pub const MARK_SHARED: f64 = 0.25;
/// The share of the way to the outer edge that a write of the bitmap costs.
pub const MARK_DETOUR: f64 = 0.43;
/// How its time grows with the logarithm of the cached writes that may go first.
pub const MARK_BEHIND_CACHE: f64 = 0.14;
/// The share of a full cache that a round takes.
pub const ROUND_SHARE: f64 = 0.64;
/// The share of the way to the outer edge that a journal's record costs.
pub const RECORD_DETOUR: f64 = 0.35;
/// The accesses that complete the first and last blocks of a ragged write.
pub const RAGGED_READS: f64 = 2.4;
/// The share of a round's time that is lost to reads, in arrival order and when they go first.
pub const HINDRANCE: f64 = 0.7;
pub const HINDRANCE_SORTED: f64 = 0.3;
