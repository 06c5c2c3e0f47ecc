//! What a client sees of each fault on a plain disk, and of aiming it.

use crate::harness::*;

/// Runs Python against a plain disk. `fault` injects one, and `error` names a call's error.
#[track_caller]
fn on_plain_disk(options: &[&str], script: &str) -> String {
    let array = TempArray::create(1, &["--level=0"]);
    let daemon = array.serve(&[&["--emulate=instant"], options].concat());
    let data_offset = &daemon.status()["members"][0]["data_offset_bytes"];
    let command = [RAIDD, "fault", "--all", "--control", daemon.control.to_str().unwrap()];
    daemon.nbdsh(&format!(
        "import subprocess, time
K, start = 4096, {data_offset}
fault = lambda words: subprocess.check_output({command:?} + words.split())
put = lambda block, text: h.pwrite(text.encode() * K, block * K)
get = lambda block: chr(h.pread(K, block * K)[0] or 46)
def error(call, *arguments):
    try: call(*arguments)
    except nbd.Error as failure: return failure.errno
def same(found, expected): assert found == expected, found
{script}"
    ))
}

#[test]
fn errors_pass_through_once_and_the_disk_goes_on() {
    on_plain_disk(
        &["--volatile-cache=1M"],
        "
fault('write-error --at write:2 --pass-through')
same([error(put, block, 'a') for block in range(3)] + [error(h.flush)], [None, 'EIO', None, None])
fault(f'read-error --offset {start + 2 * K} --count 2 --pass-through')
same([error(get, block) for block in (0, 2, 2, 2)], [None, 'EIO', 'EIO', None])
fault('fail-flush --at flush:2 --pass-through')
same([error(h.flush), error(put, 0, 'b'), error(h.flush), error(h.flush)], [None, None, 'EIO', None])
same([get(block) for block in range(3)], ['a', '.', 'a'])
fault('failing --pass-through')
same([error(get, 0), error(put, 0, 'c'), error(h.flush)], ['EIO'] * 3)
fault('clear')
same(get(0), 'a')",
    );
}

#[test]
fn the_same_seed_fails_the_same_writes() {
    let script = "fault('fail-writes --chance 0.5 --pass-through')
print([error(put, 0, 'a') for _ in range(40)])";
    let [first, again, other] =
        ["1", "1", "2"].map(|seed| on_plain_disk(&["--seed", seed], script));
    assert!(first == again && first != other && first.contains("EIO") && first.contains("None"));
}

#[test]
fn lost_and_misdirected_writes_give_no_error() {
    on_plain_disk(
        &[],
        "
fault('lost-write --at write:2')
fault(f'misdirected-write --at write:3 --to {start + 4 * K}')
for block, text in enumerate('abcd'): put(block, text)
same(''.join(map(get, range(5))), 'a..dc')",
    );
}

#[test]
fn a_disk_that_ignores_flushes_loses_flushed_writes_when_its_power_goes_and_comes() {
    on_plain_disk(
        &["--volatile-cache=1M"],
        "
put(0, 'a'); h.flush()
fault('ignore-flushes')
for cut in range(10):
    for block in range(1, 9): put(block, str(cut))
    h.flush()
    fault('power-cut --at read')
    same(error(get, 0), 'EIO')
    fault('power-on')
    same(get(0), 'a')
    if any(get(block) != str(cut) for block in range(1, 9)): break
else: assert False",
    );
}

#[test]
fn a_fault_ends_when_its_time_is_up() {
    on_plain_disk(
        &[],
        "
fault('hung --at read --for 300ms')
began = time.monotonic(); get(0); assert time.monotonic() - began >= 0.3
fault('power-cut --at write:2 --for 100ms')
same([error(put, 0, 'a'), error(put, 0, 'b')], [None, 'EIO'])
while error(get, 0): time.sleep(0.05)
same(get(0), 'a')",
    );
}

#[test]
fn without_space_only_holes_cannot_be_written() {
    on_plain_disk(
        &[],
        "
put(0, 'a'); h.flush()
fault('no-space')
same([error(put, 0, 'b'), error(put, 999, 'b'), error(h.flush)], [None, 'ENOSPC', None])
fault('clear')
put(999, 'c')",
    );
}

#[test]
fn a_mirror_drops_a_disk_for_any_failed_write_or_flush() {
    for kind in ["failing", "fail-writes", "write-error", "fail-flush", "power-cut"] {
        let array = TempArray::create(2, &["--level=1"]);
        let daemon = array.serve(&["--emulate=instant"]);
        daemon.command(&["fault", kind, array.member(0)]).succeeds();
        daemon.write_all(&random_bytes(1, 4096));
        assert_eq!(crate::cli::state(&daemon.status(), array.member(0)), "faulty", "{kind}");
    }
}

#[test]
fn an_aim_that_makes_no_sense_is_refused() {
    let array = TempArray::create(2, &["--level=1"]);
    let daemon = array.serve(&["--emulate=instant"]);
    for (arguments, words) in [
        ("dead --at write:0", "the next one is 1"),
        ("dead --offset 1T", "beyond"),
        ("dead --chance 0.5", "use `failing`"),
        ("slow --count 1", "--delay"),
        ("clear --for 1s", "at once"),
        ("ignore-flushes", "--volatile-cache"),
        ("write-error --pass-through", "plain disk"),
        ("lost-write --pass-through", "I/O error"),
    ] {
        daemon.command(&["fault", "--all"]).args(arguments.split(' ')).fails_with(words);
    }
    assert!(daemon.status()["injected_faults"].is_null());
}
