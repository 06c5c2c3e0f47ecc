//! Waiting for a set of submitted commands, with deadlines, and dropping members that fail them.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, ready};
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use smallvec::SmallVec;

use super::{Failure, Member, Members};
use crate::disk::{Completion, DiskError};
use crate::options::bounded_deadline;

pub(crate) type Results<T> = SmallVec<[Result<T, DiskError>; 2]>;

/// How often per deadline the clock is looked at.
const TICKS_PER_DEADLINE: u32 = 4;

/// What giving up on a command means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// Nothing: the data can be fetched elsewhere.
    Reads,
    /// Its member must be dropped, since the write may land at any later time.
    Writes,
    /// The same, but a healthy disk may need long for it.
    Flushes,
}

struct Waiting<'m, T> {
    index: usize,
    member: &'m Arc<Member>,
    command: Completion<T>,
}

impl<'m, T> Future for Waiting<'m, T> {
    type Output = (usize, &'m Arc<Member>, Result<T, DiskError>);

    fn poll(
        mut self: std::pin::Pin<&mut Self>,
        cx: &mut std::task::Context<'_>,
    ) -> Poll<Self::Output> {
        self.command.poll_unpin(cx).map(|result| (self.index, self.member, result))
    }
}

/// Commands that have been submitted.
pub(super) struct Commands<'m, T> {
    members: &'m Members,
    effect: Effect,
    results: Results<T>,
    waiting: Vec<Waiting<'m, T>>,
}

impl<'m, T: Send + 'static> Commands<'m, T> {
    pub(crate) fn new(members: &'m Members, effect: Effect) -> Self {
        Self { members, effect, results: SmallVec::new(), waiting: Vec::new() }
    }

    pub(crate) fn push(&mut self, member: &'m Arc<Member>, command: Completion<T>) {
        let result = match command.try_now() {
            Ok(result) => {
                result.inspect_err(|error| self.members.react(member, self.effect, error))
            }
            Err(command) => {
                self.waiting.push(Waiting { index: self.results.len(), member, command });
                Err(DiskError::TimedOut)
            }
        };
        self.results.push(result);
    }

    /// The results in the order of submission. A command that was given up is `TimedOut`.
    pub(crate) async fn finish(mut self) -> Results<T> {
        if !self.waiting.is_empty() {
            Box::pin(wait(self.members, self.effect, self.waiting, &mut self.results)).await;
        }
        self.results
    }
}

async fn wait<T: Send + 'static>(
    members: &Members,
    effect: Effect,
    waiting: Vec<Waiting<'_, T>>,
    results: &mut Results<T>,
) {
    let mut waiting: FuturesUnordered<_> = waiting.into_iter().collect();
    let tick = members.deadline(effect) / TICKS_PER_DEADLINE;
    let mut waited = Duration::ZERO;
    let mut quiet = Duration::ZERO;
    while !waiting.is_empty() {
        let drain = poll_fn(|cx| {
            while let Some((index, member, result)) = ready!(waiting.poll_next_unpin(cx)) {
                results[index] = result.inspect_err(|error| members.react(member, effect, error));
                quiet = Duration::ZERO;
            }
            Poll::Ready(())
        });
        if members.runtime.timeout(tick, drain).await.is_some() {
            return;
        }
        (waited, quiet) = (waited + tick, quiet + tick);
        let hung = members.hung(effect, waited, quiet);
        let is_given_up = |one: &Waiting<'_, T>| {
            !one.member.is_working() || hung.iter().any(|member| member.number == one.member.number)
        };
        if waiting.iter().any(is_given_up) {
            let (given_up, kept): (Vec<_>, Vec<_>) = waiting.into_iter().partition(is_given_up);
            given_up.into_iter().for_each(|one| members.abandon(one, effect));
            waiting = kept.into_iter().collect();
        }
    }
}

impl Members {
    /// Drops a member whose error calls for it. This cannot wait for the answers of its peers: it
    /// may have lost its cache, and meanwhile other requests would read it and flush it.
    #[cold]
    fn react(&self, member: &Member, effect: Effect, error: &DiskError) {
        match (effect, error) {
            (Effect::Reads, DiskError::Gone(_)) => self.fail(member, Failure::Read(error.clone())),
            (Effect::Reads, _) | (Effect::Writes, DiskError::NoSpace) => {}
            (Effect::Writes, _) => self.fail(member, Failure::Write(error.clone())),
            // Even for want of space: a failed flush may have thrown the data away.
            (Effect::Flushes, _) => self.fail(member, Failure::Flush(error.clone())),
        }
    }

    fn deadline(&self, effect: Effect) -> Duration {
        bounded_deadline(match effect {
            Effect::Reads => self.options.read_deadline,
            Effect::Writes | Effect::Flushes => self.options.write_deadline,
        })
    }

    /// The members to give up on, for a caller that has had no answer for `quiet`.
    ///
    /// When too many are late to do without, the cause is likely a shared one, and giving up
    /// stops the array. So it comes much later.
    fn hung(&self, effect: Effect, waited: Duration, quiet: Duration) -> Vec<Arc<Member>> {
        let deadline = self.deadline(effect);
        // A member is not to blame while its peers are still answering the same slow request.
        if waited < deadline || quiet < deadline / 2 {
            return Vec::new();
        }
        let roster = self.roster();
        let is_late = |member: &Arc<Member>| member.meter.is_overdue(deadline);
        let longest_wait = match effect {
            Effect::Reads | Effect::Writes => self.options.longest_command_wait(),
            Effect::Flushes => self.options.longest_flush_wait(),
        };
        let is_last_resort = quiet >= longest_wait;
        // A member that was asked later may be just as stuck, so judge the rest by the short deadline.
        let is_prompt = |member: &Arc<Member>| {
            !member.meter.is_overdue(deadline.min(self.deadline(Effect::Reads)))
        };
        if !is_last_resort && !roster.survives(is_prompt) {
            return Vec::new();
        }
        roster.working().chain(&roster.spares).filter(|member| is_late(member)).cloned().collect()
    }

    fn abandon<T: Send + 'static>(
        &self,
        Waiting { member, command, .. }: Waiting<'_, T>,
        effect: Effect,
    ) {
        if member.condition.begin_late_command() && member.is_working() {
            member.meter.timeouts.fetch_add(1, Relaxed);
            tracing::warn!(member = ?member.name(), "a member missed its deadline");
            self.changed.notify(usize::MAX);
        }
        self.react(member, effect, &DiskError::TimedOut);
        let member = member.clone();
        self.runtime.spawn(async move {
            // It counts as timed out, so its late answer changes nothing.
            let _ = command.await;
            member.condition.end_late_command();
        });
    }

    /// Drops members whose abandoned reads have now missed the write deadline too.
    pub(crate) fn fail_hung(&self) {
        let deadline = self.deadline(Effect::Writes);
        for member in self.hung(Effect::Writes, deadline, deadline) {
            if member.is_stalled() {
                self.fail(&member, Failure::Read(DiskError::TimedOut));
            }
        }
    }
}
