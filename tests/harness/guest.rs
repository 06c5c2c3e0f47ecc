//! Scripts under a real Linux kernel, through `scripts/linux-guest`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::{Mutex, PoisonError};

use super::{RAIDD, repository, temp_dir, tool};

/// Two guests at once would only slow each other down, towards their time limits.
static TURN: Mutex<()> = Mutex::new(());

/// One boot. It is slow, so give it many things to check.
pub(crate) struct Guest {
    command: Command,
}

impl Guest {
    pub(crate) fn new() -> Self {
        Self { command: tool(repository().join("scripts/linux-guest"), &["--timeout", "1500"]) }
    }

    /// Attaches images as `/dev/disk/by-name/NAME-0`, `NAME-1` and so on. They get written.
    pub(crate) fn disks(mut self, name: &str, images: &[impl AsRef<Path>]) -> Self {
        for (index, image) in images.iter().enumerate() {
            self.command.args(["--name", &format!("{name}-{index}"), "--disk"]).arg(image.as_ref());
        }
        self
    }

    /// Makes a folder appear, writable, as `/out`.
    pub(crate) fn out(mut self, folder: &Path) -> Self {
        self.command.arg("--out").arg(folder);
        self
    }

    pub(crate) fn memory_mib(mut self, mib: u32) -> Self {
        self.command.args(["--memory", &mib.to_string()]);
        self
    }

    /// Runs a bash script of `tests/guest`, with `raidd` on its path, and demands that none of its
    /// commands fails.
    #[track_caller]
    pub(crate) fn run(mut self, script: &str) {
        let folder = temp_dir();
        let file = folder.path().join("script");
        let prelude = "set -Eeuo pipefail; trap 'echo \"line $LINENO failed: $BASH_COMMAND\"' ERR";
        let binaries = Path::new(RAIDD).parent().unwrap().display();
        fs::write(
            &file,
            format!("{prelude}\nPATH='{binaries}':$PATH\nsource tests/guest/{script}"),
        )
        .unwrap();

        let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let command = self.command.arg(file).current_dir(repository()).stdin(Stdio::null());
        let mut guest = command.stdout(Stdio::piped()).spawn().unwrap();
        // Line by line, so that `--nocapture` shows where a guest hangs.
        for line in BufReader::new(guest.stdout.take().unwrap()).split(b'\n') {
            println!("{}", String::from_utf8_lossy(&line.unwrap()));
        }
        let status = guest.wait().unwrap();
        assert!(status.success(), "{script} failed in the guest: {status}");
    }
}
