//! The clients' requests: checked once here, then passed down.
//!
//! The async functions that every read or write passes, here and below, are `#[inline]`. Across
//! crates the compiler would otherwise copy each one's whole future twice: 55 KB for a small write.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;

use super::{Access, Array, Instance, IoError};
use crate::consistency::{Start, Volume};
use crate::disk::{Content, Durability, Provision, Run};
use crate::overlay::Change;
use crate::ranges::widen;
use crate::stripe::Proof;
use crate::{ArrayOffset, Payload, SECTOR_BYTES};

/// A hint beyond this would push its own start out of any cache.
const MOST_PREFETCH_BYTES: u64 = 32 << 20;
const MOST_ALLOCATION_STEPS: usize = 256;

impl Array {
    fn checked(
        &self,
        instance: &Instance,
        offset: ArrayOffset,
        len: u64,
    ) -> Result<Range<u64>, IoError> {
        if self.shared.is_closed.load(SeqCst) {
            return Err(IoError::Closed);
        }
        instance.maintenance.note_client();
        let end = offset.0.checked_add(len).filter(|&end| end <= instance.size_bytes());
        Ok(offset.0..end.ok_or(IoError::OutOfRange)?)
    }

    fn checked_for_change(
        &self,
        instance: &Instance,
        offset: ArrayOffset,
        len: u64,
    ) -> Result<Range<u64>, IoError> {
        instance.maintenance.check_writable()?;
        self.client.note_write();
        self.checked(instance, offset, len)
    }

    /// Reads any range.
    #[inline]
    pub async fn read(&self, offset: ArrayOffset, len: usize) -> Result<Payload, IoError> {
        let instance = self.shared.entrance.enter().await;
        let bytes = self.checked(&instance, offset, len as u64)?;
        if bytes.is_empty() {
            return Ok(Payload::default());
        }
        let cached = instance.volume().cached(&bytes);
        if cached.is_empty() {
            instance.volume().read(bytes).await
        } else {
            Box::pin(read_around(instance.volume(), bytes, cached)).await
        }
    }

    /// Writes any range.
    #[inline]
    pub async fn write(
        &self,
        offset: ArrayOffset,
        data: Bytes,
        durability: Durability,
    ) -> Result<(), IoError> {
        self.write_data(offset, data, durability, Start::AtOnce).await
    }

    /// The same, but the first poll does no more than fix the write's place among overlapping
    /// ones. A server can thus keep the order of arrival and leave the work to another thread.
    #[inline]
    pub async fn write_on_next_poll(
        &self,
        offset: ArrayOffset,
        data: Bytes,
        durability: Durability,
    ) -> Result<(), IoError> {
        self.write_data(offset, data, durability, Start::OnNextPoll).await
    }

    #[inline]
    async fn write_data(
        &self,
        offset: ArrayOffset,
        data: Bytes,
        durability: Durability,
        start: Start,
    ) -> Result<(), IoError> {
        let instance = self.shared.entrance.enter().await;
        self.checked_for_change(&instance, offset, data.len() as u64)?;
        instance.volume().write(Change::data(offset.0, data), durability, start).await
    }

    /// Writes sorted, disjoint pieces that lie close together, with one access per member.
    pub(crate) async fn write_pieces(
        &self,
        pieces: Vec<(ArrayOffset, Bytes)>,
    ) -> Result<(), IoError> {
        let instance = self.shared.entrance.enter().await;
        instance.maintenance.check_writable()?;
        let mut changes = Vec::with_capacity(pieces.len());
        for (offset, data) in pieces.into_iter().filter(|(_, data)| !data.is_empty()) {
            self.checked_for_change(&instance, offset, data.len() as u64)?;
            changes.push(Change::data(offset.0, data));
        }
        if instance.volume().journal.is_none() && instance.volume().seam.is_none() {
            return instance.volume().write_gathered(changes).await;
        }
        // The committer gathers them.
        for change in changes {
            instance.volume().write(change, Durability::Cached, Start::AtOnce).await?;
        }
        Ok(())
    }

    /// Makes any range read as zeros.
    pub async fn write_zeroes(
        &self,
        offset: ArrayOffset,
        len: u64,
        provision: Provision,
    ) -> Result<(), IoError> {
        self.zero(&*self.shared.entrance.enter().await, offset, len, provision, Durability::Cached)
            .await
    }

    /// The same, but returns once the zeros are durable. Unlike a flush after them, it fails only
    /// for their own sake.
    pub async fn write_zeroes_durably(
        &self,
        offset: ArrayOffset,
        len: u64,
        provision: Provision,
    ) -> Result<(), IoError> {
        self.zero(&*self.shared.entrance.enter().await, offset, len, provision, Durability::Stable)
            .await?;
        if self.caches_writes() { Ok(()) } else { self.sync().await }
    }

    async fn zero(
        &self,
        instance: &Instance,
        offset: ArrayOffset,
        len: u64,
        provision: Provision,
        durability: Durability,
    ) -> Result<(), IoError> {
        let bytes = self.checked_for_change(instance, offset, len)?;
        // Zeros take no memory, so the cache would let any amount of work pile up behind them.
        let is_long = self.layout().whole_stripes_in(&bytes).is_some();
        let durability = match self.caches_writes() {
            true if is_long => Durability::Stable,
            true => durability,
            false => Durability::Cached,
        };
        Box::pin(instance.volume().write(
            Change::zeros(bytes, provision),
            durability,
            Start::AtOnce,
        ))
        .await
    }

