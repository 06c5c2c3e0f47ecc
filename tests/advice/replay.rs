//! `sim replay` on what the real tools write, and through arrays.

use std::fs;
use std::path::Path;

use super::*;

fn replay(folder: &Path, options: &str) -> Value {
    command(&format!("sim replay --rig sata-7200 --json {options}")).current_dir(folder).json()
}

fn shell(folder: &Path, line: &str) -> String {
    tool("bash", &["-o", "pipefail", "-c", line]).env("RAIDD", RAIDD).current_dir(folder).succeeds()
}

/// The files of two CPUs, with reads, writes, FUA, flushes, discards and events that mean nothing.
fn write_blktrace(folder: &Path) {
    let [read, write, flush, notify, discard, fua] =
        [0, 1, 2, 10, 13, 15].map(|bit| 1 << (16 + bit));
    let kinds =
        [read, write, read, write | fua, write | flush, discard | write, write | flush | fua];
    // Q, G, I, D and C, each with its category.
    let stages: [u32; 5] = [1 | 16 << 16, 4 | 16 << 16, 12 | 16 << 16, 7 | 64 << 16, 8 | 128 << 16];
    let mut files = [(0u32, Vec::new()), (0, Vec::new())];
    let mut event = |cpu: u32, ns: u64, sector: u64, len: u32, action: u32, payload: &[u8]| {
        let (sequence, file) = &mut files[cpu as usize];
        *sequence += 1;
        file.extend([0x6561_7407, *sequence].into_iter().flat_map(u32::to_ne_bytes));
        file.extend([ns, sector].into_iter().flat_map(u64::to_ne_bytes));
        file.extend([len, action, 77, 8 << 20, cpu].into_iter().flat_map(u32::to_ne_bytes));
        file.extend([0, payload.len() as u16].into_iter().flat_map(u16::to_ne_bytes));
        file.extend(payload);
    };
    event(0, 0, 0, 0, notify, b"my app\0");
    for (number, kind) in (0..70u64).zip(kinds.into_iter().cycle()) {
        let len = if kind == write | flush { 0 } else { 8192 };
        for (step, stage) in (1..).zip(stages) {
            let (ns, sector) = (number * 30_000_000 + step * 1000, number * 7919 % 101 * 80_000);
            event((number % 3 % 2) as u32, ns, sector, len, kind | stage, &[]);
        }
    }
    for (cpu, (_, file)) in files.iter().enumerate() {
        fs::write(folder.join(format!("sda.blktrace.{cpu}")), file).unwrap();
    }
}

#[test]
fn binary_events_agree_with_blkparse_under_every_filter() {
    let folder = temp_dir();
    write_blktrace(folder.path());
    let figures = |report: Value| {
        ["requests", "reads", "flushes", "discards", "service_ms"].map(|key| report[key].clone())
    };
    let whole = figures(replay(folder.path(), "sda.blktrace.0"));
    assert_eq!(whole[..4], [50, 20, 20, 10]);
    assert_eq!(figures(replay(folder.path(), "sda")), whole);
    for source in [
        "cat sda.blktrace.1 sda.blktrace.0",
        "blkparse -i sda",
        "blkparse -i sda -s -t | gzip",
        "blkparse -i sda -a queue | zstd -19",
        "blkparse -i sda -a issue",
        "blkparse -i sda -a complete",
        "blkparse -i sda -a issue -a complete -O -d dump >/dev/null && zstd -c dump",
    ] {
        let line = format!("{{ {source}; }} | $RAIDD sim replay --rig sata-7200 --json -");
        let report: Value = serde_json::from_str(&shell(folder.path(), &line)).unwrap();
        let lacks_queue_events = source.contains("issue") || source.contains("complete");
        assert_eq!(report["warnings"][0]["kind"] == "events", lacks_queue_events, "{source}");
        assert_eq!(figures(report), whole, "{source}");
    }
}

#[test]
fn fios_times_are_read_in_fios_unit() {
    let folder = temp_dir();
    let job = "fio --name=j --ioengine=null --size=4m --rw=randtrimwrite --number_ios=20 --thinktime=20ms";
    shell(folder.path(), &format!("{job} --write_iolog=log"));
    let report = replay(folder.path(), "log");
    assert!((0.3..100.0).contains(&number(&report, "elapsed_s")), "{report}");
    let log = fs::read_to_string(folder.path().join("log")).unwrap();
    assert_eq!(report["requests"], log.matches(" write ").count());
    assert_eq!(report["discards"], log.matches(" trim ").count());
}

/// Rounds of two writes, a read and a flush, far enough apart not to queue.
fn write_commits(folder: &Path) {
    let ops = ["write", "write", "read", "flush"];
    let line =
        |i: u64| format!("{},{},{},4096\n", i * 300, ops[i as usize % 4], (i * i % 97) << 22);
    let lines: String = (0..120).map(line).collect();
    fs::write(folder.join("trace"), format!("time_ms,op,offset,length\n{lines}")).unwrap();
}

#[test]
fn an_array_has_its_consistency_and_its_missing_members() {
    let folder = temp_dir();
    write_commits(folder.path());
    let run =
        |options| replay(folder.path(), &format!("trace --disks 4 --member-size 1G {options}"));
    let mean_ms = |report: &Value, op: &str| number(&report["by_op"][op], "mean_ms");
    let (bare, journal) = (run(""), run("--consistency journal"));
    assert!(mean_ms(&bare, "write") > 2.0 && mean_ms(&journal, "write") < 0.01, "{journal}");
    assert_eq!(number(&journal, "flush_ms"), mean_ms(&journal, "flush"));
    assert_ne!(run("--missing 1")["service_ms"], bare["service_ms"]);
    for (options, words) in [
        ("--missing 1,2", "lose fewer"),
        ("--missing 4", "no member 4"),
        ("--level 0 --consistency bitmap", "leave out --consistency"),
    ] {
        command(&format!("sim replay --rig sata-7200 --disks 4 {options} -")).fails_with(words);
    }
}

#[test]
fn a_summary_has_the_same_figures_and_no_list() {
    let folder = temp_dir();
    write_commits(folder.path());
    let mut full = replay(folder.path(), "trace");
    assert_eq!(
        full.as_object_mut().unwrap().remove("service_ms").unwrap().as_array().unwrap().len(),
        90
    );
    assert_eq!(replay(folder.path(), "trace --summary"), full);
}

#[test]
fn doubts_reach_the_user_of_either_command() {
    let folder = temp_dir();
    let lines = (0..300).map(|i| format!("{} 0 {} 8 1\n", i * 20_001, i * i * 7919 % 100_000_000));
    fs::write(folder.path().join("trace"), lines.collect::<String>()).unwrap();
    for line in ["sim replay trace", "advise --disks 4 --member-size 1G --trace trace"] {
        let stderr = |options| {
            let mut command = command(&format!("{line} --rig sata-7200 {options}"));
            command.current_dir(&folder).outcome().expect_code(0).stderr
        };
        assert!(stderr("").contains("--time-unit"));
        assert_eq!(stderr("--time-unit us"), "");
    }
}
