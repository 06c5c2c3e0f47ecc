//! `raidd status`.

use super::{assert_mentions, blank_disk, filled_array, shell, state};
use crate::harness::*;

#[test]
fn the_exit_status_is_the_health() {
    let array = TempArray::create(3, &[]);
    let before = array.fingerprint();
    for (missing, health) in ["healthy", "degraded", "failed"].into_iter().enumerate() {
        let members = &array.members[missing..];
        let status = raidd(&["status", "--json"]).args(members).outcome();
        let status = status.expect_code(missing as i32).json();
        assert_eq!(status["health"], health);
        assert!(status["size_bytes"].as_u64().unwrap() > 0);
        assert_eq!(status["members"][2]["role"], 2);
        assert_eq!(state(&status, array.member(2)), "active");
        assert_mentions(&raidd(&["status"]).args(members).outcome().stdout, health);
    }
    assert_eq!(array.fingerprint(), before);
}

#[test]
fn no_mistake_is_taken_for_a_failed_array() {
    let array = TempArray::create(3, &[]);
    let blank = blank_disk(&array, "blank.img", MIB);
    let daemon = array.serve(&[]);
    let cases: [&[&str]; 8] = [
        &[],
        &["--jsno", array.member(0)],
        &["--control", "x", array.member(0)],
        &["--control", &blank],
        &["--control", daemon.socket.to_str().unwrap()],
        &["/nonexistent"],
        &[&blank],
        &[array.member(0), array.member(0)],
    ];
    for arguments in cases {
        let outcome = raidd(&["status"]).args(arguments).outcome().expect_code(4);
        assert!(outcome.stdout.is_empty() && outcome.stderr.contains("error: "), "{outcome}");
    }
    raidd(&["stauts"]).outcome().expect_code(64);
    raidd(&["status", "--help"]).succeeds();
}

#[test]
fn it_reads_as_health_meaning_command_and_members() {
    let array = TempArray::create(3, &[]);
    let text = raidd(&["status"]).args(array.members_without(&[1])).outcome().stdout;
    let parts = ["degraded [3/2] [U_U]", "one more failure", "raidd serve", "ROLE", "(none)"];
    assert!(parts.map(|part| text.find(part).expect(&text)).is_sorted(), "{text}");
}

#[test]
fn members_can_be_examined_while_they_are_served() {
    let array = TempArray::create(3, &["--consistency=bitmap"]);
    let daemon = array.serve_without(&[0], &[]);
    daemon.write_all(b"so that the superblocks are marked dirty");
    let text = raidd(&["status"]).args(&array.members).outcome().expect_code(1).stdout;
    assert_mentions(&text, "in use");
    assert!(!text.contains("--force"), "{text}");
    daemon.stop();
}

#[test]
fn the_next_command_can_be_pasted_whatever_the_paths() {
    let (mut array, _) = filled_array(&[]);
    let awkward = array.path("it's $(here)\n\x1b[31m.img");
    std::fs::rename(&array.members[1], &awkward).unwrap();
    array.members[1] = awkward;
    let daemon = array.serve(&[]);
    let text = daemon.command(&["fail", array.member(1)]).succeeds();
    assert!(!text.contains('\x1b') && !daemon.log().contains('\x1b'), "{text}");

    let command = text.lines().find(|line| line.trim().starts_with("raidd ")).unwrap();
    shell(&command.replace("NEW_DISK", &blank_disk(&array, "new.img", 64 * MIB))).succeeds();
    assert_eq!(daemon.status()["health"], "healthy");
}

#[test]
fn a_deleted_member_and_one_that_cannot_flush_are_warned_of() {
    let array = TempArray::create(3, &[]);
    let (socket, file) = (array.path("eval.sock"), array.member(0));
    let script = [
        format!("get_size=stat -c %s {file}"),
        format!(
            "pread=dd if={file} skip=$4 count=$3 bs=1M iflag=skip_bytes,count_bytes status=none"
        ),
        format!("pwrite=dd of={file} seek=$4 bs=1M oflag=seek_bytes conv=notrunc status=none"),
    ];
    let mut server =
        Process::spawn(tool("nbdkit", &["-f", "-U"]).arg(&socket).arg("eval").args(script));
    server.wait_until("its socket", |_| std::os::unix::net::UnixStream::connect(&socket).is_ok());
    let mut daemon =
        array.serve_without(&[0], &[&format!("nbd+unix:///?socket={}", socket.display())]);
    std::fs::remove_file(&array.members[1]).unwrap();

    daemon
        .wait_for_status("both warnings", |status| status["warnings"][1]["kind"] == "member-moved");
    let warnings = &daemon.status()["warnings"];
    assert_eq!([&warnings[0]["kind"], &warnings[1]["kind"]], ["cannot-flush", "member-moved"]);
    assert_eq!(warnings[1]["member"], array.member(1));
    assert!(daemon.command(&["status"]).succeeds().contains("has been deleted"));
    wait_until("the log to say so", || daemon.log().contains("has been deleted"));
}
