//! The status page: static files that poll one JSON document.

use raidcore::array::Status;
use serde::Serialize;

use super::live::View;
use super::{Monitor, Watched};
use crate::health::{Assessment, Signs};

/// A file that is built into the binary.
pub(crate) struct Asset {
    pub path: &'static str,
    pub content_type: &'static str,
    pub text: &'static str,
}

macro_rules! asset {
    ($file:literal, $kind:literal) => {
        asset!($file, $kind, concat!("/", $file))
    };
    ($file:literal, $kind:literal, $path:expr) => {
        Asset {
            path: $path,
            content_type: concat!($kind, "; charset=utf-8"),
            text: include_str!($file),
        }
    };
}

pub(crate) static ASSETS: [Asset; 9] = [
    asset!("index.html", "text/html", "/"),
    asset!("style.css", "text/css"),
    asset!("icon.svg", "image/svg+xml"),
    asset!("page.js", "text/javascript"),
    asset!("chart.js", "text/javascript"),
    asset!("condition.js", "text/javascript"),
    asset!("dom.js", "text/javascript"),
    asset!("format.js", "text/javascript"),
    asset!("performance.js", "text/javascript"),
];

#[derive(Serialize)]
struct Report<'a> {
    version: &'static str,
    arrays: Vec<ArrayReport<'a>>,
}

#[derive(Serialize)]
struct ArrayReport<'a> {
    export: &'a str,
    rig: Option<&'a str>,
    is_emulated: bool,
    connections: usize,
    status: Status,
    #[serde(flatten)]
    signs: Signs,
    #[serde(flatten)]
    assessment: Assessment,
    #[serde(flatten)]
    view: &'a View,
}

pub(crate) fn status_json(monitor: &Monitor) -> anyhow::Result<String> {
    let arrays: Vec<_> = monitor.arrays().into_iter().map(|one| (one.view(), one)).collect();
    let arrays = arrays.iter().map(|(view, watched)| report(monitor, watched, view)).collect();
    Ok(serde_json::to_string(&Report { version: env!("CARGO_PKG_VERSION"), arrays })?)
}

fn report<'a>(monitor: &Monitor, watched: &'a Watched, view: &'a View) -> ArrayReport<'a> {
    let (status, signs, assessment) = monitor.assess(watched);
    ArrayReport {
        export: &watched.export,
        rig: watched.rig.as_ref().map(|rig| rig.name.as_str()),
        is_emulated: watched.emulator.is_some(),
        connections: watched.requests.totals().connections_open,
        status,
        signs,
        assessment,
        view,
    }
}
