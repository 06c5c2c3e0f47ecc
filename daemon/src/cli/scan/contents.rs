//! What a volume holds, and the next step towards its files.

use raidcore::Array;
use serde::Serialize;

use super::line;
use crate::images::{SharedDisk, partitions};

#[derive(Default, Serialize)]
pub(crate) struct Contents {
    pub holds: Option<String>,
    pub next_step: Option<String>,
}

/// The step for whatever has one of these words in its name.
const STEPS: &[(&str, &str)] = &[
    ("ext4", "add `--fuse volume`, then `mkdir files && debugfs -c -R 'rdump / files' volume`"),
    ("Btrfs", "add `--fuse volume`, then `mkdir files && btrfs restore volume files`"),
    ("XFS", "as root, add `--attach /dev/nbd0`, then `mount -o ro,norecovery /dev/nbd0 /mnt`"),
    ("LVM", "as root, add `--attach /dev/nbd0`, then `vgchange -ay`, and mount what `lvs` lists"),
    (
        "LUKS",
        "as root, add `--attach /dev/nbd0`, then `cryptsetup open --readonly /dev/nbd0 plain`, and mount /dev/mapper/plain",
    ),
    (
        "partition table",
        "as root, add `--attach /dev/nbd0`, then mount what `lsblk -f /dev/nbd0` lists",
    ),
    ("swap", "none: swap space holds no files"),
    ("file system", "as root, add `--attach /dev/nbd0`, then `mount -o ro /dev/nbd0 /mnt`"),
];
const COPY: &str = "to copy the volume out, add `--run 'nbdcopy \"$uri\" volume.img'`";

impl Contents {
    pub(crate) async fn of(volume: &SharedDisk) -> Self {
        let holds = describe(volume).await;
        // What its partitions hold comes after the colon.
        let outermost = holds.as_deref().and_then(|holds| holds.split(':').next()).unwrap_or("");
        let step = STEPS.iter().find(|(word, _)| outermost.contains(word));
        Self { holds, next_step: Some(step.map_or(COPY, |(_, step)| step).to_owned()) }
    }

    pub(crate) fn text(&self) -> String {
        let Some(next_step) = &self.next_step else { return String::new() };
        let holds = self.holds.as_deref().unwrap_or("nothing that raidd recognises");
        line("holds", holds) + &line("then", next_step)
    }
}

/// Names what `disk` holds, and what its partitions do.
pub(crate) async fn describe(disk: &SharedDisk) -> Option<String> {
    let mut parts = Vec::new();
    for partition in partitions(disk).await {
        let holds = Array::recognise(&partition.open(disk)).await.unwrap_or("nothing known");
        let size = crate::text::bytes(partition.bytes.end - partition.bytes.start);
        parts.push(format!("#{} ({size}) holds {holds}", partition.number));
    }
    if parts.is_empty() {
        return Array::recognise(disk).await.map(str::to_owned);
    }
    Some(format!("a partition table: {}", parts.join("; ")))
}
