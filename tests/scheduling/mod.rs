//! The schedulers under real clients, and `sim collective`.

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
