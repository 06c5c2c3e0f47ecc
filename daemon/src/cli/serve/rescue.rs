//! The options of `serve` for getting data off images.

use std::path::PathBuf;

use clap::builder::TypedValueParser;

use crate::cli::member_names::any_path;
use crate::config::{ArrayConfig, MapFile};
use crate::images::StatedGeometry;

#[derive(Clone, Debug, clap::Args)]
#[group(id = "rescue")]
#[command(next_help_heading = "Recovery (with any of these, no member is written to)")]
pub(crate) struct Options {
    /// Keep every write in FILE; name it again to go on, or delete it to undo them all
    #[arg(long, value_name = "FILE")]
    overlay: Option<PathBuf>,
    /// Reconstruct what this ddrescue map does not list as read; may be repeated
    #[arg(long, value_name = "MEMBER=FILE")]
    #[arg(value_parser = any_path().try_map(MapFile::try_from))]
    mapfile: Vec<MapFile>,
    /// Ignore superblocks, and take the members in role order, with `missing` for an empty role
    ///
    /// For example level=5,chunk=512K,layout=left-symmetric,offset=2M. `raidd scan --guess` finds it.
    #[arg(long)]
    geometry: Option<StatedGeometry>,
}

impl Options {
    pub(crate) fn apply(&self, array: &mut ArrayConfig) {
        array.overlay = self.overlay.clone().or(array.overlay.take());
        array.mapfiles.extend_from_slice(&self.mapfile);
        array.geometry = self.geometry.or(array.geometry);
    }
}
