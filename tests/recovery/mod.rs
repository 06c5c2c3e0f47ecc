//! Getting data off images. No test may change a byte of one.

mod guess;
mod images;
mod inputs;
mod overlay;
mod scan;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::harness::*;

/// An array on members of 8 MiB, and the random bytes that fill it.
fn filled(members: usize, level: &str, seed: u64) -> (TempArray, Vec<u8>) {
    let mut options = vec!["--level", level, "--member-size", "8M", "--chunk", "64K"];
    options.extend(if level == "0" { &[][..] } else { &["--consistency", "bitmap"] });
    let array = TempArray::create(members, &options);
    let data = random_bytes(seed, array.status()["size_bytes"].as_u64().unwrap() as usize);
    fill(&array, &data);
    (array, data)
}

fn fill(array: &TempArray, data: &[u8]) {
    let daemon = array.serve(&[]);
    daemon.write_all(data);
    daemon.stop();
}

/// `raidd ARGUMENTS` in the array's folder.
fn beside(array: &TempArray, arguments: &[&str]) -> Command {
    let mut command = raidd(arguments);
    command.current_dir(array.path(""));
    command
}

/// The whole volume that `raidd serve ARGUMENTS` gives.
fn served(array: &TempArray, arguments: &[&str]) -> Vec<u8> {
    beside(array, &["serve", "--run", "nbdcopy \"$uri\" copy"]).args(arguments).succeeds();
    take(array.path("copy"))
}

/// The same for a command that `scan` has printed.
fn served_by(array: &TempArray, command: &Value) -> Vec<u8> {
    let command = command.as_str().unwrap().strip_prefix("raidd").unwrap();
    let script = format!("\"$0\" {command} --run 'nbdcopy \"$uri\" copy'");
    tool("sh", &["-c", &script, RAIDD]).current_dir(array.path("")).succeeds();
    take(array.path("copy"))
}

fn take(path: PathBuf) -> Vec<u8> {
    let bytes = fs::read(&path).unwrap();
    fs::remove_file(path).unwrap();
    bytes
}

fn poke(path: &Path, offset: u64, bytes: &[u8]) {
    File::options().write(true).open(path).unwrap().write_all_at(bytes, offset).unwrap();
}

fn cut_short(path: &Path, size_bytes: u64) {
    File::options().write(true).open(path).unwrap().set_len(size_bytes).unwrap();
}

fn data_offset(array: &TempArray) -> u64 {
    array.status()["members"][0]["data_offset_bytes"].as_u64().unwrap()
}

/// Makes `path` a whole disk with sfdisk's `table`, and with each content at its MiB.
fn partition(path: &Path, table: &str, contents: &[(u64, Vec<u8>)]) {
    sparse_file(path, 24 * MIB);
    tool("sh", &["-c", "printf \"$0\" | sfdisk -q \"$1\"", table]).arg(path).succeeds();
    contents.iter().for_each(|(mib, bytes)| poke(path, mib * MIB, bytes));
}
