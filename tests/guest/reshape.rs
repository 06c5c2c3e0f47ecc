//! Reshapes that raidd begins and Linux finishes.

use std::fs;

use super::Subject;
use crate::harness::*;

/// A name, the options of `create`, the members that it has and gets, and the options of `reshape`.
type Case = (&'static str, &'static str, usize, usize, &'static str);

/// Members of 1 GiB have room before their data. Linux must then move all of that, so it is told
/// to stop once it has passed what was written, and raidd finishes in its turn.
const CASES: [Case; 7] = [
    ("grow", "--level 5 --member-size 12M", 3, 1, ""),
    ("grow-6", "--level 6 --member-size 12M --format 1 --chunk 16K", 4, 2, "--chunk 64K"),
    ("from-mirror", "--level 1 --member-size 12M --consistency bitmap", 2, 1, "--level 5"),
    ("grow-0", "--level 0 --member-size 12M", 2, 1, ""),
    ("large-chunk", "--level 5 --member-size 1G", 3, 0, "--chunk 256K"),
    ("large-to-6", "--level 5 --member-size 1G", 3, 1, "--level 6"),
    ("large-10", "--level 10 --member-size 1G", 3, 1, ""),
];

fn stopped_in_mid_reshape((name, create, members, added, change): Case) -> Subject {
    let create: Vec<_> = create.split(' ').collect();
    let mut array = TempArray::create(members, &create);
    let mut daemon = array.serve(&["--sync-rate", "256K"]);
    let contents = random_bytes(1, 6 * MIB as usize);
    daemon.write_all(&contents);
    let mut reshape = daemon.command(&["reshape"]);
    reshape.args(change.split_whitespace());
    for index in 0..added {
        let new = array.path(&format!("new{index}.img"));
        sparse_file(&new, fs::metadata(&array.members[0]).unwrap().len());
        reshape.arg("--add").arg(&new);
        array.members.push(new);
    }
    reshape.succeeds();
    daemon
        .wait_for_status("progress", |status| status["reshape"]["moved_bytes"].as_u64() > Some(0));
    daemon.stop();
    assert!(array.status()["reshape"]["moved_bytes"].as_u64().unwrap() < 6 * MIB, "{name}");
    Subject { name: name.to_owned(), array, contents }
}

#[test]
fn linux_goes_on_with_what_raidd_began() {
    let (subjects, out) = (CASES.map(stopped_in_mid_reshape), temp_dir());
    let mut guest = Guest::new().out(out.path());
    for Subject { name, array, contents } in &subjects {
        fs::write(out.path().join(format!("{name}.expected")), contents).unwrap();
        guest = guest.disks(name, &array.members);
    }
    guest.run("finish_reshape.sh");
    for Subject { name, array, contents } in &subjects {
        let moved_bytes = array.status()["reshape"]["moved_bytes"].as_u64();
        assert_eq!(moved_bytes.is_some(), name.starts_with("large"), "{name}");
        assert!(moved_bytes.is_none_or(|bytes| bytes >= 6 * MIB), "{name}");
        let daemon = array.serve(&[]);
        daemon.command(&["status", "--wait"]).outcome();
        assert!(daemon.status()["reshape"].is_null(), "{name}");
        let start = array.path("start");
        let (input, output) = (format!("if={}", daemon.uri()), format!("of={}", start.display()));
        tool("qemu-img", &["dd", "-f", "raw", "-O", "raw", "bs=1M", "count=6", &input, &output])
            .succeeds();
        assert_same_bytes(&fs::read(start).unwrap(), contents, name);
        daemon.stop();
    }
}
