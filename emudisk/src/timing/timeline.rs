//! A record of what each disk and the bus did when.

use std::time::Duration;

use super::Nanos;

/// Something that a disk's arm, or the bus on a disk's behalf, spends time on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Activity {
    /// The arm moves, or the drive changes heads.
    Seek,
    /// The head waits for its sector.
    Rotate,
    /// The head reads or writes sectors that were asked for.
    Media,
    /// The head reads on after a read.
    ReadAhead,
    /// The drive wants the bus, and another device has it.
    WaitForBus,
    /// The bus carries a command or a status.
    Command,
    /// The bus carries data at its own rate.
    CacheTransfer,
    /// The bus carries data only as fast as the head delivers it.
    HeadTransfer,
}

/// One stretch of one activity.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Span {
    /// The disk, in order of attachment.
    pub disk: usize,
    /// What went on.
    pub activity: Activity,
    /// When it began.
    pub start: Duration,
    /// When it ended.
    pub end: Duration,
}

/// Keeps a disk's spans, once it has been switched on.
#[derive(Debug, Default)]
pub(super) struct Recorder {
    disk: usize,
    spans: Option<Vec<Span>>,
}

impl Recorder {
    pub(crate) fn on(disk: usize) -> Self {
        Self { disk, spans: Some(Vec::new()) }
    }

    pub(crate) fn is_on(&self) -> bool {
        self.spans.is_some()
    }

    pub(crate) fn note(&mut self, activity: Activity, start: Nanos, end: Nanos) {
        if let Some(spans) = &mut self.spans
            && start < end
        {
            let (start, end) = (Duration::from_nanos(start), Duration::from_nanos(end));
            spans.push(Span { disk: self.disk, activity, start, end });
        }
    }

    /// Hands over the spans and switches off.
    pub(crate) fn take(&mut self) -> Vec<Span> {
        self.spans.take().unwrap_or_default()
    }
}
