//! Arrays that raidd made: Linux takes them over, writes to them, and gives them back.

use super::{Subject, hand_to_linux};
use crate::harness::{
    CONSISTENCIES, Daemon, Guest, MIB, Run, SHAPES, Shape, TempArray, assert_same_bytes,
    random_bytes, sparse_file,
};

const SMALL: [&str; 2] = ["--member-size", "32M"];
const LARGER_MEMBER_BYTES: u64 = 48 * MIB;

#[test]
fn linux_takes_over_and_raidd_takes_back() {
    let mut subjects = vec![stopped_cleanly(Shape::of_level("0"), "none")];
    for consistency in CONSISTENCIES {
        let redundant = SHAPES.into_iter().filter(|shape| !shape.losses.is_empty());
        subjects.extend(redundant.map(|shape| stopped_cleanly(shape, consistency)));
        subjects.push(grown(consistency));
        subjects.push(in_format(1, consistency));
    }
    let crashes =
        [("1", "journal"), ("5", "journal"), ("6", "journal"), ("10", "journal"), ("5", "bitmap")];
    subjects
        .extend(crashes.map(|(level, consistency)| crashed(Shape::of_level(level), consistency)));

    hand_to_linux(&mut subjects);

    // Linux has overwritten what the journals and checksums describe. Neither may undo that.
    for subject in &subjects {
        subject.assert_reads_without(&[]);
        let mut daemon = subject.array.serve(&[]);
        assert_same_bytes(&daemon.read_all(), &subject.contents, &subject.name);
        daemon.wait_until_settled();
        assert_eq!(daemon.status()["healed_blocks"], 0, "{}", subject.name);
        daemon.stop();
        if subject.array.status()["consistency"] != "none" {
            subject.array.assert_consistent();
            subject.assert_reads_without(&[0]);
        }
    }
}

#[test]
fn linux_is_kept_out_until_raidd_has_drained_the_commit_log() {
    let array = TempArray::create(3, &SMALL);
    let daemon = array.serve(&["--commit=log"]);
    let (mut contents, pid) = (fill(&daemon, 5), daemon.process.id());
    daemon.nbdsh(&format!("import os; h.pwrite(b'logged', 0); h.flush(); os.kill({pid}, 9)"));
    daemon.process.wait().expect_code(128 + 9);
    contents[..6].copy_from_slice(b"logged");
    Guest::new().disks("logging", &array.members).run("kept_out.sh");

    array.serve(&[]).stop();
    hand_to_linux(&mut [Subject { name: "drained".to_owned(), array, contents }]);
}

/// Writes and flushes data at both ends. Returns what the array should now read as.
fn fill(daemon: &Daemon, seed: u64) -> Vec<u8> {
    let mut contents = vec![0; daemon.status()["size_bytes"].as_u64().unwrap() as usize];
    let start = random_bytes(seed, 3_000_001);
    daemon.write_all(&start);
    contents[..start.len()].copy_from_slice(&start);
    // Small writes last, so that a crash leaves them in the journal.
    let offsets = [4096, 70_000, 400_000, contents.len() - 9000];
    daemon.nbdsh(&format!("for at in {offsets:?}: h.pwrite(b'x' * 9000, at); h.flush()"));
    offsets.iter().for_each(|&offset| contents[offset..offset + 9000].fill(b'x'));
    contents
}

fn stopped_cleanly(shape: Shape, consistency: &str) -> Subject {
    let array = TempArray::of_shape(shape, consistency, &SMALL);
    let daemon = array.serve(&[]);
    let contents = fill(&daemon, 1);
    daemon.stop();
    assert_eq!(array.status()["format"], 2);
    Subject { name: format!("raid{}-{consistency}", shape.level), array, contents }
}

/// Killed while it rewrites bytes that are already there, so that the contents are certain.
fn crashed(shape: Shape, consistency: &str) -> Subject {
    let array = TempArray::of_shape(shape, consistency, &SMALL);
    let daemon = array.serve(&[]);
    let contents = fill(&daemon, 2);
    let pid = daemon.process.id();
    daemon.nbdsh(&format!(
        "import os; h.pwrite(b'x' * 9000, 4096); h.flush(); h.pwrite(b'x' * 9000, 70000); os.kill({pid}, 9)"
    ));
    daemon.process.wait().expect_code(128 + 9);
    assert_eq!(array.status()["clean"], false);
    Subject { name: format!("crashed{}-{consistency}", shape.level), array, contents }
}

fn in_format(format: u32, consistency: &str) -> Subject {
    let option = format!("--format={format}");
    let array =
        TempArray::create(3, &[&SMALL[..], &["--consistency", consistency, &option]].concat());
    let daemon = array.serve(&[]);
    let contents = fill(&daemon, 4);
    daemon.stop();
    assert_eq!(array.status()["format"], format);
    Subject { name: format!("format{format}-{consistency}"), array, contents }
}

fn grown(consistency: &str) -> Subject {
    let mut array = TempArray::create(3, &[&SMALL[..], &["--consistency", consistency]].concat());
    let mut daemon = array.serve(&[]);
    let mut contents = fill(&daemon, 3);
    for role in 0..array.members.len() {
        let larger = array.path(&format!("larger{role}.img"));
        sparse_file(&larger, LARGER_MEMBER_BYTES);
        daemon.command(&["replace", "--wait", array.member(role)]).arg(&larger).succeeds();
        array.members[role] = larger;
    }
    daemon.command(&["grow"]).succeeds();
    daemon.wait_until_settled();
    let size_bytes = daemon.status()["size_bytes"].as_u64().unwrap() as usize;
    assert!(size_bytes > contents.len() + 16 * MIB as usize);
    daemon.nbdsh("h.pwrite(b'the new end', h.get_size() - 11)");
    contents.resize(size_bytes - 11, 0);
    contents.extend(b"the new end");
    daemon.stop();
    Subject { name: format!("grown-{consistency}"), array, contents }
}
