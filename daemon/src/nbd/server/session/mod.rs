//! The transmission phase of one connection.
//!
//! One task owns the socket, the requests and the replies, and goes round three steps: collect
//! what the array has finished, start a batch of new requests, send the replies. No step waits for
//! another, so a client that stops reading cannot keep a request from releasing its stripes.

mod drain;
mod gathering;
mod handover;
mod inbox;
mod intake;
mod running;
mod watchdog;

use std::future::poll_fn;
use std::io;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use drain::Drain;
use gathering::Gathering;
use handover::Handover;
use intake::{Arrival, Intake, Job};
use raidcore::Payload;
use raidcore::disk::Durability;
use running::Running;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;
use tracing::{debug, warn};
use watchdog::{Patience, Watchdog};

use super::command::{self, Failure};
use super::terms::ReplyStyle;
use super::{Client, Opened, Server};
use crate::export::{Account, Charge, ConnectionObserver, Export, Outcome, RequestRecord};
use crate::nbd::protocol::request::Command;
use crate::nbd::transport::{self, SendQueue, Stream};

/// Replies go out after this many requests or this much data, so that the client has work while
/// we do the next batch.
const BATCH_REQUESTS: usize = 16;
const BATCH_BYTES: usize = 64 << 10;

/// No request is taken while this much is running, or is waiting for the client to read it.
const MAX_RUNNING: usize = 1024;
const MAX_UNSENT_REPLIES: usize = 4096;
const MAX_UNSENT_BYTES: usize = 4 << 20;

/// How long a busy connection keeps its thread before others get a turn.
const TURN: Duration = Duration::from_millis(1);

/// How long a closing connection waits for its client to close too.
const LINGER: Duration = Duration::from_millis(200);

/// Why a session ended before its time.
#[derive(Debug, thiserror::Error)]
enum Break {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it stopped sending or reading data while other clients waited for its memory")]
    Stalled,
    #[error("it did not take its replies while the server was stopping")]
    DrainTimedOut,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    /// The server is stopping: it answers what it has begun, and closes. A client that reconnects
    /// sends the rest again, whereas it would pass an ESHUTDOWN on as an I/O error.
    Draining,
    /// The client has sent DISC.
    Leaving,
}

enum Turn {
    UsedUp,
    AllAnswered,
}

type Finished = (Job, Result<Payload, Failure>);

struct Session<'a> {
    client: &'a Client,
    export: &'a Export,
    observer: Option<Box<dyn ConnectionObserver>>,
    style: ReplyStyle,
    stream: Stream,
    phase: Phase,
    drain: Drain,
    intake: Intake,
    running: Running<'a, Finished>,
    handover: Handover,
    gathering: Gathering,
    replies: SendQueue<Charge>,
    account: Account<'a>,
    watchdog: Watchdog,
    sent_bytes: u64,
    has_unflushed_changes: bool,
}

/// Serves requests until the connection ends and the array has finished with all of them.
pub(crate) async fn run(server: &Server, client: &Client, opened: Opened) {
    let Opened { stream, export, terms, registration } = opened;
    let export = &export;
    let (peer, name) = (&client.peer.name, &export.name);
    debug!(peer, export = name, "a client connected");
    let mut session = Session {
        client,
        export,
        observer: export.observer.as_ref().map(|observer| observer.connect()),
        style: terms.replies,
        stream,
        phase: Phase::Serving,
        drain: Drain::new(&server.stopping, server.limits.drain_timeout),
        intake: Intake::new(terms),
        running: Running::new(),
        handover: Handover::new(client.workers.clone()),
        gathering: Gathering::new(),
        replies: SendQueue::new(),
        account: server.budget.open_account(),
        watchdog: Watchdog::new(server.limits.stall_timeout),
        sent_bytes: 0,
        has_unflushed_changes: false,
    };
    match session.serve().await {
        Ok(()) => debug!(peer, export = name, "a client disconnected"),
        // Many clients just close.
        Err(Break::Io(error)) if error.kind() != io::ErrorKind::InvalidData => {
            debug!(peer, export = name, "a client went away: {error}");
        }
        Err(reason) => warn!(peer, export = name, "dropped a client: {reason}"),
    }
    // What is still running has its place before any later write.
    drop(registration);
    session.close().await;
}

