use std::fs;

use super::*;

#[test]
fn a_recording_has_every_request_and_replays() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    let trace = array.path("load.csv");
    let mut recorder = Process::spawn(daemon.command(&["record"]).arg(&trace));
    let lines = || fs::read_to_string(&trace).unwrap_or_default();
    recorder.wait_until("the recording to begin", |_| !lines().is_empty());
    daemon.nbdsh(
        "h.pwrite(bytes(8192), 4096); h.pwrite(bytes(512), 0, nbd.CMD_FLAG_FUA); h.flush()\n\
         h.trim(65536, 65536); h.pread(512, 1024)",
    );
    recorder.wait_until("the last request", |_| lines().contains("read"));
    drop(recorder);
    let text = lines();
    let requests: Vec<_> =
        text.lines().skip(1).map(|line| line.split_once(',').unwrap().1).collect();
    let expected =
        ["write,4096,8192", "fua,0,512", "flush,0,0", "discard,65536,65536", "read,1024,512"];
    assert_eq!(requests, expected);
    let replayed = command("sim replay --rig sata-ssd --json").arg(&trace).json();
    assert_eq!(
        ["requests", "flushes", "discards"].map(|key| number(&replayed, key)),
        [3.0, 1.0, 1.0]
    );

    let again = || daemon.command(&["record", "--seconds", "0.01", "--json"]);
    again().arg(&trace).fails_with("--force");
    again().args(["--force", array.member(0)]).fails_with("is not a recording");
    assert_eq!(again().arg("--force").arg(&trace).json()["requests"], 0);
}

#[test]
fn advice_for_a_running_array_takes_its_shape_and_its_load() {
    let array =
        TempArray::create(4, &["--level", "6", "--chunk", "32K", "--consistency", "bitmap"]);
    let daemon = array.serve(&["--emulate", "cheetah-ultra1"]);
    daemon.command(&["advise", "--seconds", "0.1"]).fails_with("no read or write");
    let job = "--name=a --thread --ioengine=nbd --rw=randread --bs=16k --time_based --runtime=1h";
    let mut fio = tool("fio", &job.split(' ').collect::<Vec<_>>());
    let mut fio = Process::spawn(fio.arg(format!("--uri={}", daemon.uri())));
    fio.wait_until("a load", |_| {
        daemon.http_get("/metrics").contains("raidd_workload_concurrency")
    });
    let advice = daemon.command(&["advise", "--seconds", "1", "--json"]).json();
    assert_eq!(advice["rig"], "cheetah-ultra1");
    let keys = ["level", "disks", "request_bytes", "concurrency"];
    assert_eq!(keys.map(|key| number(&advice, key)), [6.0, 4.0, 16384.0, 1.0]);
    assert!(advice["create"].as_str().unwrap().contains("bitmap"));
    let mut rows = advice["what_if"].as_array().unwrap().iter();
    assert!(rows.any(|row| row["level"] == 6 && row["chunk_bytes"] == 32 << 10), "{advice}");

    let plain = TempArray::create(3, &[]);
    plain.serve(&[]).command(&["advise"]).fails_with("--rig");
}
