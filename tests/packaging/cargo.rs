//! `cargo install`, from a git URL and from packaged crates.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::{Mutex, PoisonError};

use super::run_demo;
use crate::harness::*;
use crate::manual;

const LIBRARIES: [&str; 3] = ["raidcore", "emudisk", "raidlab"];
const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The builds share a target directory, and so the path of the binary that they install.
static TURN: Mutex<()> = Mutex::new(());

/// Cargo, set to the same cheap profile whether or not it sees the workspace's.
fn cargo(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.args(arguments.split(' ')).args(["--config", "profile.dev.debug=false"]);
    command.args(["--config", "profile.dev.package.'*'.opt-level=0"]);
    command.env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).join("install"));
    command.env("CARGO_INCREMENTAL", "0");
    command
}

/// Runs with no time limit, since a first build compiles every dependency.
#[track_caller]
fn build(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}\n{}", String::from_utf8_lossy(&output.stderr));
}

fn install(source: &mut Command) -> tempfile::TempDir {
    let root = temp_dir();
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    build(source.args(["--debug", "--root"]).arg(root.path()));
    root
}

/// This installs what is committed, not what is in the working tree.
#[test]
fn install_from_a_git_url() {
    if !repository().join(".git").exists() {
        return eprintln!("skipped: this is not a git checkout");
    }
    let url = format!("file://{}", repository().display());
    let root = install(cargo("install --locked").args(["--git", &url, "raidd"]).current_dir("/"));
    run_demo(&root.path().join("bin/raidd"));
}

#[test]
fn install_from_packaged_crates() {
    let folder = temp_dir();
    let mut package = cargo("package --locked");
    package
        .args(["--workspace", "--no-verify", "--allow-dirty", "--target-dir"])
        .arg(folder.path());
    build(package.current_dir(repository()));
    let unpack = |name: &str| {
        // Fresh dates, or cargo would take the sources for those that it last built.
        let archive = format!("package/{name}-{VERSION}.crate");
        tool("tar", &["--touch", "-xf", &archive]).current_dir(&folder).succeeds();
        folder.path().join(format!("{name}-{VERSION}"))
    };

    // The README's command, where the crate has the name that it has in a checkout.
    fs::rename(unpack("raidd"), folder.path().join("daemon")).unwrap();
    let mut command = cargo(manual::INSTALL.strip_prefix("cargo ").unwrap());
    command.current_dir(&folder);
    for name in LIBRARIES {
        command.arg(format!("--config=patch.crates-io.{name}.path={:?}", unpack(name)));
    }
    let root = install(&mut command);
    fs::remove_dir_all(&folder).unwrap();
    run_demo(&root.path().join("bin/raidd"));
}
