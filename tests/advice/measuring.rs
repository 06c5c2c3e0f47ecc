use std::fs;

use super::*;

#[test]
fn a_calibrated_file_gives_a_rig_that_the_other_commands_take() {
    let array = TempArray::create(3, &[]);
    let (target, rig) = (array.path("target.img"), array.path("rig.toml"));
    let contents = random_bytes(1, 8 << 20);
    fs::write(&target, &contents).unwrap();
    let calibrate = || {
        let mut command = command("calibrate --json --output");
        command.arg(&rig).arg(&target).arg("--scratch").arg(array.path("scratch"));
        command
    };
    let report = calibrate().json();
    assert!(report["timings"].to_string().contains("flush") && !array.path("scratch").exists());
    assert_same_bytes(&fs::read(&target).unwrap(), &contents, "the target");

    let rig_path = rig.to_str().unwrap();
    assert_eq!(command("advise --disks 3 --size 64K --json --rig").arg(&rig).json()["rig"], "rig");
    array.serve(&["--emulate", rig_path]).stop();
    calibrate().fails_with("--force");
}

#[test]
fn calibrate_never_puts_its_rig_over_a_disk() {
    let array = TempArray::create(3, &[]);
    let before = array.fingerprint();
    let mut swapped =
        raidd(&["calibrate", array.member(0), "--force", "--output", array.member(1)]);
    swapped.fails_with("is not a rig");
    raidd(&["calibrate", array.member(0), "--scratch", array.member(1)])
        .fails_with("--destroy-data");
    assert_eq!(array.fingerprint(), before);
}

#[test]
fn a_profile_names_the_bottleneck_and_its_cure() {
    let report = command("profile --rig cheetah-ultra1 --disks 6 --size 256K --json").json();
    assert_eq!(report["bottleneck"], "bus");
    let [now, more_disks, more_buses] =
        [0, 1, 2].map(|row| number(&report["what_if"][row], "mib_per_s"));
    assert!(more_disks < 1.1 * now && more_buses > 1.2 * now, "{}", report["what_if"]);
    assert_near(number(&report, "positioning_ms"), 11.0, 0.1);
}

#[test]
fn an_export_is_written_only_when_that_is_allowed() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    let before = daemon.read_all();
    let profile = |options| command(&format!("profile {} --time 1ms {options}", daemon.uri()));
    assert!(number(&profile("--json").json()["what_if"][0], "mib_per_s") > 0.0);
    raidd(&["calibrate", &daemon.uri()]).succeeds();
    profile("--op write").fails_with("--destroy-data");
    assert_same_bytes(&daemon.read_all(), &before, "the export");
    profile("--op write --destroy-data").succeeds();
    assert!(daemon.read_all() != before);
}
