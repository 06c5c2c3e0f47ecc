//! `--overlay`.

use super::*;

/// Changes the export and the file `model` alike, at any byte, and compares them as it goes.
const SCRIBBLE: &str = "
import random
dice, model = random.Random(seed), bytearray(open(path, 'rb').read())
for _ in range(150):
    at, size = dice.randrange(1 << 20), dice.randrange(1, 1 << dice.randrange(1, 18))
    data = dice.choice([dice.randbytes(size), bytes(size)])
    h.pwrite(data, at) if any(data) else h.zero(size, at)
    model[at:at + size] = data
    at = max(0, at - dice.randrange(9000))
    assert h.pread(size + 9000, at) == model[at:at + size + 9000], seed
open(path, 'wb').write(model)";

#[test]
fn it_takes_every_write_and_keeps_them_through_a_kill() {
    let (array, data) = filled(3, "5", 8);
    let (before, overlay, model) =
        (array.fingerprint(), array.path("changes"), array.path("model"));
    let options = ["--overlay", overlay.to_str().unwrap(), "--force"];
    fs::write(&model, &data).unwrap();
    for (seed, missing) in [&[1][..], &[], &[0]].into_iter().enumerate() {
        let daemon = array.serve_without(missing, &options);
        daemon.nbdsh(&format!("seed, path = {seed}, {model:?}{SCRIBBLE}"));
        assert_same_bytes(&daemon.read_all(), &fs::read(&model).unwrap(), "with the overlay");
        if seed == 0 { daemon.kill() } else { drop(daemon.stop()) }
    }
    assert_eq!(array.fingerprint(), before);
    assert_same_bytes(&array.serve(&["--read-only"]).read_all(), &data, "without it");
}

#[test]
fn a_file_that_is_not_this_volumes_overlay_is_refused_and_kept() {
    let ((array, _), (other, _)) = (filled(1, "1", 9), filled(1, "1", 10));
    let serve =
        |overlay, member| beside(&array, &["serve", "--run=true", "--overlay", overlay, member]);
    let before = [&array, &other].map(TempArray::fingerprint);
    serve("d0.img", "d0.img").fails_with("in use");
    serve(other.member(0), "d0.img").fails_with("holds something else");
    serve("changes", "d0.img").succeeds();
    serve("changes", other.member(0)).fails_with("another array");
    assert_eq!([&array, &other].map(TempArray::fingerprint), before);
    fill(&array, &[1; 4096]);
    serve("changes", "d0.img").fails_with("has changed");
}

#[test]
fn a_lost_block_can_be_written_over() {
    let (array, mut data) = filled(1, "1", 11);
    let start = data_offset(&array);
    let map = format!("0 {start} +\n{start} 8192 -\n{} {} +\n", start + 8192, 7 * MIB);
    fs::write(array.path("map"), map).unwrap();
    let options = ["serve", "--overlay", "changes", "--mapfile", "d0.img=map", "d0.img"];
    let daemon = Daemon::serve(&mut beside(&array, &options));
    let script =
        "try: h.pread(512, 4096)\nexcept nbd.Error: print('lost')\nh.pwrite(b'x' * 8192, 0)";
    assert_eq!(daemon.nbdsh(script), "lost\n");
    data[..8192].fill(b'x');
    assert_same_bytes(&daemon.read_all(), &data, "after the write");
}

#[test]
fn a_file_system_is_repaired_and_copied_out_through_a_file() {
    if File::options().write(true).open("/dev/fuse").is_err() {
        return eprintln!("skipped: /dev/fuse cannot be opened");
    }
    let (array, data) = filled(3, "5", 14);
    let make = "mkdir tree files && echo precious >tree/letter && mkfs.ext4 -q -d tree image && \
                debugfs -w -R 'set_inode_field letter links_count 9' image";
    sparse_file(&array.path("image"), data.len() as u64);
    tool("sh", &["-c", make]).current_dir(array.path("")).succeeds();
    fill(&array, &take(array.path("image")));
    let before = array.fingerprint();
    let run = |option, script| {
        beside(&array, &["serve", option, "--fuse=volume", "--run", script, "d0.img", "d2.img"])
    };
    run("--overlay=try", "e2fsck -fy volume").outcome().expect_code(1);
    run("--overlay=try", "e2fsck -fn volume").succeeds();
    run("--read-only", "e2fsck -fn volume").outcome().expect_code(4);
    run("--read-only", "debugfs -c -R 'rdump / files' volume").succeeds();
    assert_eq!(fs::read(array.path("files/letter")).unwrap(), b"precious\n");
    assert!(!array.path("volume").exists());
    let over_member = ["serve", "--read-only", "--run=true", "--fuse=d1.img", "d0.img", "d2.img"];
    beside(&array, &over_member).fails_with("name a new file");
    assert_eq!(array.fingerprint(), before);
}
