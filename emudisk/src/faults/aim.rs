//! Faults that wait for their moment, and pass.

use std::ops::Range;
use std::time::Duration;

use futures_channel::oneshot;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use super::Fault;
use super::damage::{Damage, intersection};
use super::effects::Effects;

/// What a command asks for. Zeroing counts as writing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Operation {
    /// A read.
    Read,
    /// A write.
    Write,
    /// A flush.
    Flush,
}

/// When a [`Fault`] starts, which commands it strikes, and when it ends. The default starts at
/// once, strikes every command that the fault can affect, and lasts until it is cleared.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Aim {
    /// It starts with this read, write or flush from now on, counted from 1.
    pub start: Option<(Operation, u64)>,
    /// Only reads and writes that touch these bytes are counted, start it and are struck. Once a
    /// disk is dead or without power, though, all of it is.
    pub range: Option<Range<u64>>,
    /// It ends when it has struck this many commands.
    pub commands: Option<u64>,
    /// It ends this long after it has started.
    pub time: Option<Duration>,
    /// It strikes a command only with this probability.
    pub chance: Option<f64>,
}

/// A command, as far as aiming goes.
pub(super) enum Command {
    Read(Range<u64>),
    Write(Range<u64>),
    StableWrite(Range<u64>),
    Flush,
}

impl Command {
    fn operation(&self) -> Operation {
        match self {
            Self::Read(_) => Operation::Read,
            Self::Write(_) | Self::StableWrite(_) => Operation::Write,
            Self::Flush => Operation::Flush,
        }
    }

    fn range(&self) -> Option<&Range<u64>> {
        match self {
            Self::Read(range) | Self::Write(range) | Self::StableWrite(range) => Some(range),
            Self::Flush => None,
        }
    }
}

/// The aimed faults of one disk that have not ended.
pub(super) struct Schedule {
    faults: Vec<Aimed>,
    rng: ChaCha8Rng,
}

struct Aimed {
    fault: Fault,
    /// Its counts run down.
    aim: Aim,
    started_at: Option<Duration>,
    /// What is left of the range of a fault that writing heals.
    damage: Damage,
    /// Dropping a sender releases its command.
    hung: Vec<oneshot::Sender<()>>,
}

/// What the aimed faults do to one command.
#[derive(Default)]
pub(super) struct Strike {
    pub(super) effects: Effects,
    /// The command waits for each release, but not past its time.
    pub(super) holds: Vec<(oneshot::Receiver<()>, Option<Duration>)>,
    /// The power goes as this command arrives.
    pub(super) cuts_power: bool,
}

impl Schedule {
    pub(super) fn new(seed: u64) -> Self {
        // A stream of its own, so that aiming one fault leaves the draws of the others alone.
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        rng.set_stream(1);
        Self { faults: Vec::new(), rng }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.faults.is_empty()
    }

    /// Returns whether the fault has started.
    pub(super) fn add(&mut self, fault: Fault, mut aim: Aim, now: Duration) -> bool {
        let mut damage = Damage::default();
        if let Fault::Unreadable { offset, len } | Fault::Corrupt { offset, len } = fault {
            damage.add(offset, len);
            aim.range.get_or_insert(offset..offset.saturating_add(len));
        }
        let started_at = (aim.start.is_none() && aim.range.is_none()).then_some(now);
        self.faults.push(Aimed { fault, aim, started_at, damage, hung: Vec::new() });
        started_at.is_some()
    }

    pub(super) fn clear(&mut self) {
        self.faults.clear();
    }

    pub(super) fn restore_power(&mut self) {
        self.faults.retain(|aimed| aimed.fault != Fault::PowerCut || aimed.started_at.is_none());
    }

    pub(super) fn heal(&mut self, range: &Range<u64>) {
        let started = self.faults.iter_mut().filter(|aimed| aimed.started_at.is_some());
        started.for_each(|aimed| aimed.damage.heal(range));
    }

    /// Counts a command that arrives `now`.
    pub(super) fn strike(&mut self, command: &Command, now: Duration) -> Strike {
        self.faults.retain(|aimed| !aimed.has_ended(now));
        let mut strike = Strike::default();
        for aimed in &mut self.faults {
            if aimed.started_at.is_none() && aimed.is_started_by(command) {
                aimed.started_at = Some(now);
                strike.cuts_power |= aimed.fault == Fault::PowerCut;
            }
            let is_due = aimed.started_at.is_some() && aimed.aim.commands != Some(0);
            if is_due
                && aimed.affects(command)
                && aimed.aim.chance.is_none_or(|chance| self.rng.random::<f64>() < chance)
            {
                aimed.add_to(&mut strike);
            }
        }
        strike
    }
}

impl Aimed {
    fn ends_at(&self) -> Option<Duration> {
        Some(self.started_at?.saturating_add(self.aim.time?))
    }

    fn has_ended(&self, now: Duration) -> bool {
        let is_spent = self.aim.commands == Some(0) && self.hung.is_empty();
        is_spent || self.ends_at().is_some_and(|end| end <= now)
    }

    /// Whether `command` is a read or write outside the range.
    fn misses(&self, command: &Command) -> bool {
        let ranges = self.aim.range.as_ref().zip(command.range());
        ranges.is_some_and(|(aimed, touched)| intersection(aimed, touched).is_none())
    }

    fn is_started_by(&mut self, command: &Command) -> bool {
        let misses = self.misses(command);
        match &mut self.aim.start {
            Some((operation, left)) if *operation == command.operation() && !misses => {
                *left = left.saturating_sub(1);
                *left == 0
            }
            Some(_) => false,
            None => command.range().is_some() && !misses,
        }
    }

    fn affects(&self, command: &Command) -> bool {
        let is = |operation| command.operation() == operation && !self.misses(command);
        match self.fault {
            Fault::Dead | Fault::PowerCut => true,
            Fault::Failing | Fault::Slow { .. } | Fault::Hung => {
                self.aim.range.is_none() || is(Operation::Read) || is(Operation::Write)
            }
            Fault::FailReads | Fault::Unreadable { .. } | Fault::Corrupt { .. } => {
                is(Operation::Read)
            }
            Fault::FailWrites
            | Fault::NoSpace
            | Fault::LoseWrites
            | Fault::MisdirectWrites { .. } => is(Operation::Write),
            Fault::FailFlush => is(Operation::Flush),
            Fault::IgnoreFlushes => {
                matches!(command, Command::Flush | Command::StableWrite(_)) && !self.misses(command)
            }
            Fault::Clear | Fault::PowerOn => false,
        }
    }

    fn add_to(&mut self, strike: &mut Strike) {
        self.aim.commands = self.aim.commands.map(|left| left - 1);
        match self.fault {
            Fault::Hung => {
                let (sender, release) = oneshot::channel();
                self.hung.push(sender);
                strike.holds.push((release, self.ends_at()));
            }
            Fault::Unreadable { .. } => strike.effects.unreadable.extend(&self.damage),
            Fault::Corrupt { .. } => strike.effects.corrupt.extend(&self.damage),
            fault => strike.effects.add(fault),
        }
    }
}
