//! `sim bus`, `sim replay`, `sim validate` and `rigs`, and emulated members under `serve`.

mod disksim;

use std::fs;

use serde_json::Value;

use crate::harness::*;

fn sim(arguments: &str, more: &[&str]) -> std::process::Command {
    let words: Vec<_> =
        ["sim"].into_iter().chain(arguments.split(' ')).chain(more.iter().copied()).collect();
    raidd(&words)
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

fn service_ms(arguments: &str, trace: &str) -> Vec<f64> {
    let report = sim(arguments, &[trace, "--json"]).json();
    report["service_ms"].as_array().unwrap().iter().map(number).collect()
}

fn write(folder: &tempfile::TempDir, name: &str, text: &str) -> String {
    let path = folder.path().join(name);
    fs::write(&path, text).unwrap();
    path.to_str().unwrap().to_owned()
}

#[test]
fn rounds_come_from_the_polite_adapter_and_the_seed_fixes_the_result() {
    let run = |seed| {
        sim("bus --rig cheetah-ultra1 --size 128K --requests 2000 --json --seed", &[seed]).json()
    };
    let (polite, control) = (run("1"), &run("1")["eager_control"]);
    assert!(number(&polite["rounds_share"]) > 0.95);
    assert!(number(&polite["idle_ms_per_round"]) > 4.0 * number(&control["idle_ms_per_round"]));
    assert!(number(&polite["mib_per_s"]) < number(&control["mib_per_s"]));
    assert!((number(&polite["model_mib_per_s"]) / number(&polite["mib_per_s"]) - 1.0).abs() < 0.12);
    assert_eq!(polite, run("1"));
    assert_ne!(polite["mib_per_s"], run("2")["mib_per_s"]);
}

#[test]
fn a_printed_rig_can_be_edited_and_used() {
    let folder = temp_dir();
    let text = emudisk::rig::Rig::source("cheetah-ultra1").unwrap();
    let throughput =
        |rig: &str| number(&sim("bus --requests 500 --json --rig", &[rig]).json()["mib_per_s"]);
    let built_in = throughput("cheetah-ultra1");
    assert_eq!(throughput(&write(&folder, "same.toml", &text.replace('\n', "\r\n"))), built_in);
    assert!(
        throughput(&write(&folder, "slow.toml", &text.replace("rpm = 10033", "rpm = 3600")))
            < 0.7 * built_in
    );
    let wrong = write(&folder, "wrong.toml", &text.replace("rpm = 10033", "rpm = -1"));
    raidd(&["rigs", &wrong]).fails_with("`drive.rpm` is -1");
    assert_eq!(raidd(&["rigs", "--json"]).json().as_array().unwrap().len(), 16);
}

#[test]
fn the_plot_is_svg_and_keeps_a_rigs_name_as_text() {
    let folder = temp_dir();
    let text = emudisk::rig::Rig::source("wren-sparc20").unwrap();
    let rig = write(&folder, "rig.toml", &text.replace("\"wren-sparc20\"", "\"<b>&\""));
    let plot = write(&folder, "plot.svg", "");
    sim("bus --requests 100 --rig", &[&rig, "--plot", &plot]).succeeds();
    let svg = fs::read_to_string(&plot).unwrap();
    assert!(
        svg.contains("&lt;b&gt;&amp;") && svg.contains("disk 3") && svg.contains("eager control")
    );
    assert!(svg.matches("<rect").count() > 200);
}

#[test]
fn impossible_experiments_are_refused() {
    sim("bus --rig lightning --size 1000", &[]).fails_with("multiple of 512");
    sim("bus --rig lightning --size 1G", &[]).fails_with("multiple of 512");
    sim("bus --rig lightning --requests 3", &[]).fails_with("at least 8");
    sim("bus --rig lightening", &[]).fails_with("did you mean `lightning`");
}

#[test]
fn a_measured_time_never_steers_a_replay() {
    let folder = temp_dir();
    let replay = |measured_us| {
        let lines = (0..50).map(|i| format!("R Hit {} 8 {measured_us} 7000\n", i * i * 3000));
        service_ms("replay --rig cheetah-disksim", &write(&folder, "t", &lines.collect::<String>()))
    };
    assert_eq!(replay(1).len(), 50);
    assert_eq!(replay(1), replay(90_000));
}

#[test]
fn an_open_loop_queues_until_it_is_stretched_or_spread_over_an_array() {
    let folder = temp_dir();
    let lines = (0..200u64)
        .map(|i| format!("{} 0 {} 16 1\n", i * 5_000_000, i * i * 1_234_567 % 30_000_000));
    let trace = write(&folder, "t", &lines.collect::<String>());
    sim("replay --rig cheetah-disksim", &[&trace]).fails_with("--fold");
    let slowest = |options: &str| {
        let times = service_ms(&format!("replay --rig cheetah-disksim --fold {options}"), &trace);
        assert_eq!(times.len(), 200);
        times.into_iter().fold(0.0, f64::max)
    };
    assert!(slowest("--stretch 1") > 1000.0);
    assert!(slowest("--stretch 10") < 25.0);
    assert!(slowest("--concurrency 1") < 25.0);
    assert!(slowest("--disks 7 --level 5") < 200.0);
}

#[test]
fn fios_own_log_replays() {
    let folder = temp_dir();
    let job = "--name=j --filename=data --size=4m --rw=randrw --bs=8k --number_ios=100 --fsync=10 --write_iolog=log";
    tool("fio", &job.split(' ').collect::<Vec<_>>()).current_dir(&folder).succeeds();
    let log = folder.path().join("log");
    let report = sim("replay --rig sata-7200 --json", &[log.to_str().unwrap()]).json();
    let text = fs::read_to_string(log).unwrap();
    assert_eq!(
        report["requests"],
        text.matches(" read ").count() + text.matches(" write ").count()
    );
    assert_eq!(report["flushes"], text.matches(" sync ").count());
}

#[test]
fn a_bad_or_empty_trace_is_explained() {
    let folder = temp_dir();
    let replay = |text| sim("replay --rig lightning", &[&write(&folder, "t", text)]);
    replay("R Hit 0 8 1 1\n\nR Hit x 8 1 1\n").fails_with("line 3: the sector");
    replay("R Hit 0 9999999 1 1\n").fails_with("line 1: a request of");
    replay("\n").fails_with("no read or write");
}

#[test]
fn the_real_drives_traces_are_matched() {
    let Some(folder) = reference_data("data/real-drives") else { return };
    let table = raidlab::validation::emulator::trace_table(&folder).unwrap();
    assert_eq!(table.rows.iter().filter(|row| row.met == Some(true)).count(), 6, "{table:#?}");
}

#[test]
fn served_members_take_a_drives_time_even_where_nothing_was_written() {
    let array = TempArray::create(4, &["--level", "5"]);
    let daemon = array.serve(&["--emulate", "lightning"]);
    let began = std::time::Instant::now();
    // Each read but the first has just missed its sector, on a drive that has no cache.
    daemon.nbdsh("for _ in range(21): h.pread(4096, 1 << 20)");
    assert!(began.elapsed().as_secs_f64() > 20.0 * 0.0139);
    daemon.stop();
}

#[test]
fn each_served_member_has_its_own_rig_of_a_mix() {
    let array = TempArray::create(2, &["--level", "0", "--chunk", "1M"]);
    let daemon = array.serve(&["--emulate", "instant,lightning"]);
    let began = std::time::Instant::now();
    daemon.nbdsh("for _ in range(21): h.pread(4096, 1 << 20)");
    assert!(began.elapsed().as_secs_f64() > 20.0 * 0.0139);
    daemon.stop();
}

#[test]
fn commands_refuse_the_rigs_that_they_cannot_measure() {
    sim("bus --rig instant", &[]).fails_with("takes no time");
    sim("collective --rig instant", &[]).fails_with("takes no time");
    raidd(&["profile", "--rig", "instant"]).fails_with("takes no time");
    sim("bus --rig sata-ssd,nvme-ssd", &[]).fails_with("identical drives");
    let flash = sim("bus --rig sata-ssd --requests 200 --json", &[]).json();
    assert!(number(&flash["mib_per_s"]) > 100.0 && flash["model_mib_per_s"].is_null(), "{flash}");
}
