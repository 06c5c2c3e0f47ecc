//! Messages on their way out, many to a system call and never copied.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use raidcore::Payload;
use smallvec::SmallVec;
use tokio::io::AsyncWrite;

/// Well under Linux's limit of 1024, and more than a socket buffer holds of whole chunks.
const SLICES_PER_CALL: usize = 128;

/// One message.
pub(crate) struct Frame {
    pub head: SmallVec<[u8; 32]>,
    pub data: Payload,
}

impl Frame {
    pub(crate) fn new(head: &[u8], data: Payload) -> Self {
        Self { head: SmallVec::from_slice(head), data }
    }

    fn len(&self) -> usize {
        self.head.len() + self.data.len()
    }

    fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&self.head[..]).chain(self.data.segments().iter().map(|piece| &piece[..]))
    }
}

/// Frames in order, each with a receipt that is handed back once the frame has gone.
pub(crate) struct SendQueue<Receipt> {
    frames: VecDeque<(Frame, Receipt)>,
    /// How much of the first frame has gone.
    front_sent_bytes: usize,
    unsent_bytes: usize,
}

impl<Receipt> SendQueue<Receipt> {
    pub(crate) fn new() -> Self {
        Self { frames: VecDeque::new(), front_sent_bytes: 0, unsent_bytes: 0 }
    }

    pub(crate) fn push(&mut self, frame: Frame, receipt: Receipt) {
        self.unsent_bytes += frame.len();
        self.frames.push_back((frame, receipt));
    }

    pub(crate) fn len(&self) -> usize {
        self.frames.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.frames.is_empty()
    }

    pub(crate) fn unsent_bytes(&self) -> usize {
        self.unsent_bytes
    }

    /// Gives up on every frame.
    pub(crate) fn abandon(&mut self) -> impl Iterator<Item = Receipt> + use<Receipt> {
        std::mem::replace(self, Self::new()).frames.into_iter().map(|(_, receipt)| receipt)
    }

    /// Sends and flushes everything, or as much as `stream` takes.
    pub(crate) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncWrite + Unpin),
        mut on_sent: impl FnMut(Receipt),
    ) -> Poll<io::Result<()>> {
        while !self.is_empty() {
            let len = ready!(self.poll_write(cx, stream))?;
            if len == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.advance(len, &mut on_sent);
        }
        Pin::new(stream).poll_flush(cx)
    }

    fn poll_write(
        &self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<usize>> {
        let mut slices = SmallVec::<[IoSlice<'_>; SLICES_PER_CALL]>::new();
        let mut skip = self.front_sent_bytes;
        for piece in self.frames.iter().flat_map(|(frame, _)| frame.pieces()) {
            if skip < piece.len() {
                slices.push(IoSlice::new(&piece[skip..]));
            }
            skip = skip.saturating_sub(piece.len());
            if slices.len() == SLICES_PER_CALL {
                break;
            }
        }
        Pin::new(stream).poll_write_vectored(cx, &slices)
    }

    fn advance(&mut self, len: usize, on_sent: &mut impl FnMut(Receipt)) {
        self.unsent_bytes -= len;
        self.front_sent_bytes += len;
        while self.frames.front().is_some_and(|(frame, _)| frame.len() <= self.front_sent_bytes) {
            let (frame, receipt) = self.frames.pop_front().expect("it was just seen");
            self.front_sent_bytes -= frame.len();
            on_sent(receipt);
        }
    }
}
