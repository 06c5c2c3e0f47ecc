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
