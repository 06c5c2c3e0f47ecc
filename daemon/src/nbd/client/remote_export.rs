//! Any command, in terms of the requests that one server accepts.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, Bytes};
use futures_util::future::join_all;
use raidcore::disk::{Completion, Content, DiskError, Durability, Provision, Run};
use raidcore::{Payload, SECTOR_BYTES};
use tokio::sync::RwLock;

use super::handshake::Description;
use super::link::Link;
use crate::disks::Flushes;
use crate::nbd::protocol::Features;
use crate::nbd::protocol::reply::extent;
use crate::nbd::protocol::request::{Command, Request, flag};

/// How many parts of one long command are in flight. Each has its deadline from when it is sent.
const PARTS_IN_FLIGHT: usize = 4;

/// The most that one BLOCK_STATUS asks about.
const MAX_STATUS_BYTES: u64 = 1 << 30;

pub(crate) struct RemoteExport {
    pub link: Link,
    pub description: Description,
    /// Held alone from reading a block to writing it back changed, and shared by other writes.
    patching: RwLock<()>,
    flushes: Flushes,
}

impl RemoteExport {
    pub(crate) fn new(link: Link, description: Description) -> Self {
        Self { link, description, patching: RwLock::new(()), flushes: Flushes::default() }
    }

    pub(crate) fn can(&self, feature: Features) -> bool {
        self.description.features.has(feature)
    }

    /// Whether the server takes `range` in one request.
    pub(crate) fn takes_whole(&self, range: &Range<u64>) -> bool {
        self.widen(range) == *range && range.end - range.start <= self.description.max_request_bytes
    }

    /// The whole blocks around `range`.
    fn widen(&self, range: &Range<u64>) -> Range<u64> {
        let block = self.description.block_bytes;
        range.start - range.start % block..range.end.next_multiple_of(block)
    }

    pub(crate) fn submit(
        &self,
        command: Command,
        flags: u16,
        range: &Range<u64>,
        payload: Payload,
    ) -> Completion<Bytes> {
        let request = Request::new(command, range.start, (range.end - range.start) as u32);
        self.link.submit(Request { flags, ..request }, payload)
    }

    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Bytes, DiskError> {
        let blocks = self.widen(&range);
        let mut data = Payload::default();
        let read = |part| self.submit(Command::Read, 0, &part, Payload::default());
        self.in_parts(blocks.clone(), read, |part| data.push(part)).await?;
        Ok(data.slice(within(&blocks, &range)).into_bytes())
    }

    pub(crate) async fn write(
        &self,
        offset: u64,
        data: Payload,
        durability: Durability,
    ) -> Result<(), DiskError> {
        let range = offset..offset + data.len() as u64;
        let blocks = self.widen(&range);
        // A flush is preferred to FUA, whose ENOSPC would not say whether earlier writes are lost.
        let is_stable = durability == Durability::Stable;
        let needs_fua = is_stable && self.can(Features::FUA) && !self.can(Features::FLUSH);
        let flags = if needs_fua { flag::FUA } else { 0 };
        if blocks == range {
            let _shared = self.patching.read().await;
            self.write_blocks(offset, data, flags).await?;
        } else {
            let _alone = self.patching.write().await;
            let (before, after) = tokio::join!(
                self.read_margin(blocks.start..range.start),
                self.read_margin(range.end..blocks.end)
            );
            let whole = [before?].into_iter().chain(data).chain([after?]).collect();
            self.write_blocks(blocks.start, whole, flags).await?;
        }
        if is_stable { self.flush().await } else { Ok(()) }
    }

    async fn read_margin(&self, range: Range<u64>) -> Result<Bytes, DiskError> {
        if range.is_empty() { Ok(Bytes::new()) } else { self.read(range).await }
    }

    async fn write_blocks(&self, offset: u64, data: Payload, flags: u16) -> Result<(), DiskError> {
        let blocks = offset..offset + data.len() as u64;
        let write =
            |part| self.submit(Command::Write, flags, &part, data.slice(within(&blocks, &part)));
        self.in_parts(blocks.clone(), write, drop).await
    }

