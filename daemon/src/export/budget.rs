//! The memory that requests may hold.
//!
//! A quarter of the budget is split into private reserves, one for each possible connection. Small
//! requests therefore touch nothing shared, and go ahead whatever other clients do. The rest is
//! two pools, so that huge requests cannot crowd out ordinary ones. Pools serve in arrival order,
//! and a connection may hold half of each.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use raidcore::buffer::PAGE_BYTES;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::MAX_TRANSFER_BYTES;

/// The pool of huge requests is half the budget, and must hold the largest.
pub(crate) const MIN_BUDGET_BYTES: usize = 2 * MAX_TRANSFER_BYTES as usize;

/// Requests above this are huge. Up to it, buffers come in powers of two.
const ORDINARY_BYTES: usize = 4 << 20;

pub(crate) struct Budget {
    reserve_bytes: usize,
    /// For ordinary requests, and for huge ones.
    pools: [Pool; 2],
}

struct Pool {
    free_bytes: Semaphore,
    share_bytes: usize,
    waiters: AtomicUsize,
    /// Whether a holder has been dropped for stalling since the queue was last empty.
    has_stallers: AtomicBool,
}

impl Budget {
    pub(crate) fn new(total_bytes: usize, max_connections: usize) -> Self {
        let quarter = (total_bytes / 4).min(Semaphore::MAX_PERMITS / 2);
        let pool = |bytes| Pool {
            free_bytes: Semaphore::new(bytes),
            share_bytes: bytes / 2,
            waiters: AtomicUsize::new(0),
            has_stallers: AtomicBool::new(false),
        };
        Self { reserve_bytes: quarter / max_connections, pools: [pool(quarter), pool(2 * quarter)] }
    }

    pub(crate) fn open_account(&self) -> Account<'_> {
        Account { budget: self, reserve_held_bytes: 0, pool_held_bytes: [0; 2], waiting: None }
    }
}

/// Memory granted to one request, to be given back to its [`Account`].
#[derive(Debug, Default)]
#[must_use]
pub(crate) struct Charge {
    bytes: u32,
    /// The pool it came from, unless it came from the reserve.
    pool: Option<u8>,
}

/// What one connection holds. Dropping it gives everything back.
pub(crate) struct Account<'a> {
    budget: &'a Budget,
    reserve_held_bytes: usize,
    pool_held_bytes: [usize; 2],
    waiting: Option<Waiter<'a>>,
}

/// A place in a pool's queue.
struct Waiter<'a> {
    pool: &'a Pool,
    grant: BoxFuture<'a, SemaphorePermit<'a>>,
}

impl<'a> Waiter<'a> {
    fn join(pool: &'a Pool, bytes: u32) -> Self {
        pool.waiters.fetch_add(1, Ordering::Relaxed);
        let grant =
            pool.free_bytes.acquire_many(bytes).map(|it| it.expect("pools are never closed"));
        Self { pool, grant: grant.boxed() }
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        if self.pool.waiters.fetch_sub(1, Ordering::Relaxed) == 1 {
            self.pool.has_stallers.store(false, Ordering::Relaxed);
        }
    }
}