impl Session<'_> {
    async fn serve(&mut self) -> Result<(), Break> {
        while let Turn::UsedUp = poll_fn(|cx| self.poll_serve(cx)).await? {
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    fn poll_serve(&mut self, cx: &mut Context<'_>) -> Poll<Result<Turn, Break>> {
        self.drain.update(cx);
        if self.phase == Phase::Serving && !matches!(self.drain, Drain::NotBegun { .. }) {
            self.phase = Phase::Draining;
            self.intake.stop(&mut self.account);
        }
        match self.poll_turn(cx)? {
            Poll::Ready(Turn::AllAnswered) => Poll::Ready(Ok(Turn::AllAnswered)),
            _ if matches!(self.drain, Drain::Overdue) && self.running.is_empty() => {
                Poll::Ready(Err(Break::DrainTimedOut))
            }
            Poll::Pending if self.is_hoarding(cx) => {
                self.account.note_stall();
                Poll::Ready(Err(Break::Stalled))
            }
            turn => turn.map(Ok),
        }
    }

    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Turn>> {
        let mut turn_ends = None;
        loop {
            let mut has_moved = self.collect_finished(cx);
            has_moved |= self.start_batch(cx)?;
            let sent_before = self.sent_bytes;
            let is_all_sent = self.poll_send(cx)?.is_ready();
            if self.phase != Phase::Serving && is_all_sent && self.running.is_empty() && !has_moved
            {
                return Poll::Ready(Ok(Turn::AllAnswered));
            }
            if !has_moved && self.sent_bytes == sent_before {
                if is_all_sent && self.running.is_empty() && !self.intake.awaits_payload() {
                    self.rest();
                }
                return Poll::Pending;
            }
            let now = Instant::now();
            if now > *turn_ends.get_or_insert(now + TURN) {
                return Poll::Ready(Ok(Turn::UsedUp));
            }
        }
    }

    /// Every request has been answered, and no other has begun to arrive.
    fn rest(&mut self) {
        self.handover.has_client_waited = true;
        if self.client.thread.is_private() {
            self.gathering.pause(transport::socket(&self.stream));
        }
    }

    fn collect_finished(&mut self, cx: &mut Context<'_>) -> bool {
        let before = self.running.len();
        while let Poll::Ready(Some(finished)) = self.running.poll_next(cx) {
            self.answer(finished);
        }
        self.running.len() < before
    }

    /// Returns whether there was any request.
    fn start_batch(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let (mut requests, mut bytes) = (0, 0);
        while requests < BATCH_REQUESTS && bytes < BATCH_BYTES && self.takes_requests() {
            let Poll::Ready(arrival) =
                self.intake.poll_next(cx, &mut self.stream, &mut self.account)?
            else {
                break;
            };
            requests += 1;
            match arrival {
                Arrival::Accepted(job, _) if command::is_too_slow(&job.request, self.export) => {
                    self.answer((job, Err(Failure::TOO_SLOW)));
                }
                Arrival::Accepted(job, _) if command::meets_fault(&job.request, self.export) => {
                    self.answer((job, Err(Failure::INJECTED)));
                }
                Arrival::Accepted(job, payload) => {
                    bytes += job.request.len as usize;
                    self.start(job, payload);
                }
                Arrival::Refused(job, failure) => self.answer((job, Err(failure))),
                Arrival::Disconnect => self.phase = Phase::Leaving,
            }
        }
        Ok(requests > 0)
    }

    fn takes_requests(&mut self) -> bool {
        let has_room = self.running.len() < MAX_RUNNING
            && self.replies.len() < MAX_UNSENT_REPLIES
            && self.replies.unsent_bytes() < MAX_UNSENT_BYTES;
        if !has_room {
            // A pool would otherwise set memory aside for a request that nobody picks up.
            self.account.stop_waiting();
        }
        has_room && self.phase == Phase::Serving
    }

    fn start(&mut self, mut job: Job, payload: bytes::Bytes) {
        if job.request.command == Command::Flush && self.running.is_empty() {
            self.has_unflushed_changes = false;
        }
        self.has_unflushed_changes |= job.request.command.changes_data();
        if let (Some(observer), Some(op)) = (&self.observer, command::op(job.request.command)) {
            let durability = if job.request.command.changes_data() {
                self.export.durability(command::durability(&job.request))
            } else {
                Durability::Cached
            };
            job.ticket = Some(observer.began(op, job.request.offset, job.request.len, durability));
        }
        let export = self.export;
        let finished = if self.handover.takes(&job.request, &export.array) {
            let write = self.handover.start(export, &job.request, payload);
            self.running.start(async move { (job, write.await.map_err(Failure::Array)) })
        } else {
            self.running.start(async move {
                let result = command::execute(export, &job.request, payload).await;
                (job, result.map_err(Failure::Array))
            })
        };
        if let Some(finished) = finished {
            self.answer(finished);
        }
    }

    fn answer(&mut self, (job, result): Finished) {
        self.observe(&job, &result);
        let Job { request, mut charge, .. } = job;
        let frame = command::reply(&request, result, self.style);
        if frame.data.is_empty() {
            self.account.refund(std::mem::take(&mut charge));
        }
        self.gathering.note_reply(frame.data.len());
        self.replies.push(frame, charge);
    }

    fn observe(&self, job: &Job, result: &Result<Payload, Failure>) {
        if let (Some(observer), Some(op)) = (&self.observer, command::op(job.request.command)) {
            let record = RequestRecord {
                op,
                len: job.request.len,
                elapsed: job.received_at.elapsed(),
                outcome: result
                    .as_ref()
                    .map_or_else(|failure| failure.outcome(), |_| Outcome::Done),
            };
            observer.ended(job.ticket, &record);
        }
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let before = self.replies.unsent_bytes();
        let sent =
            self.replies.poll_send(cx, &mut self.stream, |charge| self.account.refund(charge));
        self.sent_bytes += (before - self.replies.unsent_bytes()) as u64;
        sent
    }

    /// Whether the client sits on memory that others need.
    fn is_hoarding(&mut self, cx: &mut Context<'_>) -> bool {
        let awaits_client = !self.replies.is_empty() || self.intake.awaits_payload();
        let patience = |account: &Account| {
            if account.follows_a_stall() { Patience::Short } else { Patience::Full }
        };
        awaits_client
            && self.account.holds_shared_memory()
            && self.watchdog.has_stalled(
                cx,
                self.sent_bytes + self.intake.received_bytes(),
                patience(&self.account),
            )
            && self.account.keeps_others_waiting()
    }

    /// Sees started requests to their end, however the connection ended: the array needs that.
    async fn close(mut self) {
        self.intake.stop(&mut self.account);
        self.replies.abandon().for_each(|charge| self.account.refund(charge));
        poll_fn(|cx| {
            while let Some((job, result)) = ready!(self.running.poll_next(cx)) {
                self.observe(&job, &result);
                self.account.refund(job.charge);
            }
            Poll::Ready(())
        })
        .await;
        // The protocol does not ask for this, but few users expect to lose data after a disconnect.
        if self.has_unflushed_changes
            && let Err(error) = self.export.array.sync().await
        {
            warn!(export = self.export.name, "the flush after a disconnect failed: {error}");
        }
        // Closing on unread input resets a TCP connection, which can destroy replies on their way.
        let farewell = async {
            self.stream.shutdown().await?;
            if self.phase == Phase::Draining {
                tokio::io::copy(&mut self.stream, &mut tokio::io::sink()).await?;
            }
            io::Result::Ok(())
        };
        _ = timeout(LINGER, farewell).await;
    }
}
