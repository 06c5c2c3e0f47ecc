//! The settings for getting data off images. With any of them, no member is written to.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::ensure;
use serde::Deserialize;

use super::ArrayConfig;
use crate::images::RescueMap;
use crate::names::{self, Identity};
use crate::text::path_of;

/// `MEMBER=FILE`: an image, and the ddrescue map that goes with it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct MapFile {
    pub member: String,
    pub file: PathBuf,
}

impl FromStr for MapFile {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // Either side may have an `=` of its own, as a URI does.
        let mut splits = text.match_indices('=').map(|(at, _)| (&text[..at], &text[at + 1..]));
        let split = splits.clone().find(|(_, file)| path_of(file).exists());
        match split.or(splits.next_back()) {
            Some((member, file)) if !member.is_empty() && !file.is_empty() => {
                Ok(Self { member: member.to_owned(), file: path_of(file) })
            }
            _ => Err("write MEMBER=FILE, such as sdb.img=sdb.map"),
        }
    }
}

impl TryFrom<String> for MapFile {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// The maps of some images.
#[derive(Default)]
pub(crate) struct RescueMaps(Vec<(Identity, PathBuf, RescueMap)>);

impl RescueMaps {
    pub(crate) fn load(files: &[MapFile]) -> anyhow::Result<Self> {
        let mut maps = Self::default();
        for MapFile { member, file } in files {
            ensure!(maps.of(member).is_none(), "{member} has two map files; give the newer one");
            maps.insert(member, file, RescueMap::load(file)?);
        }
        Ok(maps)
    }

    pub(crate) fn insert(&mut self, member: &str, file: &Path, map: RescueMap) {
        self.0.push((image_of(member), file.to_owned(), map));
    }

    /// The map of the image that holds `member`, and its file.
    pub(crate) fn of(&self, member: &str) -> Option<(&Path, &RescueMap)> {
        let image = (!self.0.is_empty()).then(|| image_of(member))?;
        self.0.iter().find(|(it, ..)| *it == image).map(|(_, file, map)| (file.as_path(), map))
    }
}

fn image_of(member: &str) -> Identity {
    Identity::of(names::split_partition(member).0)
}

impl MapFile {
    /// Refuses a map that would go unused, since its image's gaps would be served as zeros.
    pub(crate) fn check(&self, places: &[String]) -> anyhow::Result<()> {
        let image = names::split_partition(&self.member).0;
        let directory = std::path::absolute(path_of(image))?.with_file_name(".");
        let spellings = [image_of(image), Identity::of(&crate::text::name_of(directory))];
        ensure!(
            places.iter().any(|place| spellings.contains(&image_of(place))),
            "{image} has a map file but is not among the members; write MEMBER=FILE, image first"
        );
        Ok(())
    }
}

impl ArrayConfig {
    /// Whether the members are opened only for reading.
    pub(crate) fn protects_members(&self) -> bool {
        self.read_only
            || self.overlay.is_some()
            || self.geometry.is_some()
            || !self.mapfiles.is_empty()
    }

    pub(super) fn check_rescue(&self) -> anyhow::Result<()> {
        ensure!(
            self.geometry.is_none() || self.uuid.is_none(),
            "a geometry ignores superblocks, so it cannot find members by UUID; list them in order"
        );
        ensure!(
            self.read_only || !(self.scrub_repair && self.protects_members()),
            "with an overlay, a geometry or a map file, members are only read, and not repaired"
        );
        self.mapfiles.iter().try_for_each(|mapfile| mapfile.check(&self.members))
    }
}