impl Account<'_> {
    /// Takes the memory for `len` bytes of data. After `Pending`, ask for the same again or call
    /// [`stop_waiting`](Self::stop_waiting), and ask again after any [`refund`](Self::refund):
    /// those do not wake the task.
    pub(crate) fn poll_charge(&mut self, cx: &mut Context<'_>, len: usize) -> Poll<Charge> {
        let is_huge = len > ORDINARY_BYTES;
        let bytes = if is_huge { len } else { len.max(PAGE_BYTES).next_power_of_two() };
        if self.reserve_held_bytes + bytes <= self.budget.reserve_bytes {
            self.stop_waiting();
            self.reserve_held_bytes += bytes;
            return Poll::Ready(Charge { bytes: bytes as u32, pool: None });
        }
        let index = usize::from(is_huge);
        let (pool, held) = (&self.budget.pools[index], self.pool_held_bytes[index]);
        if held > 0 && held + bytes > pool.share_bytes {
            return Poll::Pending;
        }
        ready!(self.poll_take(cx, index, bytes as u32));
        self.pool_held_bytes[index] += bytes;
        Poll::Ready(Charge { bytes: bytes as u32, pool: Some(index as u8) })
    }

    fn poll_take(&mut self, cx: &mut Context<'_>, index: usize, bytes: u32) -> Poll<()> {
        let pool = &self.budget.pools[index];
        if self.waiting.is_none()
            && let Ok(permit) = pool.free_bytes.try_acquire_many(bytes)
        {
            permit.forget();
            return Poll::Ready(());
        }
        let waiter = self.waiting.get_or_insert_with(|| Waiter::join(pool, bytes));
        ready!(waiter.grant.poll_unpin(cx)).forget();
        self.stop_waiting();
        Poll::Ready(())
    }

    pub(crate) fn stop_waiting(&mut self) {
        self.waiting = None;
    }

    pub(crate) fn refund(&mut self, charge: Charge) {
        let bytes = charge.bytes as usize;
        match charge.pool.map(usize::from) {
            None => self.reserve_held_bytes -= bytes,
            Some(index) => {
                self.pool_held_bytes[index] -= bytes;
                self.budget.pools[index].free_bytes.add_permits(bytes);
            }
        }
    }

    pub(crate) fn holds_shared_memory(&self) -> bool {
        self.pool_held_bytes != [0; 2]
    }

    /// To be called when this connection is dropped for stalling.
    pub(crate) fn note_stall(&self) {
        self.pools_drawn_on().for_each(|pool| pool.has_stallers.store(true, Ordering::Relaxed));
    }

    /// Whether others are still queueing for memory that they have already waited out a stall for.
    pub(crate) fn follows_a_stall(&self) -> bool {
        self.pools_drawn_on().any(|pool| pool.has_stallers.load(Ordering::Relaxed))
    }

    fn pools_drawn_on(&self) -> impl Iterator<Item = &Pool> {
        let pools = self.budget.pools.iter().zip(self.pool_held_bytes);
        pools.filter(|(_, held)| *held > 0).map(|(pool, _)| pool)
    }

    /// Whether another connection waits for a pool that this one draws on.
    pub(crate) fn keeps_others_waiting(&self) -> bool {
        self.pools_drawn_on().any(|pool| {
            let waits_too = self.waiting.as_ref().is_some_and(|own| std::ptr::eq(own.pool, pool));
            pool.waiters.load(Ordering::Relaxed) > usize::from(waits_too)
        })
    }
}

impl Drop for Account<'_> {
    fn drop(&mut self) {
        for (pool, held) in self.budget.pools.iter().zip(self.pool_held_bytes) {
            pool.free_bytes.add_permits(held);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use super::*;

    const TOTAL_BYTES: usize = 256 << 20;
    const CONNECTIONS: usize = 256;
    const LARGEST: usize = MAX_TRANSFER_BYTES as usize;

    fn charge(account: &mut Account<'_>, len: usize) -> Poll<Charge> {
        account.poll_charge(&mut Context::from_waker(Waker::noop()), len)
    }

    fn take_all(account: &mut Account<'_>, len: usize) -> usize {
        std::iter::repeat_with(|| charge(account, len)).take_while(Poll::is_ready).count() * len
    }

    #[test]
    fn every_connection_together_gets_the_budget_and_no_more() {
        let budget = Budget::new(TOTAL_BYTES, CONNECTIONS);
        let mut accounts: Vec<_> = (0..CONNECTIONS).map(|_| budget.open_account()).collect();
        let mut total = 0;
        for account in &mut accounts {
            for len in [LARGEST, 1 << 20, 4096] {
                total += take_all(account, len);
                account.stop_waiting();
            }
        }
        assert_eq!(total, TOTAL_BYTES);
    }

    #[test]
    fn hoarders_of_huge_requests_hold_up_only_huge_requests() {
        let budget = Budget::new(TOTAL_BYTES, CONNECTIONS);
        let [mut first, mut second, mut late] = [(); 3].map(|()| budget.open_account());
        assert_eq!(take_all(&mut first, LARGEST) + take_all(&mut second, LARGEST), 128 << 20);
        assert!(charge(&mut late, ORDINARY_BYTES).is_ready());
        assert!(!first.keeps_others_waiting());

        assert!(charge(&mut late, LARGEST).is_pending());
        assert!(first.keeps_others_waiting() && !late.keeps_others_waiting());
        drop(first);
        assert!(charge(&mut late, LARGEST).is_ready());
    }
}
