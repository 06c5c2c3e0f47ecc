//! Members that go away and come back, with no command from an operator.

use std::fs;
use std::os::unix::net::UnixStream;

use crate::cli::{assert_holds, assert_mentions, beside, blank_disk, filled, filled_array, state};
use crate::harness::*;

/// Serves a member through nbdkit. Returns the server and its URI.
pub(crate) fn nbdkit(array: &TempArray, role: usize, options: &[&str]) -> (Process, String) {
    let socket = beside(array, &format!("{role}.sock"));
    let _ = fs::remove_file(&socket);
    let mut command = tool("nbdkit", &["-f", "-U", &socket]);
    let (filters, settings) = options.iter().partition::<Vec<&&str>, _>(|it| it.starts_with("--"));
    let mut server =
        Process::spawn(command.args(filters).args(["file", array.member(role)]).args(settings));
    server.wait_until("its socket", |_| UnixStream::connect(&socket).is_ok());
    (server, format!("nbd+unix:///?socket={socket}"))
}

fn serve_all(array: &TempArray) -> (Vec<Process>, Vec<String>) {
    (0..array.members.len()).map(|role| nbdkit(array, role, &[])).unzip()
}

fn wait_for_suspension(daemon: &mut Daemon) {
    daemon.wait_for_status("the array to be suspended", |status| status["suspended"] == true);
}

#[test]
fn an_array_whose_servers_all_restart_goes_on() {
    for (level, consistency) in [("5", "journal"), ("1", "bitmap"), ("0", "none")] {
        let (array, data) = filled(TempArray::of_shape(Shape::of_level(level), consistency, &[]));
        let (servers, uris) = serve_all(&array);
        let mut daemon = Daemon::serve(raidd(&["serve"]).args(&uris));
        drop(servers);
        wait_for_suspension(&mut daemon);
        assert_mentions(daemon.status()["action"].as_str().unwrap(), "by itself");

        let _servers = serve_all(&array);
        daemon.wait_until_settled();
        assert_holds(&daemon, &data);
        daemon.write_all(b"written again");
        daemon.stop();
    }
}

#[test]
fn a_read_only_array_goes_on_too() {
    let (array, data) = filled_array(&[]);
    let (servers, uris) = serve_all(&array);
    let mut daemon = Daemon::serve(raidd(&["serve", "--read-only"]).args(&uris));
    let before = array.fingerprint();
    drop(servers);
    wait_for_suspension(&mut daemon);
    let _servers = serve_all(&array);
    daemon.wait_for_status("it to go on", |status| status["suspended"] == false);
    assert_holds(&daemon, &data);
    daemon.stop();
    assert_eq!(array.fingerprint(), before);
}

#[test]
fn local_members_are_opened_again_when_they_return() {
    let (array, data) = filled_array(&[]);
    let mut daemon = array.serve(&[]);
    // A file that is deleted under the daemon is as gone as a disk that is pulled.
    let copies = [0, 1].map(|role| array.path(&format!("copy{role}")));
    for (member, copy) in array.members.iter().zip(&copies) {
        fs::copy(member, copy).unwrap();
        fs::remove_file(member).unwrap();
    }
    let write =
        "try: h.pwrite(b'x', h.get_size() - 1); h.flush()\nexcept nbd.Error: print('failed')";
    assert_eq!(daemon.nbdsh(write), "failed\n");
    wait_for_suspension(&mut daemon);
    copies.iter().zip(&array.members).for_each(|(copy, member)| fs::rename(copy, member).unwrap());
    daemon.wait_until_settled();
    assert_holds(&daemon, &data);
    daemon.stop();
    array.assert_consistent();
}

#[test]
fn emulated_disks_come_back_once_their_faults_are_cleared() {
    let (array, data) = filled_array(&[]);
    let mut daemon = array.serve(&["--emulate=sata-7200"]);
    daemon.command(&["fault", "dead", "--all"]).succeeds();
    daemon.nbdsh("try: h.pread(1 << 20, 0)\nexcept nbd.Error: pass");
    wait_for_suspension(&mut daemon);
    daemon.command(&["fault", "clear", "--all"]).succeeds();
    daemon.wait_until_settled();
    assert_holds(&daemon, &data);
}

#[test]
fn a_lost_connection_is_named_as_the_cause() {
    let array = TempArray::create(3, &[]);
    let (server, uri) = nbdkit(&array, 0, &[]);
    let mut daemon = array.serve_without(&[0], &[&uri]);
    drop(server);
    daemon.wait_for_status("the loss", |status| state(status, &uri) == "faulty");
    let member = &daemon.status()["members"][0];
    assert_eq!(member["cause"], "disconnected");
    assert_mentions(member["reason"].as_str().unwrap(), "connection");
}

#[test]
fn a_local_disk_that_is_late_joins_and_a_stranger_does_not() {
    let array = TempArray::create(3, &[]);
    let away = array.path("away");
    fs::rename(&array.members[2], &away).unwrap();
    let mut daemon = array.serve(&[]);
    let data = random_bytes(2, MIB as usize);
    daemon.write_all(&data);

    sparse_file(&array.members[2], 64 * MIB);
    daemon.process.wait_until("a refusal", |daemon| daemon.stderr().contains("not a member"));
    assert!(fs::read(&array.members[2]).unwrap() == vec![0; 64 * MIB as usize]);
    fs::rename(away, &array.members[2]).unwrap();
    daemon.wait_until_settled();
    daemon.command(&["fail", array.member(0)]).succeeds();
    assert_holds(&daemon, &data);
}

#[test]
fn the_old_disks_of_a_replaced_mirror_are_refused_with_the_reason() {
    let array = TempArray::create(2, &["--level=1"]);
    let daemon = array.serve(&[]);
    for role in 0..2 {
        let new = blank_disk(&array, &format!("new{role}"), 64 * MIB);
        daemon.command(&["replace", array.member(role), &new, "--wait"]).succeeds();
    }
    daemon.write_all(b"newer");
    daemon.stop();
    raidd(&["serve", "--run=true"]).args(&array.members).fails_with("replaced");
    let status = array.status();
    assert_mentions(status["action"].as_str().unwrap(), "took their place");
    assert!(status["next_command"].is_null(), "{status}");
}

#[test]
fn a_local_disk_that_is_unplugged_is_caught_up_when_it_is_back() {
    let array = TempArray::create(3, &["--member-size=16M"]);
    let mut daemon = array.serve(&[]);
    daemon.write_all(b"before");
    let shelved = array.path("shelved");
    fs::copy(array.member(1), &shelved).unwrap();
    fs::remove_file(array.member(1)).unwrap();
    let data = random_bytes(2, MIB as usize);
    daemon.write_all(&data);
    assert_eq!(daemon.status()["health"], "degraded");

    fs::rename(shelved, array.member(1)).unwrap();
    daemon.wait_until_settled();
    daemon.stop();
    assert_holds(&array.serve_without(&[0], &[]), &data);
}
