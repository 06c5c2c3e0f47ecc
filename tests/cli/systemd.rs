//! Readiness and socket activation.

use std::os::unix::net::{UnixDatagram, UnixStream};

use rustix::process::Signal;

use super::{assert_mentions, beside};
use crate::harness::*;

#[test]
fn readiness_is_announced_once_clients_can_connect() {
    let array = TempArray::create(3, &[]);
    let manager = UnixDatagram::bind(array.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let receive = || {
        let mut message = [0; 4096];
        let len = manager.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..len]).into_owned()
    };
    let socket = beside(&array, "nbd.sock");
    let mut serve = raidd(&["serve", "--unix", &socket]);
    let mut daemon =
        Process::spawn(serve.args(&array.members).env("NOTIFY_SOCKET", array.path("notify")));
    assert_mentions(&receive(), "READY=1");
    UnixStream::connect(&socket).unwrap();
    daemon.signal(Signal::TERM);
    assert_mentions(&receive(), "STOPPING=1");
    daemon.wait().expect_code(0);
}

#[test]
fn activated_sockets_take_the_place_of_the_named_one() {
    let array = TempArray::create(3, &[]);
    let (socket, unused) = (beside(&array, "nbd.sock"), beside(&array, "unused.sock"));
    let address = format!("127.0.0.1:{}", free_port());
    let mut activate = tool("systemd-socket-activate", &["-l", &address, "-l", &socket]);
    activate.args([RAIDD, "serve", "--unix", &unused]).args(&array.members);
    let mut daemon = Process::spawn(&mut activate);
    daemon.wait_until("the sockets", |daemon| daemon.stderr().matches("Listening on").count() == 2);
    for uri in [format!("nbd+unix:///?socket={socket}"), format!("nbd://{address}")] {
        let size = tool("nbdinfo", &["--size", &uri]).succeeds();
        assert_eq!(size.trim(), array.status()["size_bytes"].to_string());
    }
    assert!(!array.path("unused.sock").exists());
    daemon.signal(Signal::TERM);
    daemon.wait().expect_code(0);
    assert!(array.path("nbd.sock").exists(), "the socket is systemd's to remove");
}
