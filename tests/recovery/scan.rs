//! `raidd scan`.

use super::*;

fn array_of<'a>(scan: &'a Value, uuid: &Value) -> &'a Value {
    scan["arrays"].as_array().unwrap().iter().find(|array| array["uuid"] == *uuid).unwrap()
}

#[test]
fn the_disks_of_a_nas_are_sorted_into_arrays() {
    let ((system, mut files), (array, data)) = (filled(2, "1", 5), filled(3, "5", 6));
    let uuids = [&system, &array].map(|array| array.status()["uuid"].clone());
    sparse_file(&system.path("ext4"), files.len() as u64);
    tool("mkfs.ext4", &["-q"]).arg(system.path("ext4")).succeeds();
    files = fs::read(system.path("ext4")).unwrap();
    fill(&system, &files);
    for (disk, mirror) in array.members.iter().zip(&system.members) {
        let contents = [(1, fs::read(mirror).unwrap()), (9, fs::read(disk).unwrap())];
        partition(disk, "label: gpt\\n1M,8M\\n9M,8M\\n", &contents);
    }
    poke(&array.members[2], 0, &[0; 8192]);
    fs::create_dir(array.path("spare")).unwrap();
    fs::copy(&array.members[0], array.path("spare/again.img")).unwrap();
    let before = array.fingerprint();

    let scan = beside(&array, &["scan", "--json", "."]).json();
    let [first, second] = uuids.each_ref().map(|uuid| array_of(&scan, uuid));
    assert_eq!((&first["level"], &first["health"]), (&1.into(), &"healthy".into()));
    assert_eq!((&second["metadata"], &second["health"]), (&"1.2".into(), &"degraded".into()));
    assert!(first["holds"].as_str().unwrap().contains("ext4"));
    assert_same_bytes(&served_by(&array, &first["command"]), &files, "the mirror");
    assert_same_bytes(&served_by(&array, &second["command"]), &data, "the RAID 5");
    assert!(beside(&array, &["scan", "."]).succeeds().contains("as a copy of ./d0.img#2"));

    let by_uuid = ["--read-only", "--uuid", uuids[1].as_str().unwrap(), "d0.img", "d1.img"];
    assert_same_bytes(&served(&array, &by_uuid), &data, "by UUID");
    beside(&array, &["serve", "d0.img", "d1.img"]).fails_with("d0.img#2");
    assert!(
        beside(&array, &["scan", "d2.img"]).outcome().expect_code(1).stdout.contains("--guess")
    );
    assert_eq!(array.fingerprint(), before);
}

#[test]
fn an_array_made_of_arrays_is_served() {
    let (outer, data) = filled(2, "0", 7);
    let mut disks = Vec::new();
    let legs = [0, 1].map(|_| TempArray::create(3, &["--level", "5", "--member-size", "12M"]));
    for (leg, member) in legs.iter().zip(&outer.members) {
        fill(leg, &fs::read(member).unwrap());
        disks.extend([leg.member(0), leg.member(2)]);
    }
    let before = legs.each_ref().map(TempArray::fingerprint);
    let scan = raidd(&["scan", "--json"]).args(&disks).json();
    let found = array_of(&scan, &outer.status()["uuid"]);
    assert_same_bytes(&served_by(&outer, &found["command"]), &data, "as scanned");
    disks.extend(["--overlay", "changes"]);
    assert_same_bytes(&served(&outer, &disks), &data, "from the disks alone");
    assert_eq!(legs.each_ref().map(TempArray::fingerprint), before);
}
