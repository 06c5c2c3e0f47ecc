//! Which drives share a way to the host, so that the scheduler can run them together.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};

use raidcore::disk::Completion;
use raidcore::{Disk, SECTOR_BYTES};

/// A device that has a folder of one of these classes carries the data of all disks below it.
const SHARED_CLASSES: [&str; 5] = [
    // A port multiplier, or a cable with master and slave. A plain SATA port has only one disk.
    "ata_port",
    "fc_host",
    "iscsi_session",
    "sas_expander",
    // Parallel SCSI.
    "spi_host",
];
/// More layers of device-mapper than anybody stacks.
const LAYERS_MAX: usize = 16;

/// The number for [`DiskInfo::bus`](raidcore::disk::DiskInfo::bus). Two names that collide only
/// have their disks measured together.
pub(crate) fn bus_number(name: &(impl Hash + ?Sized)) -> u32 {
    let mut hasher = DefaultHasher::new();
    name.hash(&mut hasher);
    hasher.finish() as u32
}

/// Has a drive load what lies at `offset` without using the bus, by reading the sector before it.
pub(crate) fn read_ahead_from(disk: &impl Disk, offset: u64) -> Completion<()> {
    let before = offset.saturating_sub(SECTOR_BYTES);
    disk.read(before, SECTOR_BYTES as usize).then(|outcome| outcome.map(drop))
}

/// The sysfs folder of the bus behind a block device's folder. Where one leads to another, it is
/// the one nearest to the host, which carries the most.
pub(super) fn find(device: &Path) -> Option<PathBuf> {
    let layers = std::iter::successors(fs::canonicalize(device).ok(), |layer| sole_slave(layer));
    let disk = layers.take(LAYERS_MAX).last()?;
    disk.ancestors().filter(|folder| is_shared(folder)).last().map(Path::to_owned)
}

/// The device under a mapping, such as an encrypted one, if there is just one.
fn sole_slave(device: &Path) -> Option<PathBuf> {
    let mut slaves = fs::read_dir(device.join("slaves")).ok()?;
    let first = slaves.next()?.ok()?;
    slaves.next().is_none().then(|| fs::canonicalize(first.path()).ok())?
}

fn is_shared(folder: &Path) -> bool {
    // USB has no class for it: the outermost of its devices is the root hub.
    fs::read_link(folder.join("subsystem")).is_ok_and(|subsystem| subsystem.ends_with("bus/usb"))
        || SHARED_CLASSES.iter().any(|class| folder.join(class).is_dir())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    struct Tree(tempfile::TempDir);

    impl Tree {
        fn new() -> Self {
            Self(tempfile::tempdir().unwrap())
        }

        /// Makes the folders of `path`. One written `name[class]` gets that class's folder.
        fn add(&self, path: &str) -> PathBuf {
            let mut folder = self.0.path().canonicalize().unwrap();
            for step in path.split('/') {
                let (name, class) =
                    step.trim_end_matches(']').split_once('[').unwrap_or((step, ""));
                folder.push(name);
                fs::create_dir_all(&folder).unwrap();
                match class {
                    "usb" => symlink("../../bus/usb", folder.join("subsystem")).unwrap(),
                    _ => fs::create_dir_all(folder.join(class)).unwrap(),
                }
            }
            folder
        }

        fn map(&self, name: &str, slaves: &[&Path]) -> PathBuf {
            let folder = self.add(&format!("virtual/block/{name}[slaves]"));
            for slave in slaves {
                symlink(slave, folder.join("slaves").join(slave.file_name().unwrap())).unwrap();
            }
            folder
        }
    }

    #[test]
    fn each_transport_has_its_shared_part() {
        for (above, bus, below) in [
            ("pci", "host2[spi_host]", "target2:0:3/2:0:3:0"),
            ("pci", "ata1[ata_port]", "host0/target0:2:0/0:2:0:0"),
            ("pci", "host4[fc_host]", "rport-4:0-1/target4:0:0/4:0:0:0"),
            ("platform/host5", "session1[iscsi_session]", "target5:0:0/5:0:0:1"),
            ("pci", "usb2[usb]", "2-1[usb]/2-1.3[usb]/2-1.3:1.0[usb]/host6/target6:0:0/6:0:0:0"),
            (
                "pci/host0[sas_host]/port-0:0",
                "expander-0:0[sas_expander]",
                "port-0:0:9/expander-0:1[sas_expander]/port-0:1:4/end_device-0:1:4/target0:0:7/0:0:7:0",
            ),
        ] {
            let tree = Tree::new();
            let partition = tree.add(&format!("{above}/{bus}/{below}/block/sda/sda1"));
            let link = tree.add("dev/block").join("8:1");
            symlink(&partition, &link).unwrap();
            let found = find(&link).unwrap();
            assert!(
                bus.starts_with(&format!("{}[", found.file_name().unwrap().display())),
                "{bus}"
            );
            assert_eq!(find(partition.parent().unwrap()), Some(found));
        }
    }

    #[test]
    fn a_disk_with_a_link_of_its_own_or_no_folder_is_on_no_bus() {
        let tree = Tree::new();
        for path in [
            "pci/host0[sas_host]/port-0:1/end_device-0:1[sas_end_device]/target0:0:1/0:0:1:0/block/sda",
            "pci/nvme/nvme0/nvme0n1",
            "virtual/block/loop0[slaves]",
        ] {
            assert_eq!(find(&tree.add(path)), None, "{path}");
        }
        assert_eq!(find(&tree.0.path().join("absent")), None);
    }

    #[test]
    fn a_mapping_is_on_the_bus_of_its_only_disk() {
        let tree = Tree::new();
        let [a, b] = ["a", "b"].map(|name| tree.add(&format!("host0[spi_host]/block/sd{name}")));
        let encrypted = tree.map("dm-1", &[&tree.map("dm-0", &[&a])]);
        assert_eq!(find(&encrypted), Some(tree.add("host0")));
        assert_eq!(find(&tree.map("dm-2", &[&a, &b])), None);
        assert_eq!(find(&tree.map("dm-3", &[&tree.add("virtual/block/dm-3")])), None);
    }
}
