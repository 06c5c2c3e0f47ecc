//! What the daemon's memory may come to.

use crate::harness::*;

/// Each read lies on the lost member, so it needs a chunk from every other.
const DEGRADED_READS: &str = "
other = nbd.NBD(); other.connect_uri(h.get_uri())
for index in range(64):
    [h, other][index % 2].aio_pread(nbd.Buffer(1 << 20), (index * 40 + 1) << 20)
for client in h, other:
    while client.aio_in_flight(): client.poll(-1)
";

#[test]
fn degraded_reads_of_a_wide_array_stay_within_the_stated_bounds() {
    let array = TempArray::create(40, &["--chunk=1M", "--member-size=128M"]);
    // Emulated disks answer late, so that all of the reads are under way at once.
    let daemon = array.serve_without(&[1], &["--emulate=sata-7200"]);
    daemon.nbdsh(DEGRADED_READS);
    let read_bytes = daemon.status()["members"][0]["read_bytes"].as_u64().unwrap();
    assert!(read_bytes >= 60 * MIB, "only {read_bytes} bytes were reconstructed");
    let peak_mib = daemon.peak_memory_bytes() / MIB;
    assert!(peak_mib < 600, "{peak_mib} MiB");
}
