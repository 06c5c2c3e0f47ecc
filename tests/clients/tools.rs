//! libnbd's and QEMU's tools, and the tools that recognise md members.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use serde_json::Value;

use crate::harness::{
    CONSISTENCIES, Daemon, MIB, Run, TempArray, assert_same_bytes, free_port, random_bytes,
    sparse_file, tool,
};

/// A whole number of stripes of [`raid5`].
const STRIPES_BYTES: u64 = 3 * MIB;

fn raid5(consistency: &str) -> TempArray {
    TempArray::create(4, &["--level", "5", "--consistency", consistency])
}

fn size_bytes(daemon: &Daemon) -> u64 {
    daemon.status()["size_bytes"].as_u64().unwrap()
}

fn allocated_bytes(array: &TempArray) -> u64 {
    array.members.iter().map(|path| fs::metadata(path).unwrap().blocks() * 512).sum()
}

/// The bytes that `nbdinfo --map` does not call a hole of zeros.
fn data_bytes(daemon: &Daemon) -> u64 {
    let map = tool("nbdinfo", &["--map", "--json", &daemon.uri()]).json();
    let length = |extent: &Value| extent["length"].as_u64().unwrap();
    let extents = map.as_array().unwrap();
    assert_eq!(extents.iter().map(length).sum::<u64>(), size_bytes(daemon));
    extents.iter().filter(|extent| extent["type"] != 3).map(length).sum()
}

#[test]
fn nbdinfo_sees_every_capability_over_tcp_and_unix_sockets() {
    let array = raid5("journal");
    let address = format!("127.0.0.1:{}", free_port());
    for options in [&[][..], &["--listen", &address]] {
        let daemon = array.serve(options);
        let info = tool("nbdinfo", &["--json", &daemon.uri()]).json();
        assert_eq!(info["protocol"], "newstyle-fixed");
        assert_eq!(info["structured"], true);
        let export = &info["exports"][0];
        assert_eq!(export["export-size"], size_bytes(&daemon));
        assert_eq!(export["contexts"][0], "base:allocation");
        assert_eq!(export["block_size_maximum"], 32 * MIB);
        assert_eq!(export["is_read_only"], false);
        for ability in ["cache", "flush", "fua", "multi_conn", "trim", "zero"] {
            assert_eq!(export[format!("can_{ability}")], true, "{ability}");
        }
        let listed = tool("nbdinfo", &["--list", "--json", &daemon.uri()]).json();
        assert_eq!(listed["exports"][0]["export-size"], export["export-size"]);
        daemon.stop();
    }
}

#[test]
fn nbdcopy_round_trips_a_sparse_image_and_keeps_it_sparse() {
    for consistency in CONSISTENCIES {
        let array = raid5(consistency);
        let daemon = array.serve(&[]);
        assert_eq!(data_bytes(&daemon), 0);
        daemon.write_all(&random_bytes(1, 8 * STRIPES_BYTES as usize));
        let allocated_when_full = allocated_bytes(&array);

        let image = array.path("image");
        sparse_file(&image, size_bytes(&daemon));
        let file = File::options().write(true).open(&image).unwrap();
        file.write_all_at(&random_bytes(2, 1_000_001), 777).unwrap();
        file.write_all_at(&random_bytes(3, 5000), size_bytes(&daemon) - 5000).unwrap();
        tool("nbdcopy", &["--flush", "--connections=4"]).arg(&image).arg(daemon.uri()).succeeds();

        assert_same_bytes(&daemon.read_all(), &fs::read(&image).unwrap(), consistency);
        assert!((1_005_001..2 * STRIPES_BYTES).contains(&data_bytes(&daemon)));
        assert!(allocated_bytes(&array) < allocated_when_full - 4 * STRIPES_BYTES);
        daemon.stop();
        array.assert_consistent();
    }
}

