//! The disks that a scan looks at, and their maps.

use std::collections::HashSet;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::config::{MapFile, RescueMaps};
use crate::images::RescueMap;
use crate::names::{self, Identity};
use crate::nbd::client::is_uri;
use crate::text::{name_of, path_of, quote, quote_path};

const MOST_FILES: usize = 10_000;
/// No md member is smaller.
const SMALLEST_FILE_BYTES: u64 = 64 << 10;
const MAP_EXTENSIONS: [&str; 4] = ["map", "mapfile", "log", "logfile"];

pub(crate) struct Place {
    pub name: String,
    /// Whether the user named it, and not just its directory.
    pub is_named: bool,
}

pub(crate) struct Places {
    pub disks: Vec<Place>,
    pub maps: RescueMaps,
    /// The directories that could not be listed, and why.
    pub unlisted: Vec<(String, String)>,
}

impl Places {
    pub(crate) fn gather(paths: &[String], mapfiles: &[MapFile]) -> anyhow::Result<Self> {
        let maps = RescueMaps::load(mapfiles)?;
        let mut places = Self { disks: Vec::new(), maps, unlisted: Vec::new() };
        for name in names::without_empty_roles(paths) {
            if path_of(&name).is_dir() {
                places.walk(&path_of(&name)).with_context(|| format!("cannot search {name}"))?;
            } else {
                places.disks.push(Place { name, is_named: true });
            }
        }
        let mut seen = HashSet::new();
        places.disks.retain(|place| seen.insert(Identity::of(&place.name)));
        let names: Vec<_> = places.disks.iter().map(|place| place.name.clone()).collect();
        mapfiles.iter().try_for_each(|mapfile| mapfile.check(&names))?;
        names.iter().for_each(|name| places.find_map(name));
        let maps: HashSet<_> = names.iter().filter_map(|it| Some(places.maps.of(it)?.0)).collect();
        places.disks.retain(|place| !maps.contains(path_of(&place.name).as_path()));
        Ok(places)
    }

    /// Links to directories are not followed, so the walk ends.
    fn walk(&mut self, top: &Path) -> anyhow::Result<()> {
        let (mut directories, mut seen) = (vec![top.to_owned()], 0);
        while let Some(directory) = directories.pop() {
            let list = |found: std::fs::ReadDir| {
                found.take(MOST_FILES + 1).map(|entry| Ok(entry?.path())).collect()
            };
            let mut paths: Vec<PathBuf> = match directory.read_dir().and_then(list) {
                Ok(paths) => paths,
                Err(error) => {
                    self.unlisted.push((name_of(directory), format!("cannot be listed: {error}")));
                    continue;
                }
            };
            seen += paths.len();
            ensure!(seen <= MOST_FILES, "it has over {MOST_FILES} files; name a smaller directory");
            paths.sort();
            for path in paths {
                let Ok(found) = path.metadata() else { continue };
                let is_image = found.is_file() && found.len() >= SMALLEST_FILE_BYTES;
                if found.is_dir() && !path.is_symlink() {
                    directories.push(path);
                } else if is_image || found.file_type().is_block_device() {
                    self.disks.push(Place { name: name_of(path), is_named: false });
                }
            }
        }
        Ok(())
    }

    fn find_map(&mut self, name: &str) {
        if is_uri(name) || self.maps.of(name).is_some() {
            return;
        }
        let image = path_of(names::split_partition(name).0);
        let spellings = |end| [image.with_added_extension(end), image.with_extension(end)];
        let files = MAP_EXTENSIONS.into_iter().flat_map(spellings);
        let mut files = files.filter(|file| *file != image && file.is_file());
        if let Some((map, file)) = files.find_map(|it| Some((RescueMap::load(&it).ok()?, it))) {
            self.maps.insert(name, &file, map);
        }
    }

    /// The command that serves `members`, with their maps, and writes to none.
    pub(crate) fn command(&self, options: &[String], members: &[String]) -> String {
        let mut words = vec!["raidd serve --read-only".to_owned()];
        words.extend_from_slice(options);
        for member in members {
            let Some((file, _)) = self.maps.of(member) else { continue };
            let image = names::split_partition(member).0;
            let option = format!("--mapfile={}", quote(&format!("{image}={}", name_of(file))));
            if !words.contains(&option) {
                words.push(option);
            }
        }
        words.extend(members.iter().map(quote_path));
        words.join(" ")
    }
}
