//! Members' names. A name is a path or an NBD URI, and one disk can have many.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use crate::images::PARTITION_MARK;
use crate::nbd::client::{Uri, is_uri};
use crate::text::{name_of, path_of};

/// Among members, mdadm's word for an empty role. A file of that name is `./missing`.
pub(crate) const EMPTY_ROLE: &str = "missing";

/// Those of `members` that name a disk.
pub(crate) fn without_empty_roles(members: &[String]) -> Vec<String> {
    let disks: Vec<_> = members.iter().filter(|name| *name != EMPTY_ROLE).cloned().collect();
    if disks.len() < members.len() && Path::new(EMPTY_ROLE).is_file() {
        tracing::warn!("`missing` stands for an empty role; to use the file here, write ./missing");
    }
    disks
}

/// `name` as it reads from any directory. Links stay, since `/dev/disk/by-id` is the better name.
pub fn absolute(name: &str) -> anyhow::Result<String> {
    if is_uri(name) {
        return Ok(name.to_owned());
    }
    ensure!(
        name != EMPTY_ROLE,
        "`missing` stands for an empty role, but a disk is needed here; for a file of that name, \
         write ./missing"
    );
    let path = std::path::absolute(name).with_context(|| format!("{name:?} is not a path"))?;
    Ok(name_of(path))
}

/// The disk and the partition of `disk.img#2`. A file that is really called so comes first.
pub(crate) fn split_partition(name: &str) -> (&str, Option<u32>) {
    let is_there = |name: &str| path_of(name).symlink_metadata().is_ok();
    match name.rsplit_once(PARTITION_MARK).map(|(disk, number)| (disk, number.parse())) {
        Some((disk, Ok(number))) if is_uri(disk) || !is_there(name) && is_there(disk) => {
            (disk, Some(number))
        }
        _ => (name, None),
    }
}

/// Whether two names lead to one disk, or would if it existed.
pub fn same_disk(a: &str, b: &str) -> bool {
    a == b || Identity::of(a) == Identity::of(b)
}

/// Refuses a list that names one disk twice.
pub fn ensure_distinct<'a>(names: impl IntoIterator<Item = &'a String>) -> anyhow::Result<()> {
    let mut seen: Vec<(Identity, &String)> = Vec::new();
    for name in names.into_iter().filter(|name| *name != EMPTY_ROLE) {
        let identity = Identity::of(name);
        match seen.iter().find(|(other, _)| *other == identity) {
            Some((_, first)) if *first == name => bail!("{name} is given twice; give it once"),
            Some((_, first)) => bail!("{first} and {name} are the same disk; give it once"),
            None => seen.push((identity, name)),
        }
    }
    Ok(())
}

/// What a name leads to now.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Identity {
    Remote(String),
    Device(u64),
    File { device: u64, inode: u64 },
    Partition(Box<Self>, u32),
    Absent(PathBuf),
}

impl Identity {
    pub fn of(name: &str) -> Self {
        if let (disk, Some(number)) = split_partition(name) {
            return Self::Partition(Box::new(Self::of(disk)), number);
        } else if is_uri(name) {
            let canonical = name.parse::<Uri>().map(|uri| uri.canonical());
            return Self::Remote(canonical.unwrap_or_else(|_| name.to_owned()));
        }
        match fs::metadata(path_of(name)) {
            Ok(node) if node.file_type().is_block_device() => Self::Device(node.rdev()),
            Ok(node) => Self::File { device: node.dev(), inode: node.ino() },
            Err(_) => Self::Absent(resolve_absent(&path_of(name))),
        }
    }

    pub fn is_remote(&self) -> bool {
        match self {
            Self::Partition(disk, _) => disk.is_remote(),
            _ => matches!(self, Self::Remote(_)),
        }
    }
}

/// Where a path that leads nowhere points: a deleted file, or a link to a pulled disk.
fn resolve_absent(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let Some(directory) = path.parent() else { return path };
    let target = fs::read_link(&path).map_or_else(|_| path.clone(), |link| directory.join(link));
    match (target.parent().map(fs::canonicalize), target.file_name()) {
        (Some(Ok(directory)), Some(file)) => directory.join(file),
        _ => target,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_path_matches_even_after_the_file_is_gone() {
        let directory = tempfile::tempdir().unwrap();
        let at = |name: &str| format!("{}/{name}", directory.path().display());
        fs::create_dir(at("sub")).unwrap();
        fs::write(at("a"), "").unwrap();
        std::os::unix::fs::symlink("a", at("link")).unwrap();
        for _ in ["present", "deleted"] {
            for spelling in ["./a", "sub/../a", "link", "/a"] {
                assert!(same_disk(&at("a"), &at(spelling)), "{spelling}");
            }
            assert!(!same_disk(&at("a"), &at("b")));
            let _ = fs::remove_file(at("a"));
        }
    }
}
