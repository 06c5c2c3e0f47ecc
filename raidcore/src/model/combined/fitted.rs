//! The weights that the derivation leaves open.
//!
//! None has a unit, and none belongs to a rig. `raidlab/examples/fit_weights.rs` fits them together
//! to simulated arrays and loads. Those of `sim validate` are drawn afresh.

/// A constant, unless it is being fitted.
#[derive(Clone, Copy)]
pub(super) struct Weight {
    value: f64,
    #[cfg(feature = "fitting")]
    index: usize,
}

impl Weight {
    #[inline]
    pub(crate) fn get(self) -> f64 {
        #[cfg(feature = "fitting")]
        if let Some(value) = TRIED.with_borrow(|values| values.get(self.index).copied()) {
            return value;
        }
        self.value
    }
}

#[cfg(feature = "fitting")]
thread_local! {
    static TRIED: std::cell::RefCell<Vec<f64>> = const { std::cell::RefCell::new(Vec::new()) };
}

/// Makes this thread predict with other values, in the order of [`WEIGHTS`].
#[cfg(feature = "fitting")]
pub fn set_weights(values: Vec<f64>) {
    TRIED.set(values);
}

macro_rules! weights {
    ($($(#[$doc:meta])* $name:ident = $value:literal;)*) => {
        #[cfg(feature = "fitting")]
        #[allow(non_camel_case_types, clippy::upper_case_acronyms)]
        enum Index { $($name),* }

        /// Each weight's name and value.
        #[cfg(feature = "fitting")]
        pub const WEIGHTS: &[(&str, f64)] = &[$((stringify!($name), $value)),*];

        $($(#[$doc])* pub(super) const $name: Weight = Weight {
            value: $value,
            #[cfg(feature = "fitting")]
            index: Index::$name as usize,
        };)*
    };
}

weights! {
    // Queues.

    /// How a request's wait grows with the logarithm of the queues that it joins, on an idle array.
    FORK_IDLE = 1.4;
    /// What a busy array adds to that, in arrival order and when sorted.
    FORK_BUSY = 1.7;
    FORK_BUSY_SORTED = 0.34;
    /// How fast a queue absorbs the slack between disks, in arrival order and when sorted.
    SLACK_ABSORBED = 0.066;
    SLACK_ABSORBED_SORTED = 0.76;
    /// How far sorting makes the queues of disks that are always used together independent.
    DRIFT = 0.14;
    /// The share of the wait that sorting adds for the unluckiest access of a request.
    UNFAIRNESS = 0.038;
    /// The power of the number of queues by which the longest wait exceeds the mean.
    LONGEST_WAIT_POWER = 0.29;
    /// The accesses that are missing from a disk's choice because its own clients have yet to ask.
    NOT_YET_ASKED = 1.1;
    /// The share of a chance wait that is left when a read may choose between two copies.
    MIRROR_WAIT = 0.67;

    // The arm.

    /// Waiting accesses count for less than fresh ones, since they have been passed over before:
    /// by an elevator, by a drive, by a drive whose slots are all full, and in a batch that runs out.
    ELEVATOR_CHOICE = 0.56;
    DRIVE_CHOICE = 0.67;
    FULL_DRIVE_CHOICE = 0.56;
    BATCH_CHOICE = 0.32;
    /// How cached writes, which lose to reads, add to a drive's choice.
    WRITE_PILE = 0.59;
    /// The cached writes for each access of that choice.
    CACHED_PER_CHOICE = 1.2;
    /// The spread of seeks that share a destination, relative to independent ones.
    SHARED_TARGET = 0.87;
    /// The power of a disk's idleness that gives the chance of the arm staying between read and write.
    STAY_POWER = 4.9;
    /// The power of the number of arms that gives the chance of all of them staying.
    ALL_STAY_POWER = 0.68;
    /// The share of commands that do miss their turn, of those that seem to.
    MISSED_TURN = 0.7;
    /// How fast a queue at the drive hides its overheads, and the idle time of a round.
    OVERLAP = 4.8;

    // The bus.

    /// The tenures that an access waits for on a full bus, behind a polite and an eager adapter.
    POLITE_WAITS = 0.83;
    EAGER_WAITS = 0.4;
    /// The share of the bus model's idle time that a round keeps when queues are uneven.
    ROUND_IDLE = 0.6;
    /// The idle time of a round of writes, in positioning times.
    WRITE_ROUND_IDLE = 0.23;
    /// The share of an access's wait for the bus that takes up the slack between disks.
    EXPOSED = 0.18;
    /// The share of the busy disks whose transfers go before a write's, and before a pipelined read's.
    WRITE_BUS_WAITS = 0.43;
    PIPELINE_WAITS = 0.7;
    /// The share of a seek during which a write's data can arrive.
    SEEK_COVER = 0.7;
    /// The share of the host's time for a phase's other commands that delays its last.
    ISSUING = 0.98;

    // The bitmap and the journal.

    /// The share of the other clients that one write of the bitmap serves.
    MARK_SHARED = 0.22;
    /// The share of the way to the outer edge that a write of the bitmap costs.
    MARK_DETOUR = 0.41;
    /// How its time grows with the logarithm of the cached writes that may go first.
    MARK_BEHIND_CACHE = 0.099;
    /// The share of a full cache that a round takes.
    ROUND_SHARE = 0.77;
    /// The share of the way to the outer edge that a journal's record costs.
    RECORD_DETOUR = 0.45;
    /// The fullest disk of a round, relative to the largest of independent draws.
    UNLUCKY_SHARE = 0.94;
    /// The accesses that complete the first and last blocks of a ragged write.
    RAGGED_READS = 3.0;
    /// The share of the reads' time that a round has to wait out.
    READS_EXPOSED = 0.7;
    /// The share of a round's time that is lost to reads, in arrival order and when they go first.
    HINDRANCE = 0.7;
    HINDRANCE_SORTED = 0.4;
    /// How busy reads and rounds together keep a bus that limits them.
    MIXED_BUS_LOAD = 0.9;
    /// How many of a round's accesses a read finds ahead of it, though reads go first.
    ACCESSES_AHEAD = 9.0;
}
