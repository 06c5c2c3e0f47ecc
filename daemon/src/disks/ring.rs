//! One member's io_uring, and the thread that drives it.
//!
//! Submitting can itself block, on a full device queue or on file system metadata, so callers only
//! leave commands in an inbox. The thread submits all that have gathered there in one system call.
//! It handles the plain case: a transfer that comes back short or refused is redone by the pool.
#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use io_uring::{IoUring, opcode, squeue, types};
use parking_lot::Mutex;
use raidcore::disk::Durability;
use rustix::event::{EventfdFlags, eventfd};
use rustix::io::{Errno, ReadWriteFlags};

use super::claims::Claim;
use super::command::Command;
use super::pool::Pool;

const ENTRIES: usize = 128;
/// One entry is kept for the doorbell, which is tagged with the first number that is not a slot.
const SLOTS: usize = ENTRIES - 1;
const DOORBELL_TAG: u64 = SLOTS as u64;
const RETRY_INTERVAL: Duration = Duration::from_millis(1);

/// The submitting side. Once it is dropped, the thread finishes what it has and leaves.
pub(super) struct Ring(Arc<Inbox>);

struct Inbox {
    mail: Mutex<Mail>,
    doorbell: OwnedFd,
}

#[derive(Default)]
struct Mail {
    commands: Vec<(Command, Claim)>,
    closed: bool,
}

impl Ring {
    /// Fails where io_uring is missing, forbidden, or older than Linux 5.7.
    pub(super) fn start(fallback: Pool) -> io::Result<Self> {
        let uring = IoUring::new(ENTRIES as u32)?;
        if !uring.params().is_feature_fast_poll() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        // A sandbox may allow making a ring and forbid entering it.
        uring.submit()?;
        let doorbell = eventfd(0, EventfdFlags::CLOEXEC)?;
        let inbox = Arc::new(Inbox { mail: Mutex::default(), doorbell });
        let ring = Self(inbox.clone());
        thread::Builder::new()
            .name("raidd-uring".to_owned())
            .spawn(move || Driver::new(uring, inbox, fallback).run())?;
        Ok(ring)
    }

    /// Takes a command whose memory and range the kernel accepts as they are.
    pub(super) fn submit(&self, command: Command, claim: Claim) {
        let mut mail = self.0.mail.lock();
        mail.commands.push((command, claim));
        // Whoever left the earlier ones has rung already.
        if mail.commands.len() == 1 {
            drop(mail);
            self.ring_doorbell();
        }
    }

    fn ring_doorbell(&self) {
        // An eventfd refuses a write only when its 64-bit count would overflow.
        let _ = rustix::io::write(&self.0.doorbell, &1u64.to_ne_bytes());
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.0.mail.lock().closed = true;
        self.ring_doorbell();
    }
}

/// A command that the kernel has, with everything that its entry points to.
struct InFlight {
    command: Command,
    claim: Claim,
    /// They borrow from `command`.
    slices: Vec<IoSlice<'static>>,
}

impl InFlight {
    /// The entry points only into the heap, so it stays valid when `self` is moved.
    fn entry(&mut self) -> squeue::Entry {
        let fd = types::Fd(self.command.backing().file().as_raw_fd());
        match &mut self.command {
            Command::Read { offset, buffer, .. } => {
                let len = u32::try_from(buffer.len()).unwrap_or(u32::MAX);
                opcode::Read::new(fd, buffer.as_mut_ptr(), len).offset(*offset).build()
            }
            Command::Write { offset, data, durability, .. } => {
                self.slices.extend(data.segments().iter().map(|segment| {
                    // SAFETY: the bytes of a `Bytes` neither move nor change while it lives, and
                    // `self` keeps it for as long as anything reads the slices.
                    IoSlice::new(unsafe { &*std::ptr::from_ref::<[u8]>(segment) })
                }));
                let flags = match durability {
                    Durability::Cached => ReadWriteFlags::empty(),
                    Durability::Stable => ReadWriteFlags::DSYNC,
                };
                // On Unix, `IoSlice` is promised to have the layout of `iovec`.
                opcode::Writev::new(fd, self.slices.as_ptr().cast(), self.slices.len() as u32)
                    .offset(*offset)
                    .rw_flags(flags.bits() as _)
                    .build()
            }
            Command::Flush { .. } => {
                let fd = types::Fd(self.command.backing().file_for_flushes().as_raw_fd());
                opcode::Fsync::new(fd).flags(types::FsyncFlags::DATASYNC).build()
            }
        }
    }

