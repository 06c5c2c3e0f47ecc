use std::fs;

use super::*;

const AMDAHL: &str = "advise --rig amdahl-6380a --disks 16 --level 0";

/// Positioning time times transfer rate, from Chen and Patterson's table.
const POSITIONING_BYTES: f64 = 41.4 * 1024.0;

#[test]
fn the_rules_give_the_papers_values() {
    let advice = command(&format!("{AMDAHL} --concurrency 5 --size 400K --json")).json();
    assert_near(number(&advice, "chen_bytes"), POSITIONING_BYTES + 512.0, 0.03);
    assert_near(number(&advice, "lee_bytes"), (POSITIONING_BYTES * 409_600.0 / 4.0).sqrt(), 0.03);
    assert!(advice["chunk_bytes"].as_u64().unwrap().is_power_of_two());
}

#[test]
fn an_unknown_load_gets_the_compromise() {
    let advice = command(&format!("{AMDAHL} --json")).json();
    assert_near(number(&advice, "chen_bytes"), POSITIONING_BYTES * 2.0 / 3.0, 0.03);
    assert!(advice["lee_bytes"].is_null());
    assert!((16_384.0..=65_536.0).contains(&number(&advice, "chunk_bytes")), "{advice}");
}

#[test]
fn more_clients_call_for_a_larger_chunk() {
    let chunk = |clients| {
        // In arrival order, as in the papers. Sorting makes small chunks as good for a few clients.
        let load = format!("--size 1M --concurrency {clients} --scheduler fifo");
        number(&command(&format!("{AMDAHL} {load} --json")).json(), "chunk_bytes")
    };
    assert!(chunk(1) < chunk(8) && chunk(8) < chunk(64));
}

#[test]
fn the_create_line_can_be_pasted() {
    let folder = temp_dir();
    let members = ["it's one.img", "$two.img", "-three.img"];
    let mut advise =
        command("advise --rig fujitsu --disks 3 --size 1M --member-size 32M --json --");
    let advice = advise.args(members).json();
    let script = format!("raidd() {{ \"$0\" \"$@\"; }}; {}", advice["create"].as_str().unwrap());
    tool("bash", &["-c", &script, env!("CARGO_BIN_EXE_raidd")]).current_dir(&folder).succeeds();
    let status = command("status --json --").args(members).current_dir(&folder).json();
    assert_eq!(status["chunk_bytes"], advice["chunk_bytes"]);
}

#[test]
fn a_trace_stands_in_for_size_and_concurrency() {
    let folder = temp_dir();
    let reads = (0..50u64).map(|i| format!("{} f read {} 262144\r\n", i * 1000, (i * 37) << 20));
    let log = format!("\u{feff}fio version 3 iolog\r\n{}", reads.collect::<String>());
    fs::write(folder.path().join("log"), log).unwrap();
    let advice = command(&format!("{AMDAHL} --trace log --json")).current_dir(&folder).json();
    assert_eq!(
        (&advice["request_bytes"], &advice["trace"]["requests"]),
        (&262_144.into(), &50.into())
    );
    assert!(number(&advice, "concurrency") >= 1.0);

    fs::write(folder.path().join("log"), "fio version 2 iolog\nf read 0 4096\nf read x 1\n")
        .unwrap();
    command(&format!("{AMDAHL} --trace log")).current_dir(&folder).fails_with("line 3");
}

#[test]
fn the_plot_is_svg_whatever_the_rig_is_called() {
    let folder = temp_dir();
    let rig = command("rigs fujitsu").succeeds().replace("\"fujitsu\"", "\"<b> & co\"");
    fs::write(folder.path().join("rig.toml"), rig).unwrap();
    let mut advise = command("advise --rig rig.toml --disks 4 --size 1M --plot chunk.svg");
    assert!(advise.current_dir(&folder).succeeds().contains("RAID 6"));
    let svg = fs::read_to_string(folder.path().join("chunk.svg")).unwrap();
    assert!(svg.contains("recommended") && svg.contains("&lt;b&gt; &amp; co"), "{svg}");
}

#[test]
fn impossible_arrays_are_refused() {
    for (options, words) in [
        ("--disks 3 --level 6", "4 to 64 members"),
        ("--disks 0", "--disks"),
        ("--disks 4 --concurrency 0", "--concurrency"),
        ("--disks 4 --size 1000", "multiple of 512"),
        ("--disks 4 --reads NaN", "0 to 100"),
        ("--disks 4 --missing 4", "0 to 3"),
        ("--disks 4 --missing 0,1", "lose fewer"),
        ("--disks 4 one.img", "name all or none"),
    ] {
        command(&format!("advise --rig fujitsu {options}")).fails_with(words);
    }
}

#[test]
fn what_the_model_does_not_cover_is_simulated() {
    let advise = |options: &str| {
        command(&format!(
            "advise --disks 4 --member-size 1G --size 64K --concurrency 2 --json {options}"
        ))
        .json()
    };
    let how = |advice: &Value| ["model_in_range", "simulated"].map(|key| advice[key] == true);
    assert_eq!(how(&advise("--rig cheetah-ultra1")), [true, false]);
    assert_eq!(how(&advise("--rig sata-ssd")), [false, true]);
    let stream = "--rig cheetah-ultra1 --sequential 100";
    let advice = advise(stream);
    assert_eq!(how(&advice), [false, true]);
    let array = format!(
        "--disks 4 --member-size 1G --chunk {} --scheduler auto --consistency journal",
        advice["chunk_bytes"]
    );
    let simulated =
        command(&format!("sim array {stream} {array} --size 64K --concurrency 2 --json")).json();
    assert_near(number(&advice, "mib_per_s"), number(&simulated, "mib_per_s"), 0.1);
    assert_eq!(simulated["model_in_range"], false);
}

#[test]
fn a_trace_is_tried_on_other_arrays() {
    let folder = temp_dir();
    let line = |i: u64| {
        format!(
            "{},{},{},8192\n",
            i * 40,
            ["read", "write"][i as usize % 2],
            i * i * 7919 % 131_071 * 8192
        )
    };
    let lines: String = (0..200).map(line).collect();
    fs::write(folder.path().join("trace"), format!("time_ms,op,offset,length\n{lines}")).unwrap();
    let options =
        "--disks 4 --member-size 1G --consistency bitmap --compare-disks 8 --compare-rig sata-ssd";
    let mut advise = command(&format!(
        "advise --rig cheetah-ultra1 --trace trace --concurrency 16 --json {options}"
    ));
    let advice = advise.current_dir(&folder).json();
    let row = |rig: &str, level: u8, disks: u8| {
        let mut rows = advice["what_if"].as_array().unwrap().iter();
        rows.find(|row| row["rig"] == rig && row["level"] == level && row["disks"] == disks)
            .unwrap()
    };
    let [raid5, raid6, raid0, wide] =
        [(5, 4), (6, 4), (0, 4), (5, 8)].map(|(level, disks)| row("cheetah-ultra1", level, disks));
    assert_eq!(raid5["mib_per_s"], advice["mib_per_s"]);
    assert_eq!([raid0, raid5, raid6].map(|row| number(row, "failures_tolerated")), [0.0, 1.0, 2.0]);
    assert_eq!(raid6["capacity_bytes"], 2u64 << 30);
    assert!(number(wide, "mib_per_s") > 1.3 * number(raid5, "mib_per_s"), "{advice}");
    let flash = row("sata-ssd", 5, 4);
    for key in ["latency_p99_ms", "rebuild_s"] {
        assert!(4.0 * number(flash, key) < number(raid5, key), "{advice}");
    }
    assert!(raid0["rebuild_s"].is_null());
}
