//! The schedulers under real clients, and `sim collective`.

use std::os::unix::net::UnixStream;

use crate::harness::*;

#[test]
fn fio_gets_its_data_back_from_emulated_disks_under_every_scheduler() {
    for scheduler in ["auto", "fifo", "sorted", "pipeline"] {
        let array = TempArray::create(4, &["--level", "5"]);
        let daemon = array.serve(&["--emulate", "cheetah-ultra1", "--scheduler", scheduler]);
        Fio::new(2 << 20, 2).with(&["--bs=32k"]).write(&daemon.uri());
        daemon.stop();
        array.assert_consistent();
    }
}

#[test]
fn a_cache_request_is_counted_as_a_prefetch_and_its_read_as_a_use() {
    for options in [&[][..], &["--emulate", "cheetah-ultra1"]] {
        let array = TempArray::create(2, &["--level", "0"]);
        // Members in memory take no advice, and the temporary folder may be there.
        let takes_hints = !options.is_empty() || !is_in_memory(array.member(0));
        let daemon = array.serve(options);
        let count = |what: &str| daemon.metric(&format!("raidd_prefetches_{what}_total"), &[]);
        daemon.nbdsh("h.cache(65536, 1 << 20)");
        if takes_hints {
            wait_until("the prefetch", || count("issued") == 1.0);
        }
        daemon.nbdsh("assert h.pread(65536, 1 << 20) == bytes(65536)");
        assert_eq!([count("used"), count("wasted")], [f64::from(takes_hints), 0.0]);
    }
}

#[test]
fn remote_members_that_name_a_bus_are_pipelined() {
    let array = TempArray::create(2, &["--level", "0"]);
    let export = |role: usize| {
        let socket = array.path(&format!("{role}.sock")).display().to_string();
        let mut server =
            Process::spawn(&mut tool("nbdkit", &["-f", "-U", &socket, "file", array.member(role)]));
        server.wait_until("its socket", |_| UnixStream::connect(&socket).is_ok());
        (server, format!("nbd+unix:///?socket={socket}&bus=shelf"))
    };
    let [(_first, a), (_second, b)] = [0, 1].map(export);
    let daemon = array.serve_without(&[0, 1], &[&a, &b]);
    let data = random_bytes(1, 4 << 20);
    daemon.write_all(&data);
    // `auto` tries a pipeline only on drives that share a bus.
    let reads = ["--ioengine=nbd", "--name=reads", "--rw=randread", "--bs=32k", "--iodepth=32"];
    wait_until("a trial of the pipeline", || {
        tool("fio", &reads).args(["--size=32m", &format!("--uri={}", daemon.uri())]).succeeds();
        daemon.metric("raidd_prefetches_used_total", &[]) >= 32.0
    });
    assert_same_bytes(&daemon.read_all()[..data.len()], &data, "the array");
}

fn is_in_memory(path: &str) -> bool {
    let mut stat = tool("stat", &["--file-system", "--format=%T", path]);
    stat.output().is_ok_and(|output| output.stdout.starts_with(b"tmpfs"))
}

#[test]
fn sim_collective_shows_what_sorting_is_worth() {
    let mib_per_s = |method| {
        let mut command = raidd(&["sim", "collective", "--pattern", "rb", "--record", "8K"]);
        command.args(["--placement", "random", "--method", method, "--trials", "1", "--json"]);
        command.json()["mib_per_s"].as_f64().unwrap()
    };
    assert!(mib_per_s("presorted") > 1.3 * mib_per_s("directed"));
}

#[test]
fn sim_collective_says_what_is_wrong_with_its_arguments() {
    raidd(&["sim", "collective", "--pattern", "wa"]).fails_with("use r or w");
    raidd(&["sim", "collective", "--record", "11M"]).fails_with("record's size");
    raidd(&["sim", "collective", "--processors", "0"]).fails_with("number of processors");
}
