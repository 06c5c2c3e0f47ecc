//! The units and the example configuration.

use std::fs;

use tempfile::TempDir;

use crate::harness::*;

const UNITS: [&str; 3] = ["raidd.service", "raidd.socket", "raidd-attach@.service"];

fn read(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

/// The units, pointed at the binary under test, and the mount that the manual's fstab line makes.
fn units() -> TempDir {
    let folder = temp_dir();
    for name in UNITS {
        let text = read(&format!("deploy/systemd/{name}")).replace("/usr/bin/raidd", RAIDD);
        fs::write(folder.path().join(name), text).unwrap();
    }
    let manual = read("docs/install.md");
    let fstab = manual.lines().find(|line| line.starts_with("/dev/nbd0 ")).unwrap();
    fs::write(folder.path().join("fstab"), fstab).unwrap();
    let mut generator = tool("/lib/systemd/system-generators/systemd-fstab-generator", &[]);
    generator.args([folder.path(); 3]).env("SYSTEMD_FSTAB", folder.path().join("fstab")).succeeds();
    folder
}

fn verify(folder: &TempDir, log_level: &str) -> Outcome {
    let mut command = tool("systemd-analyze", &["verify", "--man=no"]);
    command.args(["./raidd.service", "./raidd.socket", "./raidd-attach@nbd0.service"]);
    command.arg("./srv-tank.mount").current_dir(folder).env("SYSTEMD_LOG_LEVEL", log_level);
    command.outcome().expect_code(0)
}

#[test]
fn the_units_verify_without_a_warning() {
    let outcome = verify(&units(), "info");
    assert!(!outcome.stderr.contains("raidd") && !outcome.stderr.contains("cycle"), "{outcome}");
}

#[test]
fn file_systems_stop_before_the_device_and_the_device_before_raidd() {
    // At this level, systemd prints every dependency that it has worked out.
    let dump = verify(&units(), "debug").stdout;
    for (unit, dependency) in [
        ("srv-tank.mount", "After: raidd-attach@nbd0.service"),
        ("srv-tank.mount", "Requires: raidd-attach@nbd0.service"),
        ("srv-tank.mount", "After: blockdev@dev-nbd0.target"),
        ("raidd-attach@nbd0.service", "Before: blockdev@dev-nbd0.target"),
        ("raidd-attach@nbd0.service", "After: raidd.service"),
        ("raidd-attach@nbd0.service", "BindsTo: raidd.service"),
    ] {
        let own = dump.split("-> Unit ").find(|section| section.starts_with(unit)).expect(unit);
        assert!(own.contains(dependency), "{unit} lacks {dependency}");
    }
}

#[test]
fn the_service_is_confined() {
    let unit = repository().join("deploy/systemd/raidd.service");
    tool("systemd-analyze", &["security", "--offline=true", "--threshold=25"]).arg(unit).succeeds();
}

#[test]
fn the_example_configuration_serves_with_every_option_switched_on() {
    let array = TempArray::create(3, &[]);
    sparse_file(&array.path("spare.img"), 64 * MIB);
    let example =
        read("deploy/raidd.toml").replace("/var/lib/raidd/", "").replace("/run/raidd/", "");
    let uncomment = |line: &str| match line.strip_prefix('#') {
        Some(setting) if !setting.starts_with(' ') => format!("{setting}\n"),
        _ => format!("{line}\n"),
    };
    let example = example.replace(":9809", ":0");
    for text in [example.clone(), example.lines().map(uncomment).collect()] {
        fs::write(array.path("raidd.toml"), text).unwrap();
        let mut serve = raidd(&["serve", "--run", r#"nbdinfo --size "$uri""#, "--config"]);
        let size = serve.arg(array.path("raidd.toml")).succeeds();
        assert_eq!(size.trim(), array.status()["size_bytes"].to_string());
    }
}
