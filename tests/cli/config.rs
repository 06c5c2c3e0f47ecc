//! `raidd serve --config`.

use std::fs;

use super::{assert_holds, assert_mentions, beside, filled_array, shell, state};
use crate::harness::*;

/// Two mirrors and a spare in `disks/`, found by path and by UUID.
const SET_UP: &str = r#"
    mkdir disks
    raidd create --level 1 --member-size 64M disks/a0 disks/a1
    uuid=$(raidd create --json --level 1 --member-size 64M disks/b0 disks/b1 | grep -m1 '"uuid"' | cut -d'"' -f4)
    truncate -s 64M disks/spare
    ln -s b0 disks/link-to-b0
    cat >raidd.toml <<END
unix = "nbd.sock"
control = "control.sock"

[[array]]
name = "home"
members = ["disks/a0", "disks/a1"]
spares = ["disks/spare"]

[[array]]
name = "archive"
uuid = "$uuid"
members = ["disks"]
read_only = true
END"#;

#[test]
fn one_daemon_serves_several_arrays() {
    let folder = temp_dir();
    shell(SET_UP).current_dir(&folder).succeeds();
    let at = |name: &str| folder.path().join(name).to_str().unwrap().to_owned();
    let mut daemon =
        Daemon::serve(raidd(&["serve", "--config", &at("raidd.toml")]).current_dir("/"));
    let is_read_only =
        |name| tool("nbdinfo", &["--is", "read-only", &daemon.export_uri(name)]).outcome();
    is_read_only("archive").expect_code(0);
    is_read_only("home").expect_code(2);

    let archive = daemon.command(&["status", "--json", "--array=archive"]).json();
    assert_eq!(archive["members"].as_array().unwrap().len(), 2, "{archive}");
    daemon.command(&["scrub"]).fails_with("--array");
    daemon.command(&["scrub", "--array=hmoe"]).fails_with("\"home\"");
    daemon.command(&["scrub", "--array=home"]).succeeds();
    daemon.command(&["fail", "--wait", &at("disks/a1")]).succeeds();
    daemon.wait_for_status("both arrays to be healthy", |all| all["health"] == "healthy");
    assert_eq!(state(&daemon.status()["arrays"][0], &at("disks/spare")), "active");
    daemon.stop();

    // The file has not changed, and the spare now holds a role.
    let script = format!("raidd status --json --control {}", at("control.sock"));
    let all = shell(&format!("raidd serve --config {} --run '{script}'", at("raidd.toml"))).json();
    assert_eq!(state(&all["arrays"][0], &at("disks/spare")), "active");
    assert_eq!(all["health"], "healthy");
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let (array, data) = filled_array(&[]);
    let text = "[[array]]\nname = \"données\"\nmembers = [\"d0.img\", \"d1.img\", \"d2.img\"]\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(bytes).collect();
    let path = beside(&array, "raidd.toml");
    for bytes in [windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        fs::write(&path, bytes).unwrap();
        let daemon = Daemon::serve(&mut raidd(&["serve", "--config", &path]));
        assert_eq!(daemon.status()["export"], "données");
        assert_holds(&daemon, &data);
        daemon.stop();
    }
}

#[test]
fn a_wrong_file_is_refused_with_the_reason() {
    let one = "[[array]]\nmembers = ['a']\n";
    let cases = [
        (String::new(), "no array"),
        ("#".repeat(MIB as usize + 1), "1 MiB"),
        ("listen = ".to_owned(), "line 1"),
        (format!("{one}spare = ['b']"), "did you mean `spares`?"),
        (format!("{one}scheduler = 'fifi'"), "fifo"),
        (format!("{one}uuid = '12'"), "32 hexadecimal digits"),
        (format!("{one}emulate = 'nothing'"), "built-in"),
        (format!("{one}scrub_every = -1"), "line 3"),
        (format!("{one}{one}"), "give each a `name`"),
        (format!("{one}name = 'x'\n{one}name = 'x'"), "two arrays are named"),
        (format!("{one}name = 'x'\n{one}name = 'y'"), "given twice"),
        ("[[array]]\nname = 'x'".to_owned(), "no members"),
    ];
    let folder = temp_dir();
    let mut check = raidd(&["serve", "--check", "--config", "raidd.toml"]);
    check.current_dir(&folder).fails_with("raidd.toml");
    for (text, words) in cases {
        fs::write(folder.path().join("raidd.toml"), text).unwrap();
        check.fails_with(words);
    }
    raidd(&["serve", "--config", "/dev/zero"]).fails_with("1 MiB");
}

#[test]
fn the_manuals_example_is_accepted() {
    let manual = fs::read_to_string(repository().join("docs/configuration.md")).unwrap();
    let example = manual.split("```toml\n").nth(1).unwrap().split("```").next().unwrap();
    let folder = temp_dir();
    fs::write(folder.path().join("raidd.toml"), example).unwrap();
    let mut check = raidd(&["serve", "--check", "--config", "raidd.toml"]);
    assert_mentions(&check.current_dir(&folder).succeeds(), "read-only");
}

#[test]
fn a_no_break_space_is_shown_in_a_configuration_and_in_a_rig() {
    let folder = temp_dir();
    let path = folder.path().join("pasted.toml");
    let rig = raidd(&["rigs", "sata-7200"]).succeeds();
    for spaced in ["=\u{a0}", "\u{a0}= "] {
        fs::write(&path, rig.replace("\nrpm = ", &format!("\nrpm {spaced}"))).unwrap();
        raidd(&["rigs", "--json"]).arg(&path).fails_with("<no-break space>");
        fs::write(&path, format!("[[array]]\nmembers {spaced}['a']")).unwrap();
        raidd(&["serve", "--check", "--config"]).arg(&path).fails_with("<no-break space>");
    }
}
