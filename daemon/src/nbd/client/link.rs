//! One connection to a server, with any number of requests in flight.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use raidcore::Payload;
use raidcore::disk::{Completion, DiskError};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::ClientOptions;
use super::replies::ReplyReader;
use crate::clock::{self, sleep, timeout};
use crate::nbd::protocol::reply::Errno;
use crate::nbd::protocol::request::{Command, Request};
use crate::nbd::transport::{Frame, SendQueue, Stream};

/// The handle on a connection. Dropping it disconnects, once every request is answered.
pub(crate) struct Link {
    in_flight: Arc<Mutex<InFlight>>,
    outgoing: mpsc::UnboundedSender<Frame>,
    closed: CancellationToken,
}

#[derive(Default)]
struct InFlight {
    next_cookie: u64,
    /// By cookie.
    unanswered: BTreeMap<u64, Unanswered>,
    /// Why the connection is lost. Once set, nothing is unanswered any more.
    loss: Option<DiskError>,
    /// Why a write may be missing. A server may say so only once, and no later flush may succeed.
    lost_write: Option<DiskError>,
}

struct Unanswered {
    request: Request,
    since: Duration,
    answer: oneshot::Sender<Result<Bytes, DiskError>>,
}

impl Link {
    pub(crate) fn start(name: String, stream: Stream, options: ClientOptions) -> Self {
        let in_flight = Arc::<Mutex<InFlight>>::default();
        let (outgoing, frames) = mpsc::unbounded_channel();
        let closed = CancellationToken::new();
        let driver = Driver { name, in_flight: Arc::clone(&in_flight), options };
        let closing = closed.clone().drop_guard();
        tokio::spawn(async move {
            driver.run(stream, frames).await;
            drop(closing);
        });
        Self { in_flight, outgoing, closed }
    }

    /// Sends a request. See [`Answer`](super::replies::Answer) for what it gives.
    pub(crate) fn submit(&self, mut request: Request, payload: Payload) -> Completion<Bytes> {
        let (answer, answered) = oneshot::channel();
        {
            let mut in_flight = self.in_flight.lock();
            if let Some(loss) = &in_flight.loss {
                return Completion::ready(Err(loss.clone()));
            }
            request.cookie = in_flight.next_cookie;
            in_flight.next_cookie += 1;
            let unanswered = Unanswered { request, since: clock::now(), answer };
            in_flight.unanswered.insert(request.cookie, unanswered);
        }
        // If the driver has just gone, it has failed this request with all the others.
        _ = self.outgoing.send(Frame::new(&request.encode(), payload));
        Completion::pending(async move { answered.await.unwrap_or_else(|_| Err(abandoned())) })
    }

    /// Fails if the connection is lost.
    pub(crate) fn check(&self) -> Result<(), DiskError> {
        self.in_flight.lock().loss.clone().map_or(Ok(()), Err)
    }

    pub(crate) fn closed(&self) -> impl Future<Output = ()> + Send + use<> {
        self.closed.clone().cancelled_owned()
    }
}

impl InFlight {
    fn answer(&mut self, cookie: u64, reply: Result<Bytes, Errno>) {
        let Some(Unanswered { request, answer, .. }) = self.unanswered.remove(&cookie) else {
            return;
        };
        let is_flush = request.command == Command::Flush;
        let outcome = reply.map_err(|errno| {
            let error = io::Error::from_raw_os_error(errno.0 as i32);
            // A flush is never `NoSpace`, even for ENOSPC: writes that had been accepted are lost.
            if is_flush { DiskError::Io(Arc::new(error)) } else { error.into() }
        });
        if let Err(error @ DiskError::Io(_)) = &outcome
            && (is_flush || request.command.changes_data())
        {
            self.lost_write.get_or_insert(error.clone());
        }
        _ = answer.send(match &self.lost_write {
            Some(error) if is_flush => Err(error.clone()),
            _ => outcome,
        });
    }

    /// Fails every request, now and later. Returns the commands that were unanswered.
    fn lose(&mut self, loss: DiskError) -> Vec<Command> {
        let loss = self.loss.get_or_insert(loss);
        let fail = |unanswered: Unanswered| {
            _ = unanswered.answer.send(Err(loss.clone()));
            unanswered.request.command
        };
        std::mem::take(&mut self.unanswered).into_values().map(fail).collect()
    }
}

pub(crate) fn abandoned() -> DiskError {
    DiskError::Gone(Arc::new(io::Error::other("the connection has been shut down")))
}

struct ServerIsStopping;

/// The task behind a [`Link`].
struct Driver {
    name: String,
    in_flight: Arc<Mutex<InFlight>>,
    options: ClientOptions,
}

