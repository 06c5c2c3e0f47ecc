//! Dies and their channels: when a page has been sensed, carried or programmed.

use std::collections::VecDeque;
use std::ops::Range;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::space::scramble;
use crate::rig::Flash;
use crate::timing::{Nanos, from_ms, transfer_time};

/// What goes into a page.
#[derive(Clone, Copy, Debug)]
pub(super) enum Program {
    /// Sectors of the buffer, from its position `start`.
    Data { start: u64, sectors: u64 },
    /// The changes to the map, up to a position of the buffer.
    Map { covers: u64 },
    /// Live data from a block that is being collected.
    Move,
}

#[derive(Debug)]
pub(super) struct Dies {
    flash: Flash,
    pub slowdown: f64,
    dies: Vec<Die>,
    /// Those that are not programming, longest first.
    idle: VecDeque<usize>,
    channel_free_at: Vec<Nanos>,
    sensing: usize,
    bit_errors: ChaCha8Rng,
}

#[derive(Debug)]
struct Die {
    /// When it has sensed every page that it has been asked for.
    sensed_at: Nanos,
    /// The last of them, which stays in its register until it programs.
    register: Option<u64>,
    /// With the time at which it ends, unless further reads suspend it.
    program: Option<(Program, Nanos)>,
    /// What is left of its open block.
    erased_pages: u32,
}

impl Dies {
    pub(crate) fn new(flash: &Flash, disk: usize) -> Self {
        let count = flash.channels * flash.dies_per_channel;
        // A drive that has been in use has its open blocks at every stage.
        let die = |die| Die {
            sensed_at: 0,
            register: None,
            program: None,
            erased_pages: flash.pages_per_block - die * flash.pages_per_block / count,
        };
        Self {
            flash: flash.clone(),
            slowdown: 1.0,
            dies: (0..count).map(die).collect(),
            idle: (0..count as usize).collect(),
            channel_free_at: vec![0; flash.channels as usize],
            sensing: 0,
            bit_errors: ChaCha8Rng::seed_from_u64(disk as u64),
        }
    }

    /// What one of the rig's times comes to on this drive.
    pub(crate) fn slowed(&self, ms: f64) -> Nanos {
        from_ms(ms * self.slowdown)
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.sensing > 0 || self.idle.len() < self.dies.len()
    }

    /// Queues a read of `page` at its die. Returns the die, and when it senses the page.
    pub(crate) fn sense(&mut self, page: u64, now: Nanos) -> (usize, Range<Nanos>) {
        let types = &self.flash.read_levels;
        let levels = types[(scramble(page) % types.len() as u64) as usize];
        let sense = self.slowed(self.flash.read_ms(levels));
        let suspend = self.flash.suspend_ms.map(|ms| self.slowed(ms));
        let index = (page % self.dies.len() as u64) as usize;
        let die = &mut self.dies[index];
        let turn_at = die.sensed_at.max(now);
        self.sensing += 1;
        if die.register.replace(page) == Some(page) {
            return (index, turn_at..turn_at);
        }
        let mut starts_at = turn_at;
        if let Some((_, ends_at)) = &mut die.program
            && *ends_at > turn_at
        {
            match suspend {
                Some(suspend) => {
                    let is_suspended = die.sensed_at > now;
                    starts_at += if is_suspended { 0 } else { suspend };
                    *ends_at += starts_at + sense - turn_at;
                }
                None => starts_at = *ends_at,
            }
        }
        die.sensed_at = starts_at + sense;
        (index, starts_at..die.sensed_at)
    }

    /// Carries sensed sectors to the controller. Returns when it has corrected them.
    pub(crate) fn read_out(&mut self, die: usize, sectors: u64, now: Nanos) -> Nanos {
        self.sensing -= 1;
        let effort = -(1.0 - self.bit_errors.random::<f64>()).ln();
        self.carry(die, sectors, now) + self.slowed(self.flash.correction_ms * effort)
    }

    pub(crate) fn can_program(&self) -> bool {
        !self.idle.is_empty()
    }

    /// Gives a page to the die that has been idle longest. Returns it, and when it should end.
    pub(crate) fn program(&mut self, program: Program, now: Nanos) -> (usize, Nanos) {
        let index = self.idle.pop_front().expect("the caller asked `can_program`");
        let (crossings, mut work_ms) = match program {
            Program::Move => (2, self.flash.mean_read_ms() + self.flash.program_ms),
            Program::Data { .. } | Program::Map { .. } => (1, self.flash.program_ms),
        };
        if self.dies[index].erased_pages == 0 {
            self.dies[index].erased_pages = self.flash.pages_per_block;
            work_ms += self.flash.erase_ms;
        }
        let loaded_at = self.carry(index, crossings * u64::from(self.flash.page_sectors), now);
        let ends_at = loaded_at.max(self.dies[index].sensed_at) + self.slowed(work_ms);
        self.dies[index].erased_pages -= 1;
        self.dies[index].register = None;
        self.dies[index].program = Some((program, ends_at));
        (index, ends_at)
    }

    /// Takes the program off `die`, or says until when reads have put off its end.
    pub(crate) fn end_program(&mut self, die: usize, now: Nanos) -> Result<Program, Nanos> {
        let (program, ends_at) = self.dies[die].program.expect("only a program is ever due");
        if ends_at > now {
            return Err(ends_at);
        }
        self.dies[die].program = None;
        self.idle.push_back(die);
        Ok(program)
    }

    fn carry(&mut self, die: usize, sectors: u64, now: Nanos) -> Nanos {
        let time = transfer_time(sectors, self.flash.channel_mb_per_s / self.slowdown);
        let free_at = &mut self.channel_free_at[die % self.flash.channels as usize];
        *free_at = now.max(*free_at) + time;
        *free_at
    }
}
