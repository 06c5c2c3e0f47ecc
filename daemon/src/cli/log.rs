//! Logs, on stderr.

use std::io::{self, IsTerminal};

use tracing::level_filters::LevelFilter;

use crate::text::stderr::Stderr;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Level {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

/// Starts logging at `level`. With none, nothing is logged.
pub(crate) fn start(level: Option<Level>) {
    let filter = level.map_or(LevelFilter::OFF, |level| match level {
        Level::Error => LevelFilter::ERROR,
        Level::Warn => LevelFilter::WARN,
        Level::Info => LevelFilter::INFO,
        Level::Debug => LevelFilter::DEBUG,
        Level::Trace => LevelFilter::TRACE,
    });
    let is_terminal = io::stderr().is_terminal();
    let logger = tracing_subscriber::fmt()
        .with_writer(|| Stderr)
        .with_max_level(filter)
        .with_target(false)
        .with_ansi(is_terminal && std::env::var_os("NO_COLOR").is_none());
    // systemd's journal stamps each line itself.
    if std::env::var_os("JOURNAL_STREAM").is_some() && !is_terminal {
        logger.without_time().init();
    } else {
        logger.init();
    }
}
