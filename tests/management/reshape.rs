//! `raidd reshape`.

use serde_json::Value;

use crate::harness::*;

const SMALL: [&str; 2] = ["--member-size", "16M"];

fn moved_share(status: &Value) -> f64 {
    let bytes = |key: &str| status["reshape"][key].as_f64();
    bytes("moved_bytes").zip(bytes("total_bytes")).map_or(1.0, |(moved, total)| moved / total)
}

#[test]
fn it_says_what_will_happen_shows_its_progress_and_ends_larger() {
    let mut array = TempArray::create(3, &SMALL);
    let mut daemon = array.serve(&["--sync-rate", "256K", "--rig", "sata-7200"]);
    let size_bytes = daemon.status()["size_bytes"].as_u64().unwrap();
    let mut contents = random_bytes(1, size_bytes as usize);
    daemon.write_all(&contents);
    let new = array.path("new.img");
    let reshape = |more: &[&str]| {
        let mut command = daemon.command(&["reshape", "--add", new.to_str().unwrap()]);
        command.args(SMALL).args(more);
        command
    };

    let plan = reshape(&["--dry-run", "--json"]).json();
    assert_eq!(plan["to"]["size_bytes"], size_bytes / 2 * 3);
    assert!(plan["predicted_seconds"].as_f64().unwrap() > 0.0, "{plan}");
    reshape(&["--level", "10"]).fails_with("cannot become RAID 10");
    assert!(!new.exists(), "neither has left a file");
    let told = reshape(&[]).succeeds();
    for words in ["to: RAID 5", "4 members", "--sync-rate", "may lose 1 member", "moving:"] {
        assert!(told.contains(words), "{words:?} is not in\n{told}");
    }

    daemon.wait_for_status("progress", |status| {
        status["progress"]["task"] == "reshape" && moved_share(status) > 0.0
    });
    assert_eq!(daemon.metric("raidd_task_running", &["task=\"reshape\""]), 1.0);
    assert_eq!(daemon.metric("raidd_task_running", &["task=\"resync\""]), 0.0);
    daemon.command(&["scrub"]).fails_with("middle of a reshape");
    daemon.stop();
    assert_eq!(array.status()["notices"][1]["kind"], "member-left-out", "{}", array.status());
    array.members.push(new);
    let daemon = array.serve(&[]);
    let status = daemon.command(&["status", "--wait", "--json"]).json();
    assert_eq!((&status["reshape"], &status["raid_disks"]), (&Value::Null, &4.into()));
    contents.resize(contents.len() / 2 * 3, 0);
    assert_same_bytes(&daemon.read_all(), &contents, "the reshaped array");
    daemon.stop();
    array.assert_consistent();
}

#[test]
fn a_stopped_array_goes_from_a_mirror_to_raid_6() {
    let mut array = TempArray::create(2, &["--level", "1", "--format", "1", SMALL[0], SMALL[1]]);
    let (daemon, contents) = (array.serve(&[]), random_bytes(1, 9 * MIB as usize));
    daemon.write_all(&contents);
    daemon.stop();
    let before = array.fingerprint();
    raidd(&["reshape", "--level", "6"]).args(&array.members).fails_with("cannot become RAID 6");
    raidd(&["reshape", "--level", "5", "--dry-run"]).args(&array.members).succeeds();
    assert_eq!(array.fingerprint(), before);
    for (options, level) in [(&["--level", "5"][..], 5), (&["--level", "6", "--chunk", "16K"], 6)] {
        let new = array.path(&format!("for-{level}.img"));
        let status = raidd(&["reshape", "--json", "--add"])
            .arg(&new)
            .args(SMALL)
            .args(options)
            .args(&array.members)
            .json();
        assert_eq!((&status["level"], &status["health"]), (&level.into(), &"healthy".into()));
        array.members.push(new);
    }
    array.assert_consistent();
    let daemon = array.serve_without(&[0, 1], &["--read-only"]);
    assert_same_bytes(&daemon.read_all()[..contents.len()], &contents, "the new members");
}

#[test]
fn it_outlives_kills_and_a_lost_member_under_fio() {
    const VERIFIED_BYTES: u64 = 8 * MIB;
    let mut array = TempArray::create(4, &SMALL);
    let mut daemon = array.serve(&["--sync-rate", "64K"]);
    let cold = random_bytes(1, daemon.status()["size_bytes"].as_u64().unwrap() as usize);
    daemon.write_all(&cold);
    let new = array.path("new.img");
    daemon.command(&["reshape", "--chunk", "128K"]).arg("--add").arg(&new).args(SMALL).succeeds();
    array.members.push(new);

    let (mut missing, mut kills) = (Vec::new(), 0);
    while moved_share(&daemon.status()) < 0.5 {
        let fio = Fio::new(VERIFIED_BYTES, 2).with(&["--bs=32k", &format!("--randseed={kills}")]);
        let (share, writing) = (moved_share(&daemon.status()), fio.start(&daemon.uri()));
        daemon.command(&["sync-rate", "1M"]).succeeds();
        daemon.wait_for_status("progress", |status| moved_share(status) > share + 0.03);
        daemon.command(&["sync-rate", "64K"]).succeeds();
        writing.wait().expect_code(0);
        daemon.kill();
        kills += 1;
        missing.extend((kills == 2).then_some(1));
        daemon = array.serve_without(&missing, &["--sync-rate", "64K"]);
        fio.verify(&daemon.uri());
    }
    assert!(kills >= 2, "it has run too fast");
    daemon.command(&["sync-rate", "0"]).succeeds();
    let status = daemon.command(&["reshape", "--wait", "--json"]).outcome();
    assert!(status.code == 0 || status.stderr.contains("that shape already"), "{status}");
    let found = daemon.read_all();
    assert_eq!(found.len(), cold.len() / 3 * 4);
    assert_same_bytes(
        &found[VERIFIED_BYTES as usize..cold.len()],
        &cold[VERIFIED_BYTES as usize..],
        "the rest",
    );
    daemon.command(&["add", "--wait", "--force", array.member(1)]).succeeds();
    daemon.stop();
    array.assert_consistent();
}
