//! Tables, maps, overlays and file systems that make no sense, and maps as people save them.

use proptest::collection::vec;
use proptest::prelude::*;
use raidd::images::fuzz;

use super::*;

/// Mostly zeros and small numbers, as real tables are.
fn sparse_bytes(most: usize) -> impl Strategy<Value = Vec<u8>> {
    vec(prop_oneof![6 => Just(0), 2 => 1..16u8, 1 => any::<u8>()], 0..most)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_partition_table_gives_partitions_that_can_be_read(input in sparse_bytes(2000)) {
        fuzz::partition_table(&input);
    }

    #[test]
    fn any_map_gives_sorted_gaps(text in "((0x[0-9a-f]{1,17}|[0-9]{1,5}) ){0,2}[-+?*/F]\r?\n([0-9]{5} [0-9]{3} [-+]\n){0,3}") {
        fuzz::map_and_geometry(text.as_bytes());
    }

    #[test]
    fn any_geometry_is_refused_or_read_back(text in "level=(0|1|5|10|x)(,(chunk|offset|size|layout)=([0-9]{1,4}[KME]?|n2)){0,3}") {
        fuzz::map_and_geometry(text.as_bytes());
    }

    #[test]
    fn a_damaged_overlay_is_refused_or_right(input in vec(any::<u8>(), 2..40)) {
        fuzz::overlay(&input);
    }

    #[test]
    fn any_superblock_and_inode_can_be_searched(input in sparse_bytes(1500)) {
        raidd::guess::fuzz(&input);
    }
}

#[test]
fn a_map_is_read_however_it_was_saved_and_refused_when_it_is_none() {
    let array = TempArray::create(1, &["--level", "1", "--member-size", "8M"]);
    let scan = |map: &[u8]| {
        fs::write(array.path("rescue"), map).unwrap();
        beside(&array, &["scan", "--mapfile", "d0.img=rescue", "d0.img"])
    };
    let clean = "# Mapfile\n0x7FF000  ?  1\n0x0  0x7FF000  +\n0x7FF000  0x1000  /\n";
    let utf16 = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let latin1 = [b"# caf\xe9\n", clean.as_bytes()].concat();
    let old = "0 +\r\n\r\n0\t8384512\t+ # good\r\n037770000 4096 -".into();
    for map in [clean.into(), utf16, latin1, old] {
        assert!(scan(&map).succeeds().contains("4 KiB of it was not read"));
    }
    scan(b"").fails_with("lists no blocks");
    scan(b"0 +\n0 512 +\n256 512 -\n").fails_with("line 3");
    sparse_file(&array.path("huge"), 1 << 40);
    beside(&array, &["scan", "--mapfile", "d0.img=huge", "d0.img"]).fails_with("64 MiB");
}
