//! Members that are exports of other servers.

use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::process::Signal;

use crate::cli::{assert_holds, beside, filled_array, state};
use crate::harness::*;

const SEVERAL_RETRIES: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
enum Server {
    Nbdkit,
    QemuNbd,
}

/// The URI under which [`export`] serves the array's first member.
fn uri(array: &TempArray) -> String {
    format!("nbd+unix:///?socket={}", beside(array, "remote.sock"))
}

fn export(server: Server, array: &TempArray, file: &str) -> Process {
    let socket = beside(array, "remote.sock");
    let _ = std::fs::remove_file(&socket);
    let mut process = Process::spawn(&mut match server {
        Server::Nbdkit => tool("nbdkit", &["-f", "-U", &socket, "file", file]),
        Server::QemuNbd => tool("qemu-nbd", &["-t", "-f", "raw", "-k", &socket, file]),
    });
    process.wait_until("its socket", |_| UnixStream::connect(&socket).is_ok());
    process
}

fn serve(array: &TempArray) -> Daemon {
    array.serve_without(&[0], &[&uri(array)])
}

fn wait_for_health(daemon: &mut Daemon, health: &str) {
    daemon.wait_for_status(health, |status| status["health"] == health);
}

#[test]
fn a_server_that_is_killed_under_load_catches_up_when_it_returns() {
    for kind in [Server::Nbdkit, Server::QemuNbd] {
        let array = TempArray::create(3, &[]);
        let server = export(kind, &array, array.member(0));
        let mut daemon = serve(&array);
        let job = Fio::new(4 * MIB, 2).with(&["--rate_iops=,150", "--fsync=16"]);
        let fio = job.start(&daemon.uri());
        daemon.wait_for_status("writes", |status| status["journal_commits"].as_u64() > Some(2));
        drop(server);
        wait_for_health(&mut daemon, "degraded");
        let _server = export(kind, &array, array.member(0));
        daemon.wait_until_settled();
        fio.wait().expect_code(0);
        daemon.command(&["fail", array.member(1)]).succeeds();
        job.verify(&daemon.uri());
        daemon.stop();
    }
}

#[test]
fn a_server_that_is_down_at_the_start_joins_later() {
    let array = TempArray::create(3, &[]);
    let mut daemon = serve(&array);
    let data = random_bytes(6, MIB as usize);
    daemon.write_all(&data);
    assert_eq!(daemon.status()["health"], "degraded");
    let _server = export(Server::Nbdkit, &array, array.member(0));
    daemon.wait_until_settled();
    daemon.command(&["fail", array.member(2)]).succeeds();
    assert_holds(&daemon, &data);
}

#[test]
fn a_stranger_at_the_members_address_is_untouched() {
    let (array, _) = filled_array(&[]);
    let stranger = array.path("stranger.img");
    let bytes = random_bytes(7, 64 * MIB as usize);
    std::fs::write(&stranger, &bytes).unwrap();
    let server = export(Server::Nbdkit, &array, array.member(0));
    let mut daemon = serve(&array);
    drop(server);
    let _server = export(Server::Nbdkit, &array, stranger.to_str().unwrap());
    daemon.process.wait_until("a refusal", |daemon| daemon.stderr().contains("not a member"));
    assert_eq!(daemon.status()["health"], "degraded");
    daemon.stop();
    assert_same_bytes(&std::fs::read(stranger).unwrap(), &bytes, "the stranger");
}

#[test]
fn a_member_that_was_replaced_stays_out() {
    let (array, _) = filled_array(&[]);
    let _server = export(Server::Nbdkit, &array, array.member(0));
    let daemon = serve(&array);
    let (other_spelling, new) = (uri(&array).replace("///", "//"), beside(&array, "new.img"));
    daemon.command(&["replace", &other_spelling, &new, "--member-size=64M", "--wait"]).succeeds();
    std::thread::sleep(SEVERAL_RETRIES);
    assert_eq!(state(&daemon.status(), &uri(&array)), "unlisted");
}

#[test]
fn a_member_that_the_operator_failed_stays_out() {
    let (array, _) = filled_array(&[]);
    let server = export(Server::QemuNbd, &array, array.member(0));
    let daemon = serve(&array);
    daemon.command(&["fail", &uri(&array)]).succeeds();
    drop(server);
    let _server = export(Server::QemuNbd, &array, array.member(0));
    std::thread::sleep(SEVERAL_RETRIES);
    assert_eq!(state(&daemon.status(), &uri(&array)), "faulty");
    daemon.command(&["add", &uri(&array), "--wait"]).succeeds();
}

#[test]
fn a_pause_of_the_daemon_counts_against_no_member() {
    let array = TempArray::create(2, &["--level=1"]);
    let (socket, log) = (beside(&array, "remote.sock"), beside(&array, "requests"));
    let mut nbdkit = tool("nbdkit", &["-f", "-U", &socket, "--filter=log", "--filter=delay"]);
    nbdkit.args(["file", array.member(0), &format!("logfile={log}"), "wdelay=100ms"]);
    let mut server = Process::spawn(&mut nbdkit);
    server.wait_until("its socket", |_| UnixStream::connect(&socket).is_ok());
    let mut daemon = array.serve_without(&[0], &[&uri(&array), "--write-deadline=2s"]);

    let writes = || std::fs::read_to_string(&log).unwrap().matches(" Write id").count();
    let before = writes();
    let mut client = tool("qemu-io", &["-f", "raw", "-c", "write 0 1M", "-c", "flush"]);
    let client = Process::spawn(client.arg(daemon.uri()));
    wait_until("a write that the server owes an answer to", || writes() > before);
    daemon.process.signal(Signal::STOP);
    // Longer than the array and the connection wait for a write.
    std::thread::sleep(Duration::from_millis(4500));
    daemon.process.signal(Signal::CONT);
    client.wait().expect_code(0);
    assert_eq!(daemon.status()["health"], "healthy");
    let log = daemon.stop();
    assert!(!log.contains("WARN"), "{log}");
}

#[test]
fn data_that_the_server_has_only_cached_is_not_called_a_hole() {
    let array = TempArray::create(1, &["--level=0"]);
    let socket = beside(&array, "remote.sock");
    let mut nbdkit = tool("nbdkit", &["-f", "-U", &socket, "--filter=cache", "file"]);
    let mut server = Process::spawn(nbdkit.args([array.member(0), "cache=writeback"]));
    server.wait_until("its socket", |_| UnixStream::connect(&socket).is_ok());
    let daemon = serve(&array);
    let script = "h.pwrite(b'x' * 65536, 8 << 20)
h.block_status(65536, 8 << 20, lambda _c, _o, runs, _e: print(runs[1]))";
    let mut client = tool("/usr/bin/python3", &["-m", "nbd", "--base-allocation", "-u"]);
    assert_eq!(client.args([&daemon.uri(), "-c", script]).succeeds(), "0\n");
}
