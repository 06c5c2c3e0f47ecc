use super::*;

fn simulate(options: &str) -> Value {
    command(&format!("sim array --rig fujitsu --disks 8 --requests 600 --json {options}")).json()
}

#[test]
fn the_model_stands_beside_the_simulation() {
    for options in ["", "--op write", "--missing 2", "--size 16K --distribution exponential"] {
        let report = simulate(options);
        for key in ["mib_per_s", "latency_ms", "utilization"] {
            assert_near(number(&report, &format!("model_{key}")), number(&report, key), 0.15);
        }
    }
}

#[test]
fn a_seed_repeats_a_run() {
    assert_eq!(simulate("--seed 7"), simulate("--seed 7"));
    assert_ne!(simulate("--seed 7"), simulate("--seed 8"));
}

#[test]
fn small_requests_cost_what_the_table_of_levels_says() {
    let rate =
        |options| number(&simulate(&format!("--size 4K --concurrency 64 {options}")), "mib_per_s");
    let striped = rate("--level 0");
    assert_near(rate("--level 5 --op write") / striped, 1.0 / 4.0, 0.15);
    assert_near(rate("--level 6 --op write") / striped, 1.0 / 6.0, 0.15);
    assert_near(rate("--level 3") / striped, 1.0 / 8.0, 0.2);
}

#[test]
fn impossible_experiments_are_refused() {
    for (options, words) in [
        ("--chunk 1000", "multiple of 512"),
        ("--level 2", "use 0, 1, 3"),
        ("--level 0 --missing 1", "lose fewer"),
        ("--level 3 --consistency journal", "leave out --consistency"),
        ("--size 32M --concurrency 4096", "1 GiB"),
        ("--size 32M --member-size 1M", "too small"),
    ] {
        command(&format!("sim array --rig fujitsu --disks 4 {options}")).fails_with(words);
    }
}

#[test]
fn tails_and_flushes_are_reported() {
    let writes = "--op write --size 4K --concurrency 1 --member-size 64M --consistency bitmap";
    let report = simulate(writes);
    let tail =
        ["latency_p50_ms", "latency_p90_ms", "latency_p99_ms"].map(|key| number(&report, key));
    assert!(tail[0] > 0.0 && tail[0] < tail[1] && tail[1] < tail[2], "{report}");
    assert!(report["flush_ms"].is_null());
    // One client waits for nothing but its flushes, so they account for all of its time.
    let journal = simulate(&format!("{} --flush-every 4", writes.replace("bitmap", "journal")));
    assert_near(number(&journal, "flush_ms") / 4.0, 1e3 / number(&journal, "requests_per_s"), 0.02);
}