    fn finish(self, result: i32, fallback: &Pool) {
        let Self { command, claim, .. } = self;
        drop(claim);
        match usize::try_from(result).map_err(|_| Errno::from_raw_os_error(-result)) {
            Ok(moved) if moved == command.transfer_bytes() => command.conclude(Ok(())),
            Ok(_) | Err(Errno::AGAIN | Errno::INTR | Errno::CANCELED | Errno::OPNOTSUPP) => {
                fallback.submit(|| command.run());
            }
            Err(errno) => command.conclude(Err(errno.into())),
        }
    }
}

struct Driver {
    uring: IoUring,
    inbox: Arc<Inbox>,
    fallback: Pool,
    backlog: VecDeque<(Command, Claim)>,
    slots: Vec<Option<InFlight>>,
    free_slots: Vec<usize>,
    /// Where the kernel puts the doorbell's count.
    doorbell_count: Box<[u8; 8]>,
    is_listening: bool,
}

impl Driver {
    fn new(uring: IoUring, inbox: Arc<Inbox>, fallback: Pool) -> Self {
        Self {
            uring,
            inbox,
            fallback,
            backlog: VecDeque::new(),
            slots: (0..SLOTS).map(|_| None).collect(),
            free_slots: (0..SLOTS).collect(),
            doorbell_count: Box::default(),
            is_listening: false,
        }
    }

    fn run(mut self) {
        loop {
            let closed = self.collect_mail();
            if !closed && !self.is_listening {
                self.listen();
            }
            self.fill_slots();
            if !self.is_listening && self.free_slots.len() == SLOTS {
                return;
            }
            match self.uring.submit_and_wait(1) {
                // The kernel is short of memory. It may hold our buffers, so we cannot give up.
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    thread::sleep(RETRY_INTERVAL);
                }
                _ => {}
            }
            self.reap();
        }
    }

    /// Returns whether the inbox is closed.
    fn collect_mail(&mut self) -> bool {
        let mut mail = self.inbox.mail.lock();
        self.backlog.extend(mail.commands.drain(..));
        mail.closed
    }

    fn listen(&mut self) {
        let fd = types::Fd(self.inbox.doorbell.as_raw_fd());
        let entry = opcode::Read::new(fd, self.doorbell_count.as_mut_ptr(), 8).build();
        self.is_listening = true;
        // SAFETY: the descriptor and the count live as long as `self`, and `run` does not return
        // while `is_listening` is set. Only this entry's completion clears it.
        unsafe { self.push(&entry.user_data(DOORBELL_TAG)) };
    }

    fn fill_slots(&mut self) {
        while let Some(&slot) = self.free_slots.last()
            && let Some((command, claim)) = self.backlog.pop_front()
        {
            self.free_slots.pop();
            let in_flight = self.slots[slot].insert(InFlight { command, claim, slices: vec![] });
            let entry = in_flight.entry().user_data(slot as u64);
            // SAFETY: the slot owns the descriptor and the memory that the entry names. Only this
            // entry's completion empties it, and `run` does not return while a slot is in use.
            unsafe { self.push(&entry) };
        }
    }

    /// # Safety
    ///
    /// What `entry` points to must stay valid until its completion has been reaped.
    unsafe fn push(&mut self, entry: &squeue::Entry) {
        // SAFETY: the caller's promise is the one that the queue asks for.
        let pushed = unsafe { self.uring.submission().push(entry) };
        pushed.expect("the queue has an entry for every slot and the doorbell");
    }

    fn reap(&mut self) {
        for completion in self.uring.completion() {
            let slot = completion.user_data() as usize;
            if completion.user_data() == DOORBELL_TAG {
                self.is_listening = false;
            } else if let Some(in_flight) = self.slots[slot].take() {
                self.free_slots.push(slot);
                in_flight.finish(completion.result(), &self.fallback);
            }
        }
    }
}