#[test]
fn qemu_img_converts_in_and_out_and_qemu_io_changes_any_range() {
    for consistency in CONSISTENCIES {
        let array = raid5(consistency);
        let daemon = array.serve(&[]);
        let uri = daemon.uri();
        let info = tool("qemu-img", &["info", "--output=json", &uri]).json();
        assert_eq!(info["virtual-size"], size_bytes(&daemon));

        let [raw, qcow2] = ["raw", "qcow2"].map(|name| array.path(name).display().to_string());
        fs::write(&raw, random_bytes(4, 2 * STRIPES_BYTES as usize)).unwrap();
        tool("qemu-img", &["convert", "-n", "-W", "-f", "raw", "-O", "raw", &raw, &uri]).succeeds();
        let changes = [
            "write -P 0x11 3 5",
            "write -f -P 0x22 65000 200000",
            "write -z 300001 1000000",
            "write -z -u 2M 3M",
            "flush",
        ];
        for target in [&raw, &uri] {
            let commands = changes.iter().flat_map(|change| ["-c", change]);
            tool("qemu-io", &["-f", "raw", target]).args(commands).succeeds();
        }
        tool("qemu-img", &["convert", "-f", "raw", "-O", "qcow2", &uri, &qcow2]).succeeds();
        tool("qemu-img", &["compare", "-f", "raw", "-F", "qcow2", &raw, &qcow2]).succeeds();
        daemon.stop();
        array.assert_consistent();
    }
}

#[test]
fn a_read_only_export_refuses_writers_and_changes_no_byte() {
    for consistency in CONSISTENCIES {
        let array = raid5(consistency);
        let data = random_bytes(5, MIB as usize);
        let daemon = array.serve(&[]);
        daemon.write_all(&data);
        daemon.kill();

        let before = array.fingerprint();
        let readers = [(); 2].map(|()| array.serve(&["--read-only"]));
        for daemon in readers {
            assert_same_bytes(&daemon.read_all()[..data.len()], &data, consistency);
            tool("nbdinfo", &["--is", "read-only", &daemon.uri()]).succeeds();
            tool("qemu-io", &["-f", "raw", "-c", "write 0 4k", &daemon.uri()]).fails();
            daemon.stop();
        }
        assert_eq!(array.fingerprint(), before);
    }
}

#[test]
fn mdadm_and_blkid_recognise_a_member() {
    let array = TempArray::create(5, &["--level", "6", "--chunk", "128K"]);
    let report = tool("mdadm", &["--examine", array.member(3)]).succeeds();
    let field = |name: &str| {
        let mut fields = report.lines().filter_map(|line| line.split_once(" : "));
        fields.find(|(key, _)| key.trim() == name).unwrap_or_else(|| panic!("{report}")).1
    };
    assert_eq!(field("Version"), "1.2");
    assert_eq!(field("Raid Level"), "raid6");
    assert_eq!(field("Chunk Size"), "128K");
    assert_eq!(field("Layout"), "left-symmetric");
    assert_eq!(field("Device Role"), "Active device 3");
    assert_eq!(field("State"), "clean");
    assert!(field("Checksum").ends_with("correct"));

    let found = tool("blkid", &["--probe", "--output", "export", array.member(3)]).succeeds();
    assert!(found.contains("TYPE=linux_raid_member"), "{found}");
    assert!(found.contains(array.status()["uuid"].as_str().unwrap()), "{found}");
}

#[test]
fn a_member_file_that_is_cut_short_is_dropped_and_never_read_as_zeros() {
    for consistency in CONSISTENCIES {
        let array = raid5(consistency);
        let mut daemon = array.serve(&[]);
        let data = random_bytes(6, STRIPES_BYTES as usize);
        daemon.write_all(&data);
        File::options().write(true).open(array.member(1)).unwrap().set_len(MIB).unwrap();
        assert_same_bytes(&daemon.read_all()[..data.len()], &data, consistency);
        daemon.wait_for_status("the loss to show", |status| status["health"] == "degraded");
        daemon.stop();
    }
}