impl Driver {
    async fn run(&self, stream: Stream, frames: mpsc::UnboundedReceiver<Frame>) {
        let (mut input, mut output) = tokio::io::split(stream);
        if self
            .exchange(&mut input, &mut output, frames)
            .await
            .into_iter()
            .any(Command::changes_data)
        {
            // A server closes its end once it has finished or dropped all that it was sent.
            let mut nowhere = tokio::io::sink();
            _ = tokio::join!(output.shutdown(), tokio::io::copy(&mut input, &mut nowhere));
        }
    }

    /// Runs until the [`Link`] is dropped or the connection fails. Returns what was not answered.
    async fn exchange(
        &self,
        input: impl AsyncRead + Unpin,
        output: &mut (impl AsyncWrite + Unpin),
        frames: mpsc::UnboundedReceiver<Frame>,
    ) -> Vec<Command> {
        let leaving = CancellationToken::new();
        let mut receiving = pin!(self.receive(input));
        let mut sending = pin!(send(output, frames, &leaving));
        tokio::select! {
            biased;
            ended = &mut receiving => match ended {
                Err(error) => self.lose(error),
                // The protocol has a server that says this wait for the client to leave.
                Ok(ServerIsStopping) => {
                    let unanswered = self.lose(io::Error::other("the server is stopping"));
                    leaving.cancel();
                    timeout(self.options.command_timeout, sending).await;
                    unanswered
                }
            },
            sent = &mut sending => match sent {
                Err(error) => self.lose(error),
                Ok(output) => {
                    // The server answers what is outstanding, and then closes.
                    let goodbye = async {
                        _ = receiving.await;
                        output.shutdown().await
                    };
                    timeout(self.options.command_timeout, goodbye).await;
                    self.in_flight.lock().lose(abandoned())
                }
            },
            error = self.first_missed_deadline() => self.lose(error),
        }
    }

    fn lose(&self, mut cause: io::Error) -> Vec<Command> {
        if cause.kind() == io::ErrorKind::UnexpectedEof {
            cause = io::Error::other("the server closed the connection");
        }
        warn!(member = self.name, "lost the connection: {cause}");
        self.in_flight.lock().lose(DiskError::Gone(Arc::new(cause)))
    }

    async fn receive(&self, input: impl AsyncRead + Unpin) -> io::Result<ServerIsStopping> {
        let mut replies = ReplyReader::new(input);
        let sent = |cookie| self.in_flight.lock().unanswered.get(&cookie).map(|it| it.request);
        loop {
            match replies.next(sent).await? {
                (_, Err(Errno::SHUTDOWN)) => return Ok(ServerIsStopping),
                (cookie, reply) => self.in_flight.lock().answer(cookie, reply),
            }
        }
    }

    async fn first_missed_deadline(&self) -> io::Error {
        let ClientOptions { command_timeout, flush_timeout, .. } = self.options;
        loop {
            // No request that is yet to be sent can be due sooner.
            let mut pause = command_timeout.min(flush_timeout);
            for Unanswered { request, since, .. } in self.in_flight.lock().unanswered.values() {
                let is_flush = request.command == Command::Flush;
                let limit = if is_flush { flush_timeout } else { command_timeout };
                let Some(left) = limit.checked_sub(clock::now().saturating_sub(*since)) else {
                    let message = format!("no answer within {}", humantime::format_duration(limit));
                    return io::Error::new(io::ErrorKind::TimedOut, message);
                };
                pause = pause.min(left);
            }
            sleep(pause).await;
        }
    }
}

/// Nothing may wait for ever on a driver that its runtime has dropped.
impl Drop for Driver {
    fn drop(&mut self) {
        self.in_flight.lock().lose(abandoned());
    }
}

/// Sends frames, as many to a system call as have gathered. Once there can be no more, or we are
/// `leaving`, it sends the request to disconnect.
async fn send<'a, W: AsyncWrite + Unpin>(
    output: &'a mut W,
    mut frames: mpsc::UnboundedReceiver<Frame>,
    leaving: &CancellationToken,
) -> io::Result<&'a mut W> {
    let mut queue = SendQueue::new();
    while let Some(Some(frame)) = leaving.run_until_cancelled(frames.recv()).await {
        queue.push(frame, ());
        while let Ok(frame) = frames.try_recv() {
            queue.push(frame, ());
        }
        poll_fn(|cx| queue.poll_send(cx, output, drop)).await?;
    }
    // A server that has closed already needs no goodbye.
    _ = output.write_all(&Request::new(Command::Disconnect, 0, 0).encode()).await;
    _ = output.flush().await;
    Ok(output)
}
