//! Several users of one array, or of one member.

use crate::cli::assert_mentions;
use crate::harness::*;

/// A client that stays, with two connections that it has written through.
fn lasting_client(daemon: &Daemon) -> Process {
    let script = "import time; g = nbd.NBD(); g.connect_uri(h.get_uri())
h.pwrite(b'a', 0); g.pwrite(b'b', 1); print('ready', flush=True); time.sleep(3600)";
    let mut client = tool("/usr/bin/python3", &["-m", "nbd", "-u", &daemon.uri(), "-c", script]);
    let mut client = Process::spawn(&mut client);
    client.wait_until("its writes", |client| client.stdout().contains("ready"));
    client
}

#[test]
fn status_lists_the_clients() {
    let array = TempArray::create(3, &[]);
    let mut daemon = array.serve(&[]);
    let client = lasting_client(&daemon);
    let name = format!("pid {}", client.id());
    assert_eq!(daemon.status()["clients"][0]["peer"], name.as_str());
    assert_mentions(
        &daemon.command(&["status"]).succeeds(),
        &format!("client: {name}, 2 connections"),
    );
    daemon.nbdsh("h.pwrite(b'c', 2)");
    drop(client);
    daemon.wait_for_status("it to leave", |status| status["clients"] == serde_json::json!([]));
}

#[test]
fn beside_a_single_writer_other_clients_only_read() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&["--single-writer"]);
    let writer = lasting_client(&daemon);
    let rude = "h.set_strict_mode(0); print(h.is_read_only(), bytes(h.pread(2, 0)))
try: h.pwrite(b'x', 0)
except nbd.Error as error: print(error.errno)";
    assert_eq!(daemon.nbdsh(rude), "True b'ab'\nEPERM\n");
    drop(writer);
    wait_until("the next writer's turn", || daemon.nbdsh(rude).starts_with("False"));
}

#[test]
fn over_tcp_a_single_writer_has_one_connection() {
    let array = TempArray::create(3, &[]);
    let daemon =
        array.serve(&["--single-writer", "--listen", &format!("127.0.0.1:{}", free_port())]);
    let script = "g = nbd.NBD(); g.connect_uri(h.get_uri())
print(h.can_multi_conn(), h.is_read_only(), g.is_read_only())";
    assert_eq!(daemon.nbdsh(script), "False False True\n");
}

#[test]
fn qemu_and_raidd_keep_each_other_off_a_member() {
    let array = TempArray::create(3, &[]);
    let qemu =
        |command| tool("qemu-io", &["-f", "raw", "-c", "length", "-c", command, array.member(0)]);
    for options in [&[][..], &["--read-only"]] {
        let daemon = array.serve(options);
        qemu("quit").fails_with("\"write\" lock");
        daemon.stop();
    }
    let socket = array.path("qemu.sock");
    let mut server = tool("qemu-nbd", &["-t", "-f", "raw", array.member(0), "-k"]);
    let _server = Process::spawn(server.arg(&socket));
    let uri = format!("nbd+unix:///?socket={}", socket.display());
    wait_until("QEMU to open it", || tool("nbdinfo", &["--size", &uri]).outcome().code == 0);
    for options in [&[][..], &["--read-only"]] {
        raidd(&["serve", "--run=true"]).args(options).args(&array.members).fails_with("QEMU");
    }
}
