//! The kernel's own file systems, on a loop device over the volume's file.

use std::time::Duration;

use anyhow::ensure;

use super::shell::{self, Ran, Variables};
use crate::text::quote;

/// For steps that do not depend on what a crash has left.
const PATIENCE: Duration = Duration::from_secs(600);
/// An exit status that `mount` does not have.
const NO_LOOP_DEVICE: i32 = 99;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum FileSystemKind {
    Ext4,
    Xfs,
}

/// Its scripts find the volume in `$file`, and the mount point in `$dir`.
#[derive(Clone, Debug)]
pub(crate) struct FileSystem {
    pub kind: FileSystemKind,
    pub mount_options: Option<String>,
    /// Whether the file system's own checker judges each state too.
    pub runs_fsck: bool,
}

impl FileSystem {
    pub(crate) async fn make(&self, variables: &Variables) -> anyhow::Result<()> {
        let script = match self.kind {
            FileSystemKind::Ext4 => r#"mkfs.ext4 -q -F "$file""#,
            FileSystemKind::Xfs => r#"mkfs.xfs -q -f "$file""#,
        };
        demand(shell::run(script, variables, PATIENCE).await?, "make the file system")
    }

    /// Each mount has a loop device of its own, so no cached block outlives its state. Detaching
    /// one that is in use makes it go with the mount.
    pub(crate) async fn mount(
        &self,
        variables: &Variables,
        limit: Duration,
    ) -> anyhow::Result<Ran> {
        let (kind, own_options) = match self.kind {
            FileSystemKind::Ext4 => ("ext4", "noinit_itable"),
            // Two tests of one recording may run at once.
            FileSystemKind::Xfs => ("xfs", "nouuid"),
        };
        let options =
            quote(&format!("{own_options},{}", self.mount_options.as_deref().unwrap_or("")));
        let script = format!(
            r#"device=$(losetup --find --show "$file") || exit {NO_LOOP_DEVICE}
            exec 3<"$device" && losetup --detach "$device" && mount -t {kind} -o {options} "$device" "$dir""#
        );
        let ran = shell::run(&script, variables, limit).await?;
        ensure!(
            ran.status.and_then(|status| status.code()) != Some(NO_LOOP_DEVICE),
            "--fs needs a loop device, and got none: {}",
            ran.output.trim()
        );
        Ok(ran)
    }

    /// Demands that it mounts, and lets it write what mounting changes.
    pub(crate) async fn mount_and_sync(&self, variables: &Variables) -> anyhow::Result<()> {
        demand(self.mount(variables, PATIENCE).await?, "mount the file system")?;
        demand(shell::run(r#"sync -f "$dir""#, variables, PATIENCE).await?, "sync the file system")
    }

    /// Commits the journal and leaves the files' data in memory, as the kernel does every few
    /// seconds. Unmounting alone would write the data first, and hide a missing `fsync`.
    pub(crate) async fn commit(&self, variables: &Variables) -> anyhow::Result<()> {
        let script = r#"touch -r "$dir" "$dir" && sync "$dir""#;
        demand(shell::run(script, variables, PATIENCE).await?, "commit the journal")
    }

    /// Processes that have just been killed take a moment to let go. Others never will.
    pub(crate) async fn unmount(&self, variables: &Variables) -> anyhow::Result<()> {
        let script = r#"for pause in 0.01 0.03 0.1 0.3 1 3; do
                umount "$dir" 2>/dev/null || ! mountpoint -q "$dir" && exit
                sleep $pause
            done
            umount --lazy "$dir" && echo 'it is in use; have the command stop the servers that it starts'
            exit 1"#;
        demand(shell::run(script, variables, PATIENCE).await?, "unmount the file system")
    }

    pub(crate) async fn fsck(&self, variables: &Variables, limit: Duration) -> anyhow::Result<Ran> {
        let script = match self.kind {
            FileSystemKind::Ext4 => r#"e2fsck -f -n "$file""#,
            FileSystemKind::Xfs => r#"xfs_repair -f -n "$file""#,
        };
        shell::run(script, variables, limit).await
    }
}

fn demand(ran: Ran, step: &str) -> anyhow::Result<()> {
    ensure!(
        ran.is_success(),
        "cannot {step}: {}",
        ran.output.lines().take(4).collect::<Vec<_>>().join("\n")
    );
    Ok(())
}
