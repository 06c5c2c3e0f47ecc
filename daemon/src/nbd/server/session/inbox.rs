//! The bytes that a client has sent, read many requests at a time.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use bytes::Bytes;
use raidcore::buffer::{Buffer, PAGE_BYTES};
use tokio::io::{AsyncRead, ReadBuf};

use crate::nbd::protocol::request::Request;
use crate::nbd::transport::Stream;

const CAPACITY_BYTES: usize = 128 << 10;

/// From this size on, copying a payload costs more than a system call of its own.
const IN_PLACE_BYTES: usize = 32 << 10;

pub(crate) struct Inbox {
    /// `bytes[start..end]` has been received and not yet taken.
    bytes: Vec<u8>,
    start: usize,
    end: usize,
    /// After a large payload another is likely, and reading ahead would mean copying its start.
    follows_large_payload: bool,
    /// When bytes last came.
    pub received_at: Instant,
    pub received_bytes: u64,
}

/// A WRITE's data while it comes in. It has memory of its own, because the array may keep it.
pub(crate) struct PartialPayload {
    buffer: Buffer,
    filled: usize,
}

impl PartialPayload {
    pub(crate) fn new(len: usize) -> Self {
        Self { buffer: Buffer::scratch(len), filled: 0 }
    }

    pub(crate) fn missing_bytes(&self) -> usize {
        self.buffer.len() - self.filled
    }

    pub(crate) fn finish(self) -> Bytes {
        // A pooled buffer is at least a page, which a few bytes should not pin.
        if self.buffer.len() < PAGE_BYTES / 2 {
            Bytes::copy_from_slice(&self.buffer)
        } else {
            self.buffer.freeze()
        }
    }
}

impl Inbox {
    pub(crate) fn new() -> Self {
        Self {
            bytes: vec![0; CAPACITY_BYTES],
            start: 0,
            end: 0,
            follows_large_payload: false,
            received_at: Instant::now(),
            received_bytes: 0,
        }
    }

    /// What has been received and not yet taken.
    pub(crate) fn unread(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    pub(crate) fn poll_header(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
    ) -> Poll<io::Result<Request>> {
        loop {
            if let Some(header) = self.unread().first_chunk() {
                let request = Request::decode(header)?;
                self.start += Request::BYTES;
                self.follows_large_payload = request.payload_bytes() >= IN_PLACE_BYTES;
                return Poll::Ready(Ok(request));
            }
            let limit = if self.follows_large_payload { Request::BYTES } else { CAPACITY_BYTES };
            ready!(self.poll_refill(cx, stream, limit))?;
        }
    }

    pub(crate) fn poll_payload(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        payload: &mut PartialPayload,
    ) -> Poll<io::Result<()>> {
        while payload.missing_bytes() > 0 {
            let room = &mut payload.buffer[payload.filled..];
            if self.start < self.end {
                let taken = self.take(room.len());
                room[..taken.len()].copy_from_slice(taken);
                payload.filled += taken.len();
            } else if self.follows_large_payload {
                let len = ready!(poll_receive(cx, stream, room))?;
                payload.filled += len;
                self.note_received(len);
            } else {
                ready!(self.poll_refill(cx, stream, CAPACITY_BYTES))?;
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Throws away `left` bytes, counting it down.
    pub(crate) fn poll_discard(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        left: &mut usize,
    ) -> Poll<io::Result<()>> {
        loop {
            *left -= self.take(*left).len();
            if *left == 0 {
                return Poll::Ready(Ok(()));
            }
            ready!(self.poll_refill(cx, stream, CAPACITY_BYTES))?;
        }
    }

    /// Receives all that is left from a client that has hung up. The kernel was holding it
    /// already, so it is no more than a socket buffer.
    pub(crate) fn poll_remainder(&mut self, cx: &mut Context<'_>, stream: &mut Stream) -> Poll<()> {
        loop {
            self.bytes.resize(self.unread().len() + self.start + CAPACITY_BYTES, 0);
            if ready!(self.poll_refill(cx, stream, CAPACITY_BYTES)).is_err() {
                return Poll::Ready(());
            }
        }
    }

    fn take(&mut self, limit: usize) -> &[u8] {
        let start = self.start;
        self.start = self.end.min(start + limit);
        &self.bytes[start..self.start]
    }

    fn poll_refill(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut Stream,
        limit: usize,
    ) -> Poll<io::Result<()>> {
        if self.start > 0 {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        let stop = self.bytes.len().min(self.end + limit);
        let len = ready!(poll_receive(cx, stream, &mut self.bytes[self.end..stop]))?;
        self.end += len;
        self.note_received(len);
        Poll::Ready(Ok(()))
    }

    fn note_received(&mut self, len: usize) {
        self.received_at = Instant::now();
        self.received_bytes += len as u64;
    }
}

/// Reads at least one byte.
fn poll_receive(
    cx: &mut Context<'_>,
    stream: &mut Stream,
    room: &mut [u8],
) -> Poll<io::Result<usize>> {
    let mut room = ReadBuf::new(room);
    ready!(Pin::new(stream).poll_read(cx, &mut room))?;
    Poll::Ready(match room.filled().len() {
        0 => Err(io::ErrorKind::UnexpectedEof.into()),
        len => Ok(len),
    })
}
