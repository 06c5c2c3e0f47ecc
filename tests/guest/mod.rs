//! raidd against a real Linux kernel: its NBD client, ext4 and md.
//!
//! A boot is slow, so each test checks many things. The scripts beside this file run in the guest.

mod from_linux;
mod inside;
mod log_writes;
mod reshape;
mod to_linux;
mod variants;

use std::fs;

use crate::harness::{Guest, TempArray, assert_same_bytes, random_bytes, sparse_file, temp_dir};

/// Members that hold nothing yet.
fn blank(sizes_mib: &[u64]) -> TempArray {
    let array = TempArray::unborn(sizes_mib.len());
    array.members.iter().zip(sizes_mib).for_each(|(path, mib)| sparse_file(path, mib << 20));
    array
}

/// An array, and what it should read as.
struct Subject {
    name: String,
    array: TempArray,
    contents: Vec<u8>,
}

impl Subject {
    /// Demands the contents, from a read-only daemon.
    fn assert_reads_without(&self, missing: &[usize]) {
        let daemon = self.array.serve_without(missing, &["--read-only"]);
        let what = format!("{} without roles {missing:?}", self.name);
        assert_same_bytes(&daemon.read_all(), &self.contents, &what);
        daemon.stop();
    }
}

/// Linux assembles each array, reads all of it, counts no mismatch, and overwrites its start.
fn hand_to_linux(subjects: &mut [Subject]) {
    let out = temp_dir();
    let patch = random_bytes(99, 700_001);
    fs::write(out.path().join("patch"), &patch).unwrap();
    let mut guest = Guest::new().out(out.path());
    for Subject { name, array, contents } in subjects {
        fs::write(out.path().join(format!("{name}.expected")), &contents).unwrap();
        guest = guest.disks(name, &array.members);
        contents[..patch.len()].copy_from_slice(&patch);
    }
    guest.run("take_over.sh");
}
