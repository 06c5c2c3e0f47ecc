//! raidd itself runs in the guest, on its block devices and under its NBD client.

use super::blank;
use crate::harness::{CONSISTENCIES, Guest, TempArray, make_certificates, temp_dir};

#[test]
fn ext4_lives_on_nbd0_and_then_on_md0() {
    let arrays = CONSISTENCIES.map(|consistency| {
        (consistency, TempArray::create(4, &["--consistency", consistency, "--member-size", "24M"]))
    });
    let guest =
        arrays.iter().fold(Guest::new(), |guest, (name, array)| guest.disks(name, &array.members));
    guest.run("ext4.sh");
}

#[test]
fn a_mount_of_an_attached_device_outlives_stops_and_kills() {
    Guest::new().run("attach.sh");
}

#[test]
fn large_sectors_a_frozen_member_and_tls() {
    let spare = blank(&[64]);
    let out = temp_dir();
    make_certificates(out.path());
    Guest::new().out(out.path()).disks("spare", &spare.members).run("devices.sh");
}

#[test]
fn a_member_that_lost_a_write_for_want_of_space_is_dropped() {
    Guest::new().run("thin.sh");
}

#[test]
fn writing_more_than_memory_on_the_same_machine_does_not_deadlock() {
    let devices = TempArray::create(3, &["--consistency", "journal", "--member-size", "256M"]);
    let files = blank(&[1024]);
    let guest = Guest::new().disks("devices", &devices.members).disks("files", &files.members);
    guest.memory_mib(320).run("memory.sh");
}
