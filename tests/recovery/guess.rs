//! `raidd scan --guess` and `--geometry`.

use super::*;

/// Fills `array`, wipes all that lies before the data, and gives the volume.
fn orphaned(array: &TempArray, make: impl FnOnce(&Path)) -> Vec<u8> {
    let volume = array.path("volume");
    sparse_file(&volume, array.status()["size_bytes"].as_u64().unwrap());
    make(&volume);
    let (data, metadata) = (take(volume), vec![0; data_offset(array) as usize]);
    fill(array, &data);
    array.members.iter().for_each(|member| poke(member, 0, &metadata));
    data
}

fn make_ext4(volume: &Path) {
    let tree = temp_dir();
    for seed in 0..60 {
        let content = random_bytes(seed, 1000 + seed as usize * 1777);
        fs::write(tree.path().join(seed.to_string()), content).unwrap();
    }
    tool("mkfs.ext4", &["-q", "-d"]).arg(tree.path()).arg(volume).succeeds();
}

fn small_array(members: usize) -> TempArray {
    let shape = ["--level=5", "--chunk=32K", "--layout=right-asymmetric", "--consistency=bitmap"];
    TempArray::create(members, &[&shape[..], &["--member-size=8M"]].concat())
}

#[test]
fn a_guess_is_served_and_written_through_an_overlay_with_a_member_missing() {
    let array = small_array(4);
    let data = orphaned(&array, make_ext4);
    let before = array.fingerprint();
    let report =
        beside(&array, &["scan", "--guess", "--json", "d3.img", "d1.img", "d2.img"]).json();
    let guess = &report["guesses"][0];
    assert_eq!(guess["verdict"], "sure", "{report}");
    assert_eq!(guess["order"], serde_json::json!(["missing", "d1.img", "d2.img", "d3.img"]));
    assert_same_bytes(&served_by(&array, &guess["command"]), &data, "the guess");

    let geometry = ["--geometry", guess["geometry"].as_str().unwrap(), "--overlay", "changes"];
    let daemon = array.serve_without(&[], &[geometry[0], geometry[1]]);
    assert!(tool("nbdinfo", &[&daemon.uri()]).succeeds().contains("is_read_only: true"));
    daemon.stop();
    let in_order = [&geometry[..], &["missing", "d1.img", "d2.img", "d3.img"]].concat();
    let daemon = Daemon::serve(beside(&array, &["serve"]).args(&in_order));
    daemon.write_all(&[9; 4096]);
    daemon.stop();
    assert!(served(&array, &in_order).starts_with(&[9; 4096]));
    let mut swapped = beside(&array, &["serve", "missing", "d2.img", "d1.img", "d3.img"]);
    swapped.args(geometry).fails_with("another array or geometry");
    assert_eq!(array.fingerprint(), before);
}

#[test]
fn it_is_not_sure_of_the_wrong_disks() {
    let array = small_array(5);
    orphaned(&array, make_ext4);
    fs::write(array.path("stranger"), random_bytes(99, 8 * MIB as usize)).unwrap();
    for disks in
        [&["d0.img", "d1.img", "d3.img"][..], &["d0.img", "d1.img", "d2.img", "d3.img", "stranger"]]
    {
        let report = beside(&array, &["scan", "--guess", "--json"]).args(disks).outcome().json();
        assert_ne!(report["guesses"][0]["verdict"], "sure", "{report}");
    }
}

#[test]
fn it_says_that_it_cannot_tell_of_an_encrypted_volume() {
    let array = small_array(3);
    orphaned(&array, |volume| {
        poke(volume, 0, &random_bytes(12, volume.metadata().unwrap().len() as usize));
        poke(volume, 0, b"LUKS\xba\xbe");
    });
    let outcome = raidd(&["scan", "--guess"]).args(&array.members).outcome().expect_code(1);
    assert!(outcome.stdout.contains("cannot tell"), "{outcome}");
}

#[test]
fn arrays_that_raidd_did_not_stripe_are_guessed() {
    let arguments = ["--raidd", RAIDD, "--arrays", "4", "--first-seed", "0"];
    tool(repository().join("bench/guess"), &arguments).succeeds();
}

#[test]
fn a_geometry_can_be_linear_or_have_far_copies() {
    let array = TempArray::unborn(2);
    let data = random_bytes(13, 4 << 16);
    let chunks = |order: [usize; 4]| order.map(|chunk| &data[chunk << 16..][..1 << 16]).concat();
    for (geometry, members) in [
        ("level=linear", [data[..4608].to_vec(), data[4608..].to_vec()]),
        ("level=10,chunk=64K,layout=f2", [chunks([0, 2, 1, 3]), chunks([1, 3, 0, 2])]),
    ] {
        array.members.iter().zip(members).for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        let volume = served(&array, &["--geometry", geometry, "d0.img", "d1.img"]);
        assert_same_bytes(&volume, &data, geometry);
    }
    let far = ["--geometry=level=10,chunk=64K,layout=f2", "missing", "d1.img"];
    assert_same_bytes(&served(&array, &far), &data, "one far copy");
    let lost = ["serve", "--geometry=level=0,chunk=64K", "missing", "d1.img"];
    beside(&array, &lost).fails_with("too many members");
}
