//! Locks on rows of stripes.
//!
//! A request joins the queues of all its shards in one step, so every queue agrees on who came
//! first. That rules out deadlock, and makes overlapping writes take effect in arrival order.

use std::future::poll_fn;
use std::ops::Range;
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::layout::Layout;
use crate::ranges::overlap;

const SHARDS: u64 = 32;
/// Neighbouring stripes share a shard up to about this many bytes, so most requests need one.
const SHARD_RUN_BYTES: u64 = 4 << 20;
const ALL_ROWS: Range<u64> = 0..u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Shared,
    Exclusive,
}

/// The same rows of consecutive stripes.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    stripes: Range<u64>,
    rows: Range<u64>,
}

impl Span {
    pub(crate) fn whole(stripes: Range<u64>) -> Self {
        Self { stripes, rows: ALL_ROWS }
    }

    /// The rows under a range of the array.
    pub(crate) fn under(layout: &Layout, bytes: Range<u64>) -> impl Iterator<Item = Self> + use<> {
        let (chunk_bytes, stripe_bytes) = (layout.geometry().chunk_bytes, layout.stripe_bytes());
        let head_end = bytes.end.min(bytes.start.next_multiple_of(stripe_bytes));
        let tail_start = head_end.max(bytes.end / stripe_bytes * stripe_bytes);
        let parts = [bytes.start..head_end, head_end..tail_start, tail_start..bytes.end];
        parts.into_iter().filter(|part| !part.is_empty()).map(move |part| {
            let stripes = part.start / stripe_bytes..part.end.div_ceil(stripe_bytes);
            let first_row = part.start % chunk_bytes;
            let rows = first_row..first_row + (part.end - part.start);
            Self { stripes, rows: if rows.end <= chunk_bytes { rows } else { ALL_ROWS } }
        })
    }
}

struct Request {
    ticket: u64,
    mode: Mode,
    spans: SmallVec<[Span; 1]>,
    waker: Option<Waker>,
}

impl Request {
    fn conflicts_with(&self, other: &Self) -> bool {
        let meet =
            |a: &Span, b: &Span| overlap(&a.stripes, &b.stripes) && overlap(&a.rows, &b.rows);
        (self.mode == Mode::Exclusive || other.mode == Mode::Exclusive)
            && self.spans.iter().any(|a| other.spans.iter().any(|b| meet(a, b)))
    }
}

/// Holders and waiters, in arrival order.
#[derive(Default)]
struct Queue {
    requests: Vec<Request>,
    next_ticket: u64,
}

impl Queue {
    fn position(&self, ticket: u64) -> usize {
        self.requests.partition_point(|request| request.ticket < ticket)
    }

    fn is_blocked(&self, position: usize) -> bool {
        let request = &self.requests[position];
        self.requests[..position].iter().any(|earlier| earlier.conflicts_with(request))
    }
}

/// Aligned so that cores in different shards share no cache line.
#[derive(Default)]
#[repr(align(64))]
struct Shard(Mutex<Queue>);

pub(crate) struct StripeLocks {
    shards: [Shard; SHARDS as usize],
    run_shift: u32,
}

impl StripeLocks {
    pub(crate) fn new(stripe_bytes: u64) -> Self {
        Self {
            shards: Default::default(),
            run_shift: (SHARD_RUN_BYTES / stripe_bytes).max(1).ilog2(),
        }
    }

    /// Takes its place in line at the first poll, and waits for earlier conflicting requests.
    pub(crate) async fn lock(
        &self,
        mode: Mode,
        spans: impl IntoIterator<Item = Span>,
    ) -> Locked<'_> {
        let (locked, is_blocked) = self.enqueue(mode, spans);
        if is_blocked {
            for &(shard, ticket) in &locked.tickets {
                poll_fn(|cx| {
                    let mut queue = self.shards[shard].0.lock();
                    let position = queue.position(ticket);
                    let is_blocked = queue.is_blocked(position);
                    queue.requests[position].waker = is_blocked.then(|| cx.waker().clone());
                    if is_blocked { Poll::Pending } else { Poll::Ready(()) }
                })
                .await;
            }
        }
        locked
    }

    fn enqueue(&self, mode: Mode, spans: impl IntoIterator<Item = Span>) -> (Locked<'_>, bool) {
        let mut placed: SmallVec<[(usize, Span); 4]> = SmallVec::new();
        for span in spans.into_iter().filter(|span| !span.stripes.is_empty()) {
            let runs =
                span.stripes.start >> self.run_shift..=(span.stripes.end - 1) >> self.run_shift;
            placed.extend(
                runs.take(SHARDS as usize).map(|run| ((run % SHARDS) as usize, span.clone())),
            );
        }
        placed.sort_unstable_by_key(|(shard, _)| *shard);
        let mut locked = Locked { locks: self, tickets: SmallVec::new() };
        let mut is_blocked = false;
        let mut held: SmallVec<[_; 2]> = SmallVec::new();
        for group in placed.chunk_by(|a, b| a.0 == b.0) {
            let shard = group[0].0;
            let mut queue = self.shards[shard].0.lock();
            let ticket = queue.next_ticket;
            queue.next_ticket += 1;
            let spans = group.iter().map(|(_, span)| span.clone()).collect();
            queue.requests.push(Request { ticket, mode, spans, waker: None });
            is_blocked |= queue.is_blocked(queue.requests.len() - 1);
            locked.tickets.push((shard, ticket));
            held.push(queue);
        }
        (locked, is_blocked)
    }
}

/// A place in line, given up when dropped.
pub(crate) struct Locked<'a> {
    locks: &'a StripeLocks,
    tickets: SmallVec<[(usize, u64); 2]>,
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        let mut woken: SmallVec<[Waker; 2]> = SmallVec::new();
        for &(shard, ticket) in &self.tickets {
            let mut queue = self.locks.shards[shard].0.lock();
            let position = queue.position(ticket);
            let leaving = queue.requests.remove(position);
            for later in &mut queue.requests[position..] {
                if later.waker.is_some() && later.conflicts_with(&leaving) {
                    woken.extend(later.waker.take());
                }
            }
        }
        woken.into_iter().for_each(Waker::wake);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    fn rows(stripe: u64, rows: Range<u64>) -> Span {
        Span { stripes: stripe..stripe + 1, rows }
    }

    #[test]
    fn disjoint_rows_run_together_and_overlapping_ones_in_order() {
        let locks = StripeLocks::new(1 << 20);
        let first = locks.lock(Mode::Exclusive, [rows(9, 0..512)]).now_or_never();
        assert!(locks.lock(Mode::Exclusive, [rows(9, 512..1024)]).now_or_never().is_some());

        let mut wide = pin!(locks.lock(Mode::Shared, [Span::whole(0..u64::MAX)]));
        let mut late = pin!(locks.lock(Mode::Exclusive, [rows(700, 0..512)]));
        assert!(wide.as_mut().now_or_never().is_none() && late.as_mut().now_or_never().is_none());
        drop(first);
        let wide = wide.now_or_never().expect("nothing is ahead of it");
        assert!(late.as_mut().now_or_never().is_none());
        drop(wide);
        assert!(late.now_or_never().is_some());
    }
}
