//! Letting requests gather while their client is behind with its replies.
//!
//! A server that is faster than its client takes each request as it comes, and so makes the client
//! wake it for every one. A client with many replies still to read loses nothing if we sleep a
//! moment instead, and we get a whole batch for one wake-up.

use std::time::Duration;

use crate::nbd::transport::Socket;

/// A backlog of small replies, so several of them. The kernel counts its buffers, not their data.
const BACKLOG_BYTES: usize = 64 << 10;
const SMALL_REPLY_BYTES: usize = 16 << 10;
const SHORTEST_PAUSE: Duration = Duration::from_micros(10);
const LONGEST_PAUSE: Duration = Duration::from_micros(200);

pub(crate) struct Gathering {
    pause: Duration,
    /// The data of the small replies since the last look at the backlog.
    replied_bytes: usize,
}

impl Gathering {
    pub(crate) fn new() -> Self {
        Self { pause: SHORTEST_PAUSE, replied_bytes: 0 }
    }

    pub(crate) fn note_reply(&mut self, data_bytes: usize) {
        self.replied_bytes =
            if data_bytes <= SMALL_REPLY_BYTES { self.replied_bytes + data_bytes } else { 0 };
    }

    /// Blocks the thread if the client is behind. For a session that has nothing left to do.
    pub(crate) fn pause(&mut self, socket: &Socket) {
        // A client that keeps up thus costs one system call in several requests.
        if self.replied_bytes < SMALL_REPLY_BYTES {
            return;
        }
        self.replied_bytes = 0;
        let Some(before) = socket.unread_bytes().filter(|&bytes| bytes >= BACKLOG_BYTES) else {
            return;
        };
        std::thread::sleep(self.pause);
        self.pause = next_pause(self.pause, before, socket.unread_bytes().unwrap_or(0));
    }
}

/// A pause should leave the client half of its backlog, to read while we do the batch.
fn next_pause(pause: Duration, before_bytes: usize, after_bytes: usize) -> Duration {
    let next = if 2 * after_bytes < before_bytes { pause * 3 / 4 } else { pause * 9 / 8 };
    next.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_settles_where_the_client_reads_half_its_backlog() {
        let settled = |bytes_per_us: usize| {
            (0..100).fold(SHORTEST_PAUSE, |pause, _| {
                let read_bytes = pause.as_micros() as usize * bytes_per_us;
                next_pause(pause, 100_000, 100_000_usize.saturating_sub(read_bytes))
            })
        };
        assert!((35..=60).contains(&settled(1000).as_micros()), "{:?}", settled(1000));
        assert_eq!((settled(0), settled(100_000)), (LONGEST_PAUSE, SHORTEST_PAUSE));
    }
}
