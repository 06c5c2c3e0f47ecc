//! Keeping redundancy right across crashes, by three separate choices.
//!
//! | choice | options | where |
//! |---|---|---|
//! | intent | none; the dirty mark; the mark and md's bitmap | [`intent`] |
//! | commit | straight in place; through the redo journal | [`direct`], [`journal`] |
//! | checksums | kept or not | each member's table, and the stripes' trust |

mod bad_blocks;
mod direct;
mod flush;
mod intent;
pub(crate) mod journal;
mod losses;
mod regions;
mod seam;
mod streams;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize};

pub(crate) use direct::Start;
pub(crate) use intent::Intent;
use journal::Journal;
pub(crate) use losses::{Client, Losses};
pub(crate) use regions::Idle;
pub(crate) use seam::{Seam, Slots};
use streams::Streams;

use crate::Payload;
use crate::disk::Durability;
use crate::error::IoError;
use crate::layout::Level;
use crate::member::{Effort, Members, Roster};
use crate::metadata::{Editor, Metadata};
use crate::overlay::Change;

use crate::status::Health;
use crate::stripe::{Stripes, Update};

/// The stripes of an array, with whatever keeps them consistent.
pub(crate) struct Volume {
    pub stripes: Stripes,
    /// `None` where nothing is ever recorded: in RAID 0 and in a bare array.
    pub metadata: Option<Metadata>,
    /// That of a RAID 0, for the start of a reshape.
    pub dormant_metadata: Option<Metadata>,
    /// In a reshape, `stripes` are those of the wide layout.
    pub seam: Option<Box<Seam>>,
    pub intent: Intent,
    pub journal: Option<Journal>,
    pub losses: Arc<Losses>,
    /// Only where writes go straight in place, and reading for their parity would cost a seek.
    streams: Option<Streams>,
    /// Whether a write has gone straight in place since the last flush.
    is_unflushed: AtomicBool,
    /// Flushes that have taken that mark, and may yet put it back.
    flushes_under_way: AtomicUsize,
}

/// Why changes were not planned.
enum Unplanned {
    /// They cannot be stored. Nothing has changed, and other writes are not affected.
    Refused(IoError),
    /// No write can be stored at present.
    Stopped(IoError),
}

impl Volume {
    pub(crate) fn new(
        stripes: Stripes,
        metadata: Option<Metadata>,
        intent: Intent,
        journal: Option<Journal>,
        losses: Arc<Losses>,
    ) -> Self {
        let roster = stripes.roster();
        let (metadata, dormant_metadata) = match roster.layout.geometry().level {
            Level::Raid0 => (None, metadata),
            _ => (metadata, None),
        };
        let joins_ends = metadata.is_some()
            && roster.narrow_layout.is_none()
            && journal.is_none()
            && roster.layout.geometry().level.has_parity()
            && stripes.members.rotates();
        Self {
            streams: joins_ends.then(Streams::default),
            stripes,
            metadata,
            dormant_metadata,
            seam: None,
            intent,
            journal,
            losses,
            is_unflushed: false.into(),
            flushes_under_way: 0.into(),
        }
    }

    pub(crate) fn members(&self) -> &Members {
        &self.stripes.members
    }

    /// Its metadata, even that of a RAID 0.
    pub(crate) fn any_metadata(&self) -> Option<&Metadata> {
        self.metadata.as_ref().or(self.dormant_metadata.as_ref())
    }

    /// Locks the metadata, if there is any.
    pub(crate) async fn edit_metadata(&self) -> Option<Editor<'_>> {
        Some(self.metadata.as_ref()?.lock(self.members()).await)
    }

    #[inline]
    pub(crate) async fn write(
        &self,
        change: Change,
        durability: Durability,
        start: Start,
    ) -> Result<(), IoError> {
        match (&self.journal, &self.seam) {
            _ if change.len() == 0 => Ok(()),
            (None, None) => self.write_through(change, durability, start).await,
            (None, Some(seam)) => {
                Box::pin(self.write_across(seam, change, durability, start)).await
            }
            (Some(journal), _) => self.write_cached(journal, change, durability).await,
        }
    }

    /// Reads what is in place.
    #[inline]
    pub(crate) async fn read(&self, bytes: Range<u64>) -> Result<Payload, IoError> {
        match &self.seam {
            None => self.stripes.read(bytes).await,
            Some(seam) => Box::pin(self.read_across(seam, bytes)).await,
        }
    }

    /// What has been accepted for `bytes` but is not in place yet.
    pub(crate) fn cached(&self, bytes: &Range<u64>) -> Vec<Change> {
        self.journal.as_ref().map_or_else(Vec::new, |journal| journal.cache.within(bytes))
    }

    /// Plans locked changes, reserves their room, and records what has to be on disk before them.
    #[inline]
    async fn plan<'r>(
        &self,
        roster: &'r Roster,
        changes: &[Change],
    ) -> Result<Update<'r>, Unplanned> {
        let update =
            self.stripes_of(roster).plan(roster, changes).await.map_err(Unplanned::Stopped)?;
        // A write that half fits is held in memory. That is too little where the journal has
        // promised it, or where a missing member's data rests on its parity.
        let is_exposed =
            || roster.layout.geometry().level.has_parity() && roster.health() != Health::Healthy;
        let effort =
            || if self.journal.is_some() || is_exposed() { Effort::Allocate } else { Effort::Ask };
        self.members().reserve(&update.writes, effort).await.map_err(Unplanned::Refused)?;
        if !update.void_parity.is_empty() {
            Box::pin(self.list_as_bad(&update.void_parity)).await.map_err(|error| match error {
                IoError::Unrecoverable => Unplanned::Refused(error),
                _ => Unplanned::Stopped(error),
            })?;
        }
        Ok(update)
    }
}
