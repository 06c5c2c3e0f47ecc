//! The volume as `$file`.

use super::{Place, finds};
use crate::harness::*;

#[test]
fn the_file_behaves_as_a_disk() {
    let place = Place::new();
    if !place.has_file() {
        return;
    }
    let script = r#"
import errno, os, subprocess
path, size = os.environ["file"], 1 << 20
file = os.open(path, os.O_RDWR | os.O_TRUNC)
assert os.fstat(file).st_size == size
assert os.pwrite(file, b"x" * 5000, 70001) == 5000 and os.pwrite(file, b"end", size - 1) == 1
try: os.pwrite(file, b"beyond", size); assert False
except OSError as error: assert error.errno == errno.ENOSPC
subprocess.check_call(["fallocate", "--punch-hole", "-o", "70002", "-l", "4998", path])
assert os.pread(file, 5002, 70000) == b"\0x" + bytes(4998) + b"x\0"
assert os.lseek(file, 0, os.SEEK_DATA) == 69632 and os.lseek(file, 69632, os.SEEK_HOLE) == 70144
assert os.pread(file, 2 * size, 0) == subprocess.check_output(["nbdcopy", os.environ["uri"], "-"])"#;
    let workload = format!("/usr/bin/python3 -c '{script}'");
    place
        .crashtest(&["--size=1M", "--states=1", "--check=true", "--workload", &workload])
        .succeeds();
}

#[test]
fn syncing_makes_a_write_durable_and_closing_does_not() {
    let place = Place::new();
    if !place.has_file() {
        return;
    }
    let test = |flag| {
        let workload =
            format!(r#"echo data | dd of="$file" status=none {flag} && raidd mark saved"#);
        let check = r#"[ -z "$mark" ] || grep -q data "$file""#;
        place.crashtest(&["--size=4K", "--workload", &workload, "--check", check])
    };
    for flag in ["conv=fsync", "conv=fdatasync", "oflag=dsync", "oflag=sync"] {
        assert_eq!(test(flag).json()["complete"], true);
    }
    assert_eq!(finds(&mut test(""))["failures"][0]["mark"], "saved");
}
