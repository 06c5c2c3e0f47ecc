//! `raidd crashtest` on a log of the kernel's dm-log-writes.

use super::blank;
use crate::crashtest::{Place, finds};
use crate::harness::{Guest, Run};

#[test]
fn a_log_of_the_kernel_leads_to_its_disk_and_keeps_its_promises() {
    let disks = blank(&[8, 32]);
    Guest::new().disks("logged", &disks.members).run("log_writes.sh");
    let place = Place::new();
    let test = |check: &str| {
        let mut command = place.crashtest(&["--size=8M", "--start-mark=mkfs", "--states=50"]);
        command.args(["--max-failures=1", "--log", disks.member(1), "--check", check]);
        command
    };
    let report = finds(&mut test(&format!(r#"! nbdcopy "$uri" - | cmp -s - {}"#, disks.member(0))));
    assert_eq!(report["failures"][0]["mark"], "synced");
    let recover = r#"nbdcopy "$uri" copy && e2fsck -p -E journal_only copy && e2fsck -f -n copy &&
        { [ "$mark" = mkfs ] || debugfs -R 'cat file' copy | grep promised; }"#;
    test(recover).succeeds();
}
