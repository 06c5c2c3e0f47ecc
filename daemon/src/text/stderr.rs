//! Standard error, for a daemon that must never wait for whoever reads it.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Beyond this, lines are dropped and counted.
const MAX_QUEUED_BYTES: usize = 1 << 20;
const DRAIN_PATIENCE: Duration = Duration::from_secs(2);

/// Present once a thread does the writing.
static QUEUE: Mutex<Option<Queue>> = Mutex::new(None);
static CHANGED: Condvar = Condvar::new();

#[derive(Default)]
struct Queue {
    /// The first stays until it has been written.
    lines: VecDeque<Vec<u8>>,
    bytes: usize,
    dropped: u64,
}

impl Queue {
    fn push(&mut self, line: &[u8]) {
        if self.bytes + line.len() > MAX_QUEUED_BYTES {
            self.dropped += 1;
            return;
        }
        let mut text = match std::mem::take(&mut self.dropped) {
            0 => Vec::new(),
            count => format!("{count} log lines were dropped, as nobody read them\n").into_bytes(),
        };
        text.extend(line);
        self.bytes += text.len();
        self.lines.push_back(text);
    }
}

/// Each write is a whole line. Errors are ignored: there is nobody left to tell.
pub(crate) struct Stderr;

impl Write for Stderr {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if QUEUE.lock().as_mut().map(|queue| queue.push(line)).is_some() {
            CHANGED.notify_all();
        } else {
            let _ = io::stderr().write_all(line);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Tells the user something that is not part of the result.
pub fn note(text: impl Display) {
    let _ = Stderr.write_all(format!("{text}\n").as_bytes());
}

/// From now on a thread does the writing. Call [`drain`] before the process exits.
pub(crate) fn write_in_background() {
    if std::thread::Builder::new().name("raidd-log".into()).spawn(write_queued).is_ok() {
        QUEUE.lock().get_or_insert_default();
    }
}

/// Waits a little for what is queued.
pub(crate) fn drain() {
    CHANGED.wait_while_for(&mut QUEUE.lock(), |queue| first(queue).is_some(), DRAIN_PATIENCE);
}

fn first(queue: &Option<Queue>) -> Option<&Vec<u8>> {
    queue.as_ref()?.lines.front()
}

fn write_queued() {
    let mut queue = QUEUE.lock();
    loop {
        CHANGED.wait_while(&mut queue, |queue| first(queue).is_none());
        let line = first(&queue).cloned().unwrap_or_default();
        let _ = parking_lot::MutexGuard::unlocked(&mut queue, || io::stderr().write_all(&line));
        if let Some(queue) = &mut *queue {
            queue.lines.pop_front();
            queue.bytes -= line.len();
        }
        CHANGED.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_drops_lines_and_later_says_how_many() {
        let mut queue = Queue::default();
        (0..1027).for_each(|_| queue.push(&[b'x'; 1024]));
        assert_eq!(queue.bytes, MAX_QUEUED_BYTES);
        queue.bytes = 0;
        queue.push(b"next\n");
        let last = String::from_utf8(queue.lines.pop_back().unwrap()).unwrap();
        assert!(last.starts_with("3 log lines were dropped") && last.ends_with("\nnext\n"));
    }
}
