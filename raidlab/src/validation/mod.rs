//! Comparisons with the papers and with measured traces.

pub mod emulator;
pub mod models;
pub mod scheduler;

/// One of our figures beside a published or measured one.
#[derive(Clone, Debug, serde::Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// What is compared, with its unit.
    pub what: String,
    /// Our figure.
    pub ours: f64,
    /// The paper's or the trace's, where there is one.
    pub reference: Option<f64>,
    /// The target in words, on rows that have one.
    pub target: Option<String>,
    /// Whether the target is met.
    pub met: Option<bool>,
    /// Why the figure is off, if it lies beyond what is modelled. Such a row has no target.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub known_miss: Option<&'static str>,
}

impl Comparison {
    /// A figure that is shown, but not judged alone.
    pub(crate) fn new(what: impl Into<String>, ours: f64, reference: Option<f64>) -> Self {
        Self { what: what.into(), ours, reference, target: None, met: None, known_miss: None }
    }

    /// Judges the figure against `target`.
    pub(crate) fn judged(self, target: impl Into<String>, met: bool) -> Self {
        Self { target: Some(target.into()), met: Some(met), ..self }
    }

    /// Shows the figure as a miss whose `cause` is known.
    pub(crate) fn known_miss(self, cause: &'static str) -> Self {
        Self { known_miss: Some(cause), ..self }
    }
}

/// The comparisons with one table or trace.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Table {
    /// Its source and subject.
    pub title: String,
    /// Its rows.
    pub rows: Vec<Comparison>,
}