    pub(crate) async fn zero(
        &self,
        range: Range<u64>,
        provision: Provision,
    ) -> Result<(), DiskError> {
        let block = self.description.block_bytes;
        let start = range.start.next_multiple_of(block).min(range.end);
        let end = (range.end - range.end % block).max(start);
        for edge in [range.start..start, end..range.end].into_iter().filter(|edge| !edge.is_empty())
        {
            let zeros = Payload::zeros((edge.end - edge.start) as usize);
            self.write(edge.start, zeros, Durability::Cached).await?;
        }
        let flags = if provision == Provision::Keep { flag::NO_HOLE } else { 0 };
        let zero = |part: Range<u64>| {
            if self.can(Features::WRITE_ZEROES) {
                self.submit(Command::WriteZeroes, flags, &part, Payload::default())
            } else {
                self.submit(
                    Command::Write,
                    0,
                    &part,
                    Payload::zeros((part.end - part.start) as usize),
                )
            }
        };
        let _shared = self.patching.read().await;
        self.in_parts(start..end, zero, drop).await
    }

    /// A server with no FLUSH has no cache to lose.
    pub(crate) fn flush(&self) -> Completion<()> {
        if !self.can(Features::FLUSH) {
            return Completion::ready(self.link.check());
        }
        let send = || self.submit(Command::Flush, 0, &(0..0), Payload::default());
        self.flushes.submit(|| send().then(|answer| answer.map(drop)))
    }

    /// Only advice, so what does not fit one request is left out.
    pub(crate) fn prefetch(&self, range: Range<u64>) -> Completion<()> {
        if !self.can(Features::CACHE) {
            return Completion::ready(self.link.check());
        }
        let blocks = first_part(self.widen(&range), self.description.max_request_bytes);
        self.submit(Command::Cache, 0, &blocks, Payload::default()).then(|answer| answer.map(drop))
    }

    /// Only a hint: a server may answer from the store behind its cache.
    pub(crate) fn allocation(&self, range: Range<u64>) -> Completion<Run> {
        let unknown = Run { len: range.end - range.start, content: Content::Data };
        let Some(context) = self.description.allocation_context else {
            return Completion::ready(self.link.check().map(|()| unknown));
        };
        let blocks = first_part(self.widen(&range), MAX_STATUS_BYTES);
        let asked =
            self.submit(Command::BlockStatus, flag::ONE_EXTENT, &blocks, Payload::default());
        asked.then(move |answer| match answer {
            Ok(status) => Ok(first_run(status, context, &blocks, &range).unwrap_or(unknown)),
            Err(gone @ DiskError::Gone(_)) => Err(gone),
            Err(_) => Ok(unknown),
        })
    }

    /// Runs a command over `range` in parts that the server takes, and hands on their answers in
    /// order. Even after an error it waits for every part that was sent, so that none lands late.
    async fn in_parts(
        &self,
        range: Range<u64>,
        submit: impl Fn(Range<u64>) -> Completion<Bytes>,
        mut collect: impl FnMut(Bytes),
    ) -> Result<(), DiskError> {
        let step = self.description.max_request_bytes;
        let parts =
            range.clone().step_by(step as usize).map(|start| first_part(start..range.end, step));
        let mut in_flight = VecDeque::new();
        let mut parts = parts.map(submit);
        in_flight.extend(parts.by_ref().take(PARTS_IN_FLIGHT));
        while let Some(oldest) = in_flight.pop_front() {
            match oldest.await {
                Ok(answer) => collect(answer),
                Err(error) => {
                    join_all(in_flight).await;
                    return Err(error);
                }
            }
            in_flight.extend(parts.next());
        }
        Ok(())
    }
}

/// The run at the start of `range`, from the first extent of `blocks`.
fn first_run(
    mut status: Bytes,
    context: u32,
    blocks: &Range<u64>,
    range: &Range<u64>,
) -> Option<Run> {
    status.try_get_u32().ok().filter(|&id| id == context)?;
    let (len, bits) = (status.try_get_u32().ok()?, status.try_get_u32().ok()?);
    let end = (blocks.start + u64::from(len)).min(range.end);
    let len = end.saturating_sub(range.start) / SECTOR_BYTES * SECTOR_BYTES;
    // To the protocol, a hole need not read as zeros.
    let content = if bits & extent::ZERO != 0 { Content::Hole } else { Content::Data };
    (len > 0).then_some(Run { len, content })
}

fn first_part(range: Range<u64>, max_len: u64) -> Range<u64> {
    range.start..range.end.min(range.start + max_len)
}

/// Where `part` lies in a buffer that holds `whole`.
fn within(whole: &Range<u64>, part: &Range<u64>) -> Range<usize> {
    (part.start - whole.start) as usize..(part.end - whole.start) as usize
}
