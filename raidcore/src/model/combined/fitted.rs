//! The weights that the derivation leaves open.
//!
//! None has a unit, and none belongs to a rig. They were fitted together, by least squares on the
//! logarithm of throughput, to about 1,100 simulated arrays and loads. Those of `sim validate` are
//! drawn afresh. Weights that few of the cases depend on kept their first estimates.

// Queues.

/// How a request's wait grows with the logarithm of the queues that it joins, on an idle array.
pub const FORK_IDLE: f64 = 1.4;
/// What a busy array adds to that, in arrival order and when sorted.
pub const FORK_BUSY: f64 = 1.7;
pub const FORK_BUSY_SORTED: f64 = 0.34;
/// How fast a queue absorbs the slack between disks, in arrival order and when sorted.
pub const SLACK_ABSORBED: f64 = 0.066;
pub const SLACK_ABSORBED_SORTED: f64 = 0.76;
/// How far sorting makes the queues of disks that are always used together independent.
pub const DRIFT: f64 = 0.14;
/// The share of the wait that sorting adds for the unluckiest access of a request.
pub const UNFAIRNESS: f64 = 0.038;
/// The power of the number of queues by which the longest wait exceeds the mean.
pub const LONGEST_WAIT_POWER: f64 = 0.29;
/// The accesses that are missing from a disk's choice because its own clients have yet to ask.
pub const NOT_YET_ASKED: f64 = 1.1;
/// The share of a chance wait that is left when a read may choose between two copies.
pub const MIRROR_WAIT: f64 = 0.67;

// The arm.

/// Waiting accesses count for less than fresh ones, since they have been passed over before:
/// by an elevator, by a drive, by a drive whose slots are all full, and in a batch that runs out.
pub const ELEVATOR_CHOICE: f64 = 0.56;
pub const DRIVE_CHOICE: f64 = 0.67;
pub const FULL_DRIVE_CHOICE: f64 = 0.56;
pub const BATCH_CHOICE: f64 = 0.32;
/// How cached writes, which lose to reads, add to a drive's choice.
pub const WRITE_PILE: f64 = 0.59;
/// The cached writes for each access of that choice.
pub const CACHED_PER_CHOICE: f64 = 1.2;
/// The spread of seeks that share a destination, relative to independent ones.
pub const SHARED_TARGET: f64 = 0.87;
/// The power of a disk's idleness that gives the chance of the arm staying between read and write.
pub const STAY_POWER: f64 = 4.9;
/// The power of the number of arms that gives the chance of all of them staying.
pub const ALL_STAY_POWER: f64 = 0.68;
/// The share of commands that do miss their turn, of those that seem to.
pub const MISSED_TURN: f64 = 0.7;
/// How fast a queue at the drive hides its overheads, and the idle time of a round.
pub const OVERLAP: f64 = 4.8;

// The bus.

/// The tenures that an access waits for on a full bus, behind a polite and an eager adapter.
pub const POLITE_WAITS: f64 = 0.83;
pub const EAGER_WAITS: f64 = 0.4;
/// The share of the bus model's idle time that a round keeps when queues are uneven.
pub const ROUND_IDLE: f64 = 0.6;
/// The idle time of a round of writes, in positioning times.
pub const WRITE_ROUND_IDLE: f64 = 0.23;
/// The share of an access's wait for the bus that takes up the slack between disks.
pub const EXPOSED: f64 = 0.18;
/// The share of the busy disks whose transfers go before a write's, and before a pipelined read's.
pub const WRITE_BUS_WAITS: f64 = 0.43;
pub const PIPELINE_WAITS: f64 = 0.7;
/// The share of a seek during which a write's data can arrive.
pub const SEEK_COVER: f64 = 0.7;
/// The share of the host's time for a phase's other commands that delays its last.
pub const ISSUING: f64 = 0.98;

// The bitmap and the journal.

/// The share of the other clients that one write of the bitmap serves.
pub const MARK_SHARED: f64 = 0.22;
/// The share of the way to the outer edge that a write of the bitmap costs.
pub const MARK_DETOUR: f64 = 0.41;
/// How its time grows with the logarithm of the cached writes that may go first.
pub const MARK_BEHIND_CACHE: f64 = 0.099;
/// The share of a full cache that a round takes.
pub const ROUND_SHARE: f64 = 0.77;
/// The share of the way to the outer edge that a journal's record costs.
pub const RECORD_DETOUR: f64 = 0.45;
/// The fullest disk of a round, relative to the largest of independent draws.
pub const UNLUCKY_SHARE: f64 = 0.94;
/// The accesses that complete the first and last blocks of a ragged write.
pub const RAGGED_READS: f64 = 3.0;
/// The share of the reads' time that a round has to wait out.
pub const READS_EXPOSED: f64 = 0.7;
/// The share of a round's time that is lost to reads, in arrival order and when they go first.
pub const HINDRANCE: f64 = 0.7;
pub const HINDRANCE_SORTED: f64 = 0.4;
/// How busy reads and rounds together keep a bus that limits them.
pub const MIXED_BUS_LOAD: f64 = 0.9;
/// How many of a round's accesses a read finds ahead of it, though reads go first.
pub const ACCESSES_AHEAD: f64 = 9.0;
