//! `raidd create`.

use std::fs;
use std::os::unix::fs::MetadataExt;

use super::{assert_mentions, overwrite, shell};
use crate::harness::*;

#[test]
fn it_makes_private_sparse_files_and_prints_a_command_that_works() {
    let folder = temp_dir();
    let names = ["a b.img", "it's.img", "-$HOME.img"];
    let mut create = raidd(&["create", "--member-size", "1G", "--chunk", "128k", "--"]);
    let printed = create.args(names).current_dir(&folder).succeeds();
    for name in names {
        let file = fs::metadata(folder.path().join(name)).unwrap();
        assert_eq!((file.len(), file.mode() & 0o777), (1 << 30, 0o600));
        assert!(file.blocks() * 512 < 16 * MIB, "{name} is not sparse");
    }
    let serve = printed.lines().last().unwrap();
    let script = format!("{serve} --run 'raidd status --json --control \"$control\"'");
    let status = shell(&script).current_dir(&folder).json();
    assert_eq!(status["health"], "healthy");
    assert_eq!((&status["level"], &status["chunk_bytes"]), (&5.into(), &131_072.into()));
    assert_eq!(status["consistency"], "journal");
}

#[test]
fn a_refusal_leaves_no_file_behind() {
    let size = "--member-size=64M";
    let cases: [(&[&str], &str); 15] = [
        (&["a", "b", "c"], "--member-size"),
        (&[size, "--level=7", "a", "b"], "no RAID level"),
        (&[size, "--level=6", "a", "b", "c"], "4 to 64 members"),
        (&[size, "--chunk=48K", "a", "b"], "power of two"),
        (&[size, "--chunk=0", "a", "b"], "more than zero"),
        (&[size, "--chunk=7E", "a", "b"], "chunk"),
        (&[size, "--layout=sideways", "a", "b"], "left-symmetric"),
        (&[size, "--level=1", "--layout=right-symmetric", "a", "b"], "--layout"),
        (&[size, "--level=0", "--consistency=journal", "a", "b"], "RAID 0"),
        (&[size, "--name", &"n".repeat(33), "a", "b"], "32"),
        (&["--member-size=1M", "a", "b"], "are needed"),
        (&[size, "a", "b", "./a"], "same disk"),
        (&[size, "a", "b", "nowhere/c"], "cannot make nowhere/c"),
        (&[size, "--level=1", "a", "missing"], "empty role"),
        (&[size, "a", "b", "."], "directory"),
    ];
    let folder = temp_dir();
    for (arguments, words) in cases {
        raidd(&["create"]).args(arguments).current_dir(&folder).fails_with(words);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 0, "{arguments:?}");
    }
}