    /// Gives back the space under the whole stripes of a range, where that is cheap.
    pub async fn trim(&self, offset: ArrayOffset, len: u64) -> Result<(), IoError> {
        let instance = self.shared.entrance.enter().await;
        let bytes = self.checked_for_change(&instance, offset, len)?;
        match self.layout().whole_stripes_in(&bytes) {
            Some(whole) if self.zeroes_fast() => {
                let (offset, len) = (ArrayOffset(whole.start), whole.end - whole.start);
                self.zero(&instance, offset, len, Provision::Release, Durability::Cached).await
            }
            _ => Ok(()),
        }
    }

    /// Whether zeroing whole stripes is much faster than writing them.
    pub fn zeroes_fast(&self) -> bool {
        self.instance().volume().members().roster().zeroes_fast()
    }

    /// Makes every write that has completed durable: in place, or in the commit log. If one of them could not be stored
    /// it fails, once: see [`for_client`](Self::for_client).
    pub async fn flush(&self) -> Result<(), IoError> {
        self.sync().await?;
        self.instance().volume().report_loss(&self.client)
    }

    /// The same, but a write that could not be stored is left for the next flush to tell of. For
    /// a caller whose answer no client will see.
    pub async fn sync(&self) -> Result<(), IoError> {
        let instance = self.shared.entrance.enter().await;
        self.checked(&instance, ArrayOffset(0), 0)?;
        match instance.volume().members().options.access {
            Access::ReadOnly => Ok(()),
            Access::ReadWrite => Box::pin(instance.volume().flush()).await,
        }
    }

    /// Says that a range will be read soon.
    pub async fn prefetch(&self, offset: ArrayOffset, len: u64) -> Result<(), IoError> {
        let instance = self.shared.entrance.enter().await;
        self.checked(&instance, offset, len)?;
        if instance.volume().seam.is_some() {
            return Ok(());
        }
        let bytes = widen(&(offset.0..offset.0 + len.min(MOST_PREFETCH_BYTES)), SECTOR_BYTES);
        let roster = instance.volume().members().roster();
        for piece in roster.layout.pieces(ArrayOffset(bytes.start), bytes.end - bytes.start) {
            if let Some((member, range)) = roster.reader(piece.stripe, piece.unit, &piece.rows) {
                // The read that follows will meet any error.
                drop(
                    member
                        .disk()
                        .prefetch(member.on_disk(&range).start, (range.end - range.start) as usize),
                );
            }
        }
        Ok(())
    }

    /// Consecutive runs from `offset`: at least one, covering at most `len` bytes.
    pub async fn allocation(&self, offset: ArrayOffset, len: u64) -> Result<Vec<Run>, IoError> {
        let instance = self.shared.entrance.enter().await;
        let bytes = self.checked(&instance, offset, len)?;
        // Looked at first: a write leaves the cache only once the members have it.
        let cached = instance.volume().cached(&bytes);
        let roster = instance.volume().members().roster();
        let survey = &instance.description.survey;
        let holes_mislead = roster.layout.shape().is_scattered()
            || instance.volume().seam.is_some()
            || !survey.doubts.is_empty();
        if holes_mislead && len > 0 {
            return Ok(vec![Run { len, content: Content::Data }]);
        }
        let (mut runs, mut at) = (Vec::<Run>::new(), bytes.start);
        for _ in 0..MOST_ALLOCATION_STEPS {
            let next_cached = cached.get(cached.partition_point(|change| change.range().end <= at));
            let (content, end) = match next_cached.map_or(bytes.end..bytes.end, Change::range) {
                _ if at == bytes.end => break,
                next if next.start <= at => (Content::Data, next.end),
                next => {
                    let stripes = roster.layout.stripes_touched(&(at..next.start));
                    let (content, end) =
                        instance.volume().stripes.allocation(&roster, &stripes, Proof::Cheap).await;
                    (content, next.start.min(end * roster.layout.stripe_bytes()))
                }
            };
            match runs.last_mut() {
                Some(last) if last.content == content => last.len += end - at,
                _ => runs.push(Run { len: end - at, content }),
            }
            at = end;
        }
        Ok(runs)
    }
}

/// Reads only the gaps between `cached` changes, since what lies under those may be lost.
async fn read_around(
    volume: &Volume,
    bytes: Range<u64>,
    cached: Vec<Change>,
) -> Result<Payload, IoError> {
    let starts = [bytes.start].into_iter().chain(cached.iter().map(|change| change.range().end));
    let gaps: Vec<_> =
        starts.zip(cached.iter().map(|change| change.offset).chain([bytes.end])).collect();
    let read_gap = |(start, end)| async move {
        if start < end { volume.read(start..end).await } else { Ok(Payload::default()) }
    };
    let stored = futures_util::future::join_all(gaps.into_iter().map(read_gap)).await;
    let (mut data, mut cached) = (Payload::default(), cached.into_iter());
    for gap in stored {
        data.extend(gap?);
        data.extend(cached.next().map(Change::into_payload).unwrap_or_default());
    }
    Ok(data)
}
