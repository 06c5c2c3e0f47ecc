//! What is uncertain or odd about a trace that could still be read.

use std::fmt;

use serde::Serialize;

/// Something that may make a trace's results mean less than they seem to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Doubt {
    /// What it is about.
    pub kind: DoubtKind,
    /// What was found, what was done about it, and how to decide otherwise.
    pub text: String,
}

/// What a [`Doubt`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DoubtKind {
    /// The times may be in another unit.
    TimeUnit,
    /// Many requests share each time.
    CoarseTime,
    /// A request is stamped a little earlier than the one before.
    TimeBackwards,
    /// Time starts over.
    TimeRestarts,
    /// The events do not show when the requests were made.
    Events,
    /// Lines before the first request mean nothing in the format.
    Title,
    /// Requests have no length, or are commands that move no data.
    Skipped,
    /// The trace ends inside an event.
    CutShort,
    /// Requests arrive faster than they can be served.
    Overload,
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// The first doubt of each kind, and how often the kind came up.
#[derive(Default)]
pub(super) struct Doubts(Vec<(Doubt, u64)>);

impl Doubts {
    pub(crate) fn raise(&mut self, kind: DoubtKind, text: impl FnOnce() -> String) {
        match self.0.iter_mut().find(|(doubt, _)| doubt.kind == kind) {
            Some((_, count)) => *count += 1,
            None => self.0.push((Doubt { kind, text: text() }, 1)),
        }
    }

    pub(crate) fn list(&self) -> Vec<Doubt> {
        let counted = |(doubt, count): &(Doubt, u64)| match count {
            1 => doubt.clone(),
            _ => Doubt { kind: doubt.kind, text: format!("{doubt} ({} more like it)", count - 1) },
        };
        self.0.iter().map(counted).collect()
    }
}
