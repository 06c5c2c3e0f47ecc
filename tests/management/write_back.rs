//! A member whose write-back failed: Linux keeps showing what the disk never got.

use std::fs;

use crate::cli::{assert_holds, shell, state};
use crate::harness::*;

/// Makes `thin/a`, a file on ext4 on a loop device, and `device`, a loop device. Both run out of
/// room, at write-back, when `store` is full.
const SET_UP: &str = "
    PATH=$PATH:/usr/sbin:/sbin
    mkdir store thin
    mount -t tmpfs -o size=64M none store
    truncate -s 128M store/fs; truncate -s 32M store/device
    UNIX_IO_NOZEROOUT=1 mkfs.ext4 -q -b 4096 -E nodiscard,lazy_journal_init=0,lazy_itable_init=0 store/fs
    mount -o loop store/fs thin
    loop=$(losetup --find --show store/device)
    exec 3<$loop
    losetup --detach $loop # Takes effect once nobody has it open.
    ln -s $loop device
    echo ready
    exec sleep infinity
";

#[derive(Clone, Copy, Debug)]
enum Return {
    Add,
    Restart,
}

#[test]
fn its_cache_is_not_believed_when_it_comes_back() {
    if tool("losetup", &["--find"]).outcome().code != 0 || !rustix::process::geteuid().is_root() {
        return eprintln!("skipped: no loop device can be attached");
    }
    for (member, how) in
        [("thin/a", Return::Add), ("thin/a", Return::Restart), ("device", Return::Add)]
    {
        println!("{member}, {how:?}");
        comes_back(member, how);
    }
}

fn comes_back(member: &str, how: Return) {
    let folder = temp_dir();
    // The mounts live in a namespace of their own, and end with it.
    let mut set_up = tool("unshare", &["--mount", "bash", "-ec", SET_UP]);
    let mut holder = Process::spawn(set_up.current_dir(&folder));
    holder.wait_until("its mounts", |holder| holder.stdout().contains("ready"));
    let inside = |name: &str| format!("/proc/{}/cwd/{name}", holder.id());
    let (thin, sound) = (inside(member), inside("b"));
    raidd(&["create", "--level=1", "--member-size=32M", &thin, &sound]).succeeds();
    let serve =
        |members: &[&str]| Daemon::serve(raidd(&["serve", "--caching=buffered"]).args(members));
    let mut daemon = serve(&[&thin, &sound]);
    // So that the journal has its blocks.
    daemon.nbdsh("h.pwrite(b'x' * (1 << 20), 8 << 20); h.flush()");

    shell("cat /dev/zero >$ballast").env("ballast", inside("store/ballast")).fails();
    let data = random_bytes(11, 256 << 10);
    daemon.write_all(&data);
    assert_eq!(state(&daemon.status(), &thin), "faulty");
    fs::remove_file(inside("store/ballast")).unwrap();
    if let Return::Restart = how {
        daemon.stop();
        daemon = serve(&[&thin, &sound]);
    }
    // A write-back that failed after the member was dropped fails one attempt.
    wait_until("the member to be taken back", || {
        daemon.command(&["add", &thin, "--wait"]).outcome();
        daemon.status()["health"] == "healthy"
    });
    daemon.stop();

    // As a reboot does.
    rustix::fs::fadvise(fs::File::open(&thin).unwrap(), 0, None, rustix::fs::Advice::DontNeed)
        .unwrap();
    assert_holds(&serve(&[&thin]), &data);
}
