//! The Debian package, installed by dpkg into a private root.

use std::fs;
use std::path::Path;

use super::run_demo;
use crate::harness::*;

const FILES: [&str; 14] = [
    "etc/raidd/raidd.toml",
    "lib/systemd/system/raidd-attach@.service",
    "lib/systemd/system/raidd.service",
    "lib/systemd/system/raidd.socket",
    "usr/share/bash-completion/completions/raidd",
    "usr/share/doc/raidd/copyright",
    "usr/share/doc/raidd/docs/install.md",
    "usr/share/fish/vendor_completions.d/raidd.fish",
    "usr/share/man/man1/raidd-serve.1.gz",
    "usr/share/man/man1/raidd.1.gz",
    "usr/share/raidd/attach.conf",
    "usr/share/raidd/grafana/raidd.json",
    "usr/share/raidd/prometheus/alerts.yml",
    "usr/share/zsh/vendor-completions/_raidd",
];

/// Packages the binary under test, and returns the package's path.
fn build(folder: &Path) -> String {
    let mut command = tool(repository().join("deploy/build-deb"), &["--binary", RAIDD, "--output"]);
    command.arg(folder).current_dir("/").succeeds().trim_end().to_owned()
}

/// The root holds no other package, so dependencies are waived and scripts run outside it.
#[track_caller]
fn dpkg(root: &Path, action: &str, package: &str) {
    let mut command = tool("fakeroot", &["dpkg", "--force-depends", "--force-script-chrootless"]);
    command.arg("--root").arg(root).arg("--log").arg(root.join("dpkg.log"));
    command.args([action, package]).succeeds();
}

#[test]
fn the_package_installs_runs_upgrades_and_purges() {
    let folder = temp_dir();
    let package = &build(&folder.path().join("a b"));
    assert!(tool("dpkg-deb", &["--field", package, "Depends"]).succeeds().contains("libc6"));

    let root = folder.path().join("root");
    fs::create_dir_all(root.join("var/lib/dpkg")).unwrap();
    dpkg(&root, "--install", package);
    for file in FILES {
        assert!(fs::metadata(root.join(file)).is_ok_and(|file| file.len() > 0), "{file}");
    }
    assert!(fs::read_to_string(root.join("etc/passwd")).unwrap().contains("raidd:"));
    run_demo(&root.join("usr/bin/raidd"));

    let (config, member) = (root.join(FILES[0]), root.join("var/lib/raidd/d0.img"));
    fs::write(&config, "# edited\n").unwrap();
    dpkg(&root, "--install", package);
    assert_eq!(fs::read_to_string(&config).unwrap(), "# edited\n");

    fs::create_dir(member.parent().unwrap()).unwrap();
    fs::write(&member, "data").unwrap();
    dpkg(&root, "--purge", "raidd");
    assert!(member.exists() && !config.exists() && !root.join("usr/bin/raidd").exists());
}

#[test]
fn in_the_guest_the_service_mounts_and_shuts_down_in_order() {
    let (out, array) = (temp_dir(), TempArray::unborn(3));
    array.members.iter().for_each(|member| sparse_file(member, 64 * MIB));
    build(out.path());
    Guest::new().disks("member", &array.members).out(out.path()).run("../packaging/service.sh");

    assert_eq!(array.status()["clean"], true);
    fs::write(array.path("volume"), array.serve(&["--read-only"]).read_all()).unwrap();
    let debugfs = |request| tool("debugfs", &["-R", request]).arg(array.path("volume")).succeeds();
    assert!(!debugfs("stats -h").contains("needs_recovery"), "it was not unmounted");
    assert_eq!(debugfs("cat second"), "second\n");
}
