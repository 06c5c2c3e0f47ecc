//! fio jobs that write checksummed blocks and can check them again later.

use std::process::Command;

use super::{Process, Run, tool};

/// A repeatable job for fio's nbd engine. Each of its threads covers its own part of the export.
#[derive(Clone, Debug)]
pub(crate) struct Fio {
    options: Vec<String>,
}

impl Fio {
    /// Two connections write all of the first `size_bytes` at random, in sizes of 512 bytes to
    /// 4 MiB, or to a quarter of `size_bytes` if that is less.
    pub(crate) fn mixed(size_bytes: u64) -> Self {
        let largest = (size_bytes / 4).min(4 << 20);
        let sizes =
            format!("--bssplit=512/20:3584/15:4k/20:20k/15:64k/10:192k/10:516k/7:{largest}/3");
        Self::new(size_bytes, 2).with(&[&sizes])
    }

    /// `connections` connections write the first `size_bytes` at random, in blocks of 4 KiB.
    pub(crate) fn new(size_bytes: u64, connections: u64) -> Self {
        let share_bytes = size_bytes / connections / 4096 * 4096;
        Self { options: Vec::new() }.with(&[
            "--rw=randwrite",
            "--iodepth=8",
            "--randseed=1",
            &format!("--numjobs={connections}"),
            &format!("--size={share_bytes}"),
            &format!("--offset_increment={share_bytes}"),
        ])
    }

    /// Adds fio options, which override earlier ones.
    pub(crate) fn with(mut self, options: &[&str]) -> Self {
        self.options.extend(options.iter().map(|&option| option.to_owned()));
        self
    }

    /// Writes, flushes, and reads everything back.
    #[track_caller]
    pub(crate) fn write(&self, uri: &str) {
        self.start(uri).wait().expect_code(0);
    }

    /// Starts [`write`](Self::write) in the background.
    #[track_caller]
    pub(crate) fn start(&self, uri: &str) -> Process {
        Process::spawn(self.command(uri).arg("--end_fsync=1"))
    }

    /// Checks what an earlier [`write`](Self::write) left. Works on a read-only export.
    #[track_caller]
    pub(crate) fn verify(&self, uri: &str) {
        self.command(uri).arg("--verify_only").succeeds();
    }

    pub(crate) fn command(&self, uri: &str) -> Command {
        let mut command = tool("fio", &["--name=verify", "--thread", "--ioengine=nbd"]);
        command.args(["--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0"]);
        command.arg(format!("--uri={uri}")).args(&self.options);
        command
    }
}
