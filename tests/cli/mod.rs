//! Each command as a user would type it, and mistype it.

mod assembly;
mod config;
mod create;
mod demo;
mod pressure;
mod reload;
mod serve;
mod signatures;
mod status;
mod systemd;
mod tls;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::harness::*;

/// A RAID 5 of three members, whose first bytes have been written. Returns those too.
pub(crate) fn filled_array(options: &[&str]) -> (TempArray, Vec<u8>) {
    filled(TempArray::create(3, options))
}

pub(crate) fn filled(array: TempArray) -> (TempArray, Vec<u8>) {
    let data = random_bytes(1, 2 * MIB as usize);
    let daemon = array.serve(&[]);
    daemon.write_all(&data);
    daemon.stop();
    (array, data)
}

#[track_caller]
pub(crate) fn assert_holds(daemon: &Daemon, data: &[u8]) {
    let folder = temp_dir();
    let copy = folder.path().join("copy");
    daemon.nbdsh(&format!("open({copy:?}, 'wb').write(h.pread({}, 0))", data.len()));
    assert_same_bytes(&std::fs::read(copy).unwrap(), data, "the start of the export");
}

#[track_caller]
pub(crate) fn assert_mentions(text: &str, words: &str) {
    assert!(text.contains(words), "expected {words:?} in:\n{text}");
}

/// A member's state in a status, or "unlisted".
pub(crate) fn state<'a>(status: &'a Value, path: &str) -> &'a str {
    let members = status["members"].as_array().unwrap();
    let member = members.iter().find(|member| member["path"] == path);
    member.map_or("unlisted", |member| member["state"].as_str().unwrap())
}

pub(crate) fn overwrite(path: impl AsRef<Path>, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

/// A shell that finds the binary under test as `raidd`.
pub(crate) fn shell(script: &str) -> Command {
    let mut shell = tool("bash", &["-ec", script]);
    let folder = Path::new(RAIDD).parent().unwrap().display();
    shell.env("PATH", format!("{folder}:{}", std::env::var("PATH").unwrap()));
    shell
}

/// A path in the array's folder, as an argument.
pub(crate) fn beside(array: &TempArray, name: &str) -> String {
    array.path(name).to_str().unwrap().to_owned()
}

/// A blank file beside the array.
pub(crate) fn blank_disk(array: &TempArray, name: &str, size_bytes: u64) -> String {
    sparse_file(&array.path(name), size_bytes);
    beside(array, name)
}

#[test]
fn a_closed_or_full_stdout_is_no_crash() {
    let array = TempArray::create(3, &[]);
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let mut status = raidd(&["status"]);
    let closed = status.args(&array.members).stdout(writer).output().unwrap();
    assert_eq!((closed.status.code(), closed.stderr), (Some(0), Vec::new()));
    let full = status.stdout(File::create("/dev/full").unwrap()).output().unwrap();
    assert_eq!(full.status.code(), Some(4));
}
