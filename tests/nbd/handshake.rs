//! Options, and how exports are found.

use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use raidd::nbd::{Export, Limits, Server, ServerError};

use super::support::wire::*;
use super::support::{TestServer, nbdsh};
use crate::harness::{Run, TempArray, free_port, tool};

/// Case 3.
#[test]
fn refused_options_leave_the_handshake_going() {
    let server = TestServer::start();
    let mut wire = server.dial().greet(3);
    for (option, data, refusal) in [
        (0x1234, vec![7; 1000], ERR_UNSUP),
        (0x1234, vec![7; 64 << 10], ERR_UNSUP),
        (GO, vec![7; (64 << 10) + 1], ERR_TOO_BIG),
        (LIST, vec![0], ERR_INVALID),
        (STRUCTURED_REPLY, vec![0], ERR_INVALID),
        (STARTTLS, vec![], ERR_POLICY),
        (GO, vec![], ERR_INVALID),
        (GO, vec![0xff; 6], ERR_INVALID),
        (INFO, [export_query(""), vec![0]].concat(), ERR_INVALID),
        (SET_META_CONTEXT, allocation_query(""), ERR_INVALID),
    ] {
        let (reply, text) = wire.option(option, &data);
        assert_eq!((reply, text.last()), (refusal, Some(&b'.')), "option {option}");
    }
    assert_eq!(wire.option(GO, &export_query("main")).0, ACK);
    assert_eq!(wire.read(0, 512), [0; 512]);
}

/// Case 8.
#[test]
fn export_name_is_padded_unless_the_client_declines() {
    let server = TestServer::start();
    for (flags, len) in [(3, 10), (1, 134), (2, 10), (0, 134)] {
        let mut wire = server.dial().greet(flags);
        wire.send_option(EXPORT_NAME, b"main");
        let answer = wire.take(len);
        assert_eq!(answer[..8], server.array.size_bytes().to_be_bytes());
        assert!(answer[10..].iter().all(|&byte| byte == 0));
        assert_eq!(wire.command(FLUSH, 0, 0), 0);
    }
}

/// Case 10.
#[test]
fn an_unknown_export_is_answered_with_the_known_ones() {
    let server = TestServer::start();
    let mut wire = server.dial().greet(3);
    let (reply, text) = wire.option(GO, &export_query("mian"));
    assert_eq!(reply, ERR_UNKNOWN);
    assert!(String::from_utf8(text).unwrap().contains(r#""main", "view""#));
    wire.send_option(EXPORT_NAME, b"mian");
    assert_eq!(wire.drain(), 0);
}

/// Case 10.
#[test]
fn probes_leave_nothing_in_the_log() {
    let array = TempArray::create(3, &[]);
    let port = free_port();
    let daemon = array.serve(&["--listen", &format!("127.0.0.1:{port}")]);
    Wire::tcp(port).open("");
    drop(TcpStream::connect(("127.0.0.1", port)));
    Wire::tcp(port).await_input();
    let mut browser = Wire::tcp(port);
    browser.send(&[b"GET / HTTP/1.0\r\n\r\n"]);
    browser.drain();
    let log = daemon.stop();
    assert!(
        !["client", "handshake", "WARN", "ERROR"].iter().any(|word| log.contains(word)),
        "{log}"
    );
}

#[test]
fn abort_is_acknowledged_and_unknown_flags_are_not() {
    let server = TestServer::start();
    let mut wire = server.dial().greet(3);
    assert_eq!(wire.option(ABORT, b"ignored").0, ACK);
    assert_eq!(wire.drain(), 0);
    assert_eq!(server.dial().greet(7).drain(), 0);
}

#[test]
fn nbdinfo_lists_every_export() {
    let server = TestServer::start();
    let list = tool("nbdinfo", &["--list", "--json", &server.uri("")]).json();
    let [main, view] = &list["exports"].as_array().unwrap()[..] else { panic!("{list}") };
    assert_eq!(
        [&main["export-name"], &view["export-name"], &main["description"]],
        ["main", "view", "for tests"]
    );
    assert_eq!([&main["is_read_only"], &view["is_read_only"]], [false, true]);
    assert_eq!(main["export-size"], server.array.size_bytes());
    assert_eq!(main["block_size_maximum"], 32 << 20);
    assert_eq!(main["contexts"][0], "base:allocation");
    for feature in ["cache", "df", "fast_zero", "flush", "fua", "multi_conn", "trim", "zero"] {
        assert_eq!(main[format!("can_{feature}")], true, "{feature}");
    }
}

#[test]
fn the_empty_name_is_the_first_export() {
    let server = TestServer::start();
    let script = "h.set_full_info(True); h.connect_uri(uri); print(h.get_canonical_export_name())";
    assert_eq!(nbdsh(&server.uri(""), script).trim(), "main");
}

#[test]
fn a_context_counts_only_for_the_export_it_was_selected_on() {
    let server = TestServer::start();
    for (selected_on, chunk_type) in [("main", [0, 5]), ("view", [0x80, 1])] {
        let mut wire = server.dial().greet(3);
        wire.option(STRUCTURED_REPLY, &[]);
        assert_eq!(wire.option(SET_META_CONTEXT, &allocation_query(selected_on)).0, ACK);
        wire.option(GO, &export_query("main"));
        wire.submit(BLOCK_STATUS, 0, 0, 4096);
        assert_eq!(wire.take(20)[6..8], chunk_type);
    }
}

#[test]
fn the_nbd_crate_can_read_and_write() {
    use std::io::{Read, Seek, SeekFrom, Write};

    let server = TestServer::start();
    let mut stream = UnixStream::connect(&server.socket).unwrap();
    let export = ::nbd::client::handshake(&mut stream, b"main").unwrap();
    assert_eq!(export.size, server.array.size_bytes());
    let mut client = ::nbd::client::NbdClient::new(stream, &export);
    client.seek(SeekFrom::Start(65_533)).unwrap();
    client.write_all(b"across two chunks").unwrap();
    client.flush().unwrap();
    let mut found = [1; 19];
    client.seek(SeekFrom::Start(65_532)).unwrap();
    client.read_exact(&mut found).unwrap();
    assert_eq!(&found, b"\0across two chunks\0");
}

#[test]
fn impossible_settings_are_refused() {
    let array = TestServer::start().array;
    let refusal = |names: &[&str], limits| {
        Server::new(names.iter().map(|&name| Export::new(name, array.clone())).collect(), limits)
            .err()
    };
    let limits = Limits::default();
    assert_eq!(refusal(&[], limits), Some(ServerError::NoExports));
    assert_eq!(refusal(&["a", "a"], limits), Some(ServerError::DuplicateName("a".into())));
    assert_eq!(refusal(&["a", ""], limits), Some(ServerError::Unnamed));
    assert_eq!(refusal(&["a\n"], limits), Some(ServerError::BadText("a\n".into())));
    assert_eq!(
        refusal(&["a"], Limits { max_connections: 0, ..limits }),
        Some(ServerError::NoConnections)
    );
    assert_eq!(
        refusal(&["a"], Limits { in_flight_bytes: 1, ..limits }),
        Some(ServerError::SmallBudget(1))
    );
    let boundless = Limits { in_flight_bytes: usize::MAX, max_connections: usize::MAX, ..limits };
    assert_eq!(refusal(&["", "a"], boundless), None);
}
