//! What `status` says of an array whose members all work, or that lacks one that it once took.

use serde_json::Value;

use crate::cli::{assert_mentions, blank_disk, shell};
use crate::harness::*;

fn warning(status: &Value, kind: &str) -> Option<String> {
    let found = status["warnings"].as_array().unwrap().iter().find(|it| it["kind"] == kind)?;
    Some(found["text"].as_str().unwrap().to_owned())
}

#[test]
fn members_on_one_disk_are_named_in_the_status_the_log_and_a_metric() {
    let array = TempArray::create(3, &[]);
    let mut daemon = array.serve(&[]);
    daemon.wait_for_status("the warning", |status| warning(status, "shared-disk").is_some());
    let text = warning(&daemon.status(), "shared-disk").unwrap();
    assert_mentions(&text, array.member(2));
    daemon.process.wait_until("the log", |daemon| daemon.stderr().contains(&text));
    assert_eq!(daemon.metric("raidd_warnings", &[]), 1.0);
    assert_eq!(daemon.status()["condition"], "healthy");
}

#[test]
fn a_partition_table_for_other_sectors_is_warned_of() {
    let array = TempArray::create(3, &[]);
    let tables = [
        "printf 'g\\nn\\n\\n\\n\\nw\\n' | fdisk -b 4096 image",
        "printf 'o\\nn\\n\\n\\n256\\n\\nw\\n' | fdisk -b 4096 image; mkfs.ext4 -qE offset=1048576 image 2M",
    ];
    for table in tables {
        let script = format!("rm -f image; truncate -s 4M image; {table}");
        shell(&script).current_dir(array.path("")).succeeds();
        let daemon = array.serve(&[]);
        daemon.write_all(&std::fs::read(array.path("image")).unwrap());
        daemon.stop();
        let found = |options| {
            let mut daemon = array.serve(options);
            daemon.wait_for_status("a look", |status| warning(status, "shared-disk").is_some());
            warning(&daemon.status(), "sector-size")
        };
        assert_mentions(&found(&[]).unwrap(), "--sector-size 4096");
        assert_eq!(found(&["--sector-size=4096"]), None);
    }
}

#[test]
fn clients_are_told_whether_the_array_rotates() {
    let array = TempArray::create(3, &[]);
    for (rig, code) in [("sata-7200", 0), ("sata-ssd", 2)] {
        let daemon = array.serve(&["--emulate", rig]);
        tool("nbdinfo", &["--is", "rotational", &daemon.uri()]).outcome().expect_code(code);
    }
}

#[test]
fn a_disk_that_took_a_role_is_named_when_the_next_start_lacks_it() {
    let (array, elsewhere) = (TempArray::create(3, &[]), TempArray::unborn(0));
    let new = blank_disk(&elsewhere, "new disk", 64 * MIB);
    let daemon = array.serve(&[]);
    daemon.command(&["replace", array.member(1), &new, "--wait"]).succeeds();
    daemon.stop();

    assert_mentions(array.status()["next_command"].as_str().unwrap(), &new);
    raidd(&["serve", array.member(0), array.member(1)]).fails_with(&new);
    let daemon = array.serve(&[]);
    let status = daemon.status();
    assert_mentions(status["summary"].as_str().unwrap(), &format!("{new} was given role 1"));
    shell(status["next_command"].as_str().unwrap()).succeeds();
    assert_eq!(daemon.status()["health"], "healthy");
}