#[test]
fn a_limit_on_the_size_of_files_is_an_error_that_leaves_none_behind() {
    let folder = temp_dir();
    let script = "ulimit -f 1024; raidd create --member-size 32M a b";
    shell(script).current_dir(&folder).fails_with("cannot make a: File too large");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn the_word_missing_is_an_empty_role_and_never_a_file() {
    let folder = temp_dir();
    let run = |line: &str| shell(line).current_dir(&folder).outcome();
    run("raidd create --level 6 --member-size 32M a b c ./missing").expect_code(0);
    run("raidd status a b c ./missing").expect_code(0);
    assert_mentions(&run("raidd status a b c missing").expect_code(1).stderr, "write ./missing");
    let config = "[[array]]\nmembers = ['a', 'b', 'c', 'missing']";
    fs::write(folder.path().join("raidd.toml"), config).unwrap();
    let status = "--read-only --run 'raidd status --control $control'";
    run(&format!("raidd serve --config raidd.toml {status}")).expect_code(0);

    fs::remove_file(folder.path().join("missing")).unwrap();
    for members in ["--config raidd.toml", "missing a missing b"] {
        let served = run(&format!("raidd serve {members} {status}")).expect_code(1);
        assert!(
            served.stdout.contains("degraded") && !served.stderr.contains("left out"),
            "{served}"
        );
    }
    for line in [
        "raidd serve a b c --spare missing",
        "raidd serve a b c --run 'raidd add missing --member-size 32M --control $control'",
        "raidd serve a b c --run 'raidd replace a missing --member-size 32M --control $control'",
    ] {
        assert_mentions(&run(line).expect_code(1).stderr, "empty role");
    }
    assert!(!folder.path().join("missing").exists());
}

#[test]
fn what_a_member_holds_is_named_and_no_member_is_changed() {
    let array = TempArray::create(2, &["--level=1", "--member-size=8M"]);
    let refused = |found: &str| {
        let before = array.fingerprint();
        let mut create = raidd(&["create", "--member-size=8M"]);
        let message = create.arg(array.path("new.img")).args(&array.members).fails();
        assert_mentions(&message, found);
        assert_mentions(&message, array.member(1));
        assert_eq!(array.fingerprint(), before, "{found}");
        assert!(!array.path("new.img").exists());
        sparse_file(&array.members[1], 8 * MIB);
    };
    sparse_file(&array.members[0], 8 * MIB);
    refused("md");
    overwrite(&array.members[1], 0, b"LUKS\xba\xbe\x00\x02");
    refused("LUKS");
    overwrite(&array.members[1], 446, b"\0\0\x02\0\x83\xff\xff\xff\0\x08\0\0\0\x80\0\0");
    overwrite(&array.members[1], 510, b"\x55\xaa");
    refused("partition table");
    tool("mkfs.ext4", &["-q", array.member(1)]).succeeds();
    refused("ext");

    tool("mkfs.ext4", &["-q", array.member(1)]).succeeds();
    raidd(&["create", "--force", "--level=1"]).args(&array.members).succeeds();
    array.assert_consistent();
}

#[test]
fn members_that_are_being_served_are_refused_even_with_force() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    raidd(&["create", "--force"]).args(&array.members).fails_with("in use");
    daemon.stop();
}

#[test]
fn an_interrupted_resync_leaves_an_array_that_can_be_served() {
    let array = TempArray::unborn(2);
    for member in &array.members {
        sparse_file(member, 64 * MIB);
        overwrite(member, 8 * MIB, &random_bytes(8, 32 * MIB as usize));
    }
    let socket = array.path("slow.sock");
    let mut slow = tool("nbdkit", &["-f", "--filter=delay", "-U", socket.to_str().unwrap()]);
    let mut server = Process::spawn(slow.args(["file", array.member(1), "rdelay=200ms"]));
    server.wait_until("its socket", |_| socket.exists());
    let uri = format!("nbd+unix:///?socket={}", socket.display());

    let mut create = Process::spawn(&mut raidd(&["create", "--level=1", array.member(0), &uri]));
    create.wait_until("the resync", |create| create.stderr().contains('%'));
    create.signal(rustix::process::Signal::INT);
    assert_mentions(&create.wait().expect_code(1).stdout, "raidd serve");
    assert_eq!(array.status()["needs_resync"], true);
    array.assert_consistent();
}

#[test]
fn on_used_members_the_resync_is_waited_for_or_left_to_serve() {
    for no_wait in [false, true] {
        let array = TempArray::unborn(3);
        for (seed, member) in (0..).zip(&array.members) {
            sparse_file(member, 64 * MIB);
            overwrite(member, 60 * MIB, &random_bytes(seed, MIB as usize));
        }
        let mut create = raidd(&["create", "--json"]);
        let created = create.args(no_wait.then_some("--no-wait")).args(&array.members).json();
        assert_eq!(created["needs_resync"], no_wait);
        if no_wait {
            let daemon = array.serve(&[]);
            assert_eq!(
                daemon.command(&["status", "--wait", "--json"]).json()["needs_resync"],
                false
            );
            daemon.stop();
        }
        array.assert_consistent();
    }
}
