//! Images as they come.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;

const ALL: [&str; 3] = ["d0.img", "d1.img", "d2.img"];

#[test]
fn members_are_found_in_every_kind_of_partition() {
    let (array, data) = filled(3, "5", 1);
    let tables = [
        "label: gpt\\n1M,1M\\n4M,8M\\n",
        "label: dos\\n4M,8M\\n",
        "label: dos\\n1M,20M,5\\n2M,1M\\n4M,8M\\n",
    ];
    for (member, table) in array.members.iter().zip(tables) {
        partition(member, table, &[(4, fs::read(member).unwrap())]);
    }
    // Only the backup of the GPT is left.
    poke(&array.members[0], 0, &[0; 4096]);
    let status = beside(&array, &["status", "--json"]).args(ALL).json();
    let paths: Vec<_> = (0..3).map(|role| &status["members"][role]["path"]).collect();
    assert_eq!(paths, ["d0.img#2", "d1.img#1", "d2.img#6"]);
    assert_same_bytes(&served(&array, &[&["--read-only"], &ALL[..]].concat()), &data, "read");

    let table = fs::read(&array.members[2]).unwrap()[..4 * MIB as usize].to_vec();
    let new = random_bytes(2, data.len());
    fill(&array, &new);
    assert_same_bytes(&served(&array, &["--read-only", "d0.img#2", "d2.img#6"]), &new, "written");
    assert!(fs::read(&array.members[2]).unwrap().starts_with(&table));
    beside(&array, &["serve", "d1.img#3"]).fails_with("has no partition 3");
    beside(&array, &["create", "--level", "1", "d1.img"]).fails_with("partition table");
}

#[test]
fn what_short_images_and_maps_lack_is_reconstructed_or_refused_but_never_zeros() {
    let (array, data) = filled(3, "5", 3);
    let start = data_offset(&array);
    cut_short(&array.members[0], start + 2 * MIB + 512);
    let lose = |role: usize, offset: u64, len: u64| {
        poke(&array.members[role], offset, &vec![0; len as usize]);
        let (end, rest) = (offset + len, 8 * MIB - offset - len);
        let map = format!("# pos\n0x0 + 1\n0 {offset:#x} +\n{offset} {len} -\n{end} {rest} +\n");
        fs::write(array.path(&format!("d{role}.map")), map).unwrap();
    };
    lose(1, start + 512, 700_000);
    lose(2, start + MIB, 512);
    let before = array.fingerprint();
    let mapped = ["--mapfile", "d1.img=d1.map", "--mapfile", "./d2.img=d2.map"];
    let arguments = [&mapped[..], &ALL].concat();
    assert_same_bytes(&served(&array, &arguments), &data, "with maps");
    let scan = beside(&array, &["scan", "--json", "."]).json();
    assert_same_bytes(&served_by(&array, &scan["arrays"][0]["command"]), &data, "as scanned");
    assert_eq!(array.fingerprint(), before);

    // Now a gap lies beside what the short image lacks, in a stripe whose parity alone is left.
    lose(2, start + 40 * (64 << 10), 64 << 10);
    let daemon = Daemon::serve(beside(&array, &["serve"]).args(arguments));
    let script = "for at in range(0, h.get_size(), 65536):\n  try: h.pread(65536, at)\n  \
                  except nbd.Error: print(at >> 16, end=' ')";
    assert_eq!(daemon.nbdsh(script), "80 81 ");
    beside(&array, &["serve", "--mapfile", "d1.map=d1.img", "d1.img"]).fails_with("image first");
}

#[test]
fn a_name_need_not_be_utf8() {
    let array = TempArray::unborn(0);
    let folder = array.path("").join(OsStr::from_bytes(b"caf\xe9"));
    let [a, b, c] = [b"a\xff", b"a\xfe", b"\xe9'"].map(|name| OsStr::from_bytes(name));
    fs::create_dir(&folder).unwrap();
    let create = ["create", "--level", "1", "--member-size", "8M"];
    raidd(&create).args([a, b]).current_dir(&folder).succeeds();
    assert!(raidd(&["status"]).args([a, b]).current_dir(&folder).succeeds().contains("a\\xfe"));
    let mut daemon = Daemon::serve(raidd(&["serve"]).args([a, b]).current_dir(&folder));
    daemon.write_all(&[7; 4096]);
    let mut replace = daemon.command(&["replace", "--member-size", "8M"]);
    replace.args([b, c]).current_dir(&folder).succeeds();
    daemon.wait_until_settled();
    daemon.stop();
    [a, b].iter().for_each(|name| fs::remove_file(folder.join(name)).unwrap());
    let scan = beside(&array, &["scan", "--json", "."]).json();
    assert!(served_by(&array, &scan["arrays"][0]["command"]).starts_with(&[7; 4096]));
}

#[test]
fn a_wrapped_image_is_named_with_the_command_that_exports_it() {
    let (array, data) = filled(1, "1", 4);
    for (format, name) in [("vmdk", "VMDK"), ("vdi", "VDI"), ("vpc", "VHD"), ("qcow2", "qcow2")] {
        tool("qemu-img", &["convert", "-O", format, array.member(0)])
            .arg(array.path("it"))
            .succeeds();
        beside(&array, &["status", "it"]).fails_with(&format!("it is a {name} image"));
    }
    let refusal = beside(&array, &["serve", "it"]).fails();
    let (export, uri) = (refusal.split('`').nth(1).unwrap(), refusal.split('\'').nth(1).unwrap());
    // Without --persistent, the server ends with its first client.
    tool("sh", &["-c", &format!("{} 2>&-", export.replace("--persistent", ""))]).succeeds();
    assert_same_bytes(&served(&array, &["--read-only", uri]), &data, "through qemu-nbd");

    fs::write(array.path("it"), [&b"EVF\x09\r\n\xff\0"[..], &[1; 9000]].concat()).unwrap();
    assert!(beside(&array, &["scan", "it"]).outcome().stdout.contains("ewfmount it"));
}
