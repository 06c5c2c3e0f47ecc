//! Takes requests off the stream, in order, and sees each one up to the array's door.

use std::io;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::inbox::{Inbox, PartialPayload};
use crate::export::{Account, Charge};
use crate::nbd::protocol::request::{Command, Request, leads_to_disconnect};
use crate::nbd::protocol::{MAX_PAYLOAD_BYTES, Violation};
use crate::nbd::server::command::{self, Failure};
use crate::nbd::server::terms::Terms;
use crate::nbd::transport::{self, Stream};

/// A WRITE up to this long is read and refused. A longer one costs its connection.
const MAX_DISCARD_BYTES: usize = 2 * MAX_PAYLOAD_BYTES as usize;

/// For how long it is enough to have seen the client connected.
const PRESENCE_TERM: Duration = Duration::from_micros(100);

/// A request that has been received in full.
pub(crate) struct Job {
    pub request: Request,
    pub charge: Charge,
    pub received_at: Instant,
    /// The observer's name for it, once it has begun.
    pub ticket: Option<u64>,
}

pub(crate) enum Arrival {
    /// To be started at once, with this payload.
    Accepted(Job, Bytes),
    Refused(Job, Failure),
    Disconnect,
}

/// How far the next request has come.
enum Stage {
    Header,
    Memory(Request),
    Payload(Request, Charge, PartialPayload),
    Discard {
        request: Request,
        failure: Failure,
        left_bytes: usize,
    },
    /// It is complete, but changes data, so its client must still be there.
    Presence(Job, Bytes),
}

/// What is known of the client's end of the connection.
enum Presence {
    Unknown,
    SeenAt(Instant),
    HungUp,
    /// It hung up after a DISC, which asks for everything before it to be done.
    LeftInOrder,
}

pub(crate) struct Intake {
    inbox: Inbox,
    terms: Terms,
    stage: Stage,
    presence: Presence,
}

impl Intake {
    pub(crate) fn new(terms: Terms) -> Self {
        Self { inbox: Inbox::new(), terms, stage: Stage::Header, presence: Presence::Unknown }
    }

    pub(crate) fn received_bytes(&self) -> u64 {
        self.inbox.received_bytes
    }

    pub(crate) fn awaits_payload(&self) -> bool {
        matches!(self.stage, Stage::Payload(..))
    }

    /// Forgets the request that is under way. No other may be taken afterwards.
    pub(crate) fn stop(&mut self, account: &mut Account<'_>) {
        account.stop_waiting();
        match std::mem::replace(&mut self.stage, Stage::Header) {
            Stage::Payload(_, charge, _) | Stage::Presence(Job { charge, .. }, _) => {
                account.refund(charge);
            }
            Stage::Header | Stage::Memory(_) | Stage::Discard { .. } => {}
        }
    }

    /// The next request. See [`Account::poll_charge`] for when to poll again.
    pub(crate) fn poll_next(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        account: &mut Account<'_>,
    ) -> Poll<io::Result<Arrival>> {
        loop {
            // Each stage waits where it is, and only then is taken apart.
            let charge = match &mut self.stage {
                Stage::Header => {
                    let request = ready!(self.inbox.poll_header(cx, stream))?;
                    if request.command == Command::Disconnect {
                        return Poll::Ready(Ok(Arrival::Disconnect));
                    }
                    self.stage = self.screen(request)?;
                    continue;
                }
                Stage::Memory(request) => {
                    ready!(account.poll_charge(cx, command::data_bytes(request)))
                }
                Stage::Payload(_, _, payload) => {
                    ready!(self.inbox.poll_payload(cx, stream, payload))?;
                    Charge::default()
                }
                Stage::Discard { left_bytes, .. } => {
                    ready!(self.inbox.poll_discard(cx, stream, left_bytes))?;
                    Charge::default()
                }
                Stage::Presence(..) => {
                    ready!(self.poll_presence(cx, stream))?;
                    Charge::default()
                }
            };
            if let Some(arrival) = self.advance(charge) {
                return Poll::Ready(Ok(arrival));
            }
        }
    }

    fn screen(&self, request: Request) -> Result<Stage, Violation> {
        let left_bytes = request.payload_bytes();
        if left_bytes > MAX_DISCARD_BYTES {
            return Err(Violation("a write is far longer than the limit of 32 MiB"));
        }
        Ok(match command::check(&request, &self.terms) {
            Ok(()) => Stage::Memory(request),
            Err(failure) => Stage::Discard { request, failure, left_bytes },
        })
    }

    /// Leaves a stage whose wait is over. `granted` is the memory that it was given.
    fn advance(&mut self, granted: Charge) -> Option<Arrival> {
        let received_at = self.inbox.received_at;
        let job = |request, charge| Job { request, charge, received_at, ticket: None };
        self.stage = match std::mem::replace(&mut self.stage, Stage::Header) {
            Stage::Header => Stage::Header,
            Stage::Memory(request) if request.command == Command::Write => {
                Stage::Payload(request, granted, PartialPayload::new(request.payload_bytes()))
            }
            Stage::Memory(request) if request.command.changes_data() => {
                Stage::Presence(job(request, granted), Bytes::new())
            }
            Stage::Memory(request) => {
                return Some(Arrival::Accepted(job(request, granted), Bytes::new()));
            }
            Stage::Payload(request, charge, payload) => {
                Stage::Presence(job(request, charge), payload.finish())
            }
            Stage::Presence(job, payload) => return Some(Arrival::Accepted(job, payload)),
            Stage::Discard { request, failure, .. } => {
                return Some(Arrival::Refused(job(request, granted), failure));
            }
        };
        None
    }

    /// Fails if the client has abandoned the connection.
    ///
    /// Such a client may have sent this request again elsewhere, and newer data after it. The end
    /// of the stream lies behind whatever is buffered, so the kernel has to be asked for it.
    fn poll_presence(&mut self, cx: &mut Context<'_>, stream: &mut Stream) -> Poll<io::Result<()>> {
        let now = Instant::now();
        match self.presence {
            Presence::SeenAt(then) if now - then < PRESENCE_TERM => {}
            Presence::LeftInOrder => {}
            Presence::Unknown | Presence::SeenAt(_)
                if !transport::socket(stream).has_hung_up()? =>
            {
                self.presence = Presence::SeenAt(now);
            }
            _ => {
                self.presence = Presence::HungUp;
                ready!(self.inbox.poll_remainder(cx, stream));
                if !leads_to_disconnect(self.inbox.unread()) {
                    return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
                }
                self.presence = Presence::LeftInOrder;
            }
        }
        Poll::Ready(Ok(()))
    }
}
