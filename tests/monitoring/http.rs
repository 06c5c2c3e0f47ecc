//! The HTTP port's limits.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::harness::*;

fn connect(daemon: &Daemon, first_bytes: &str) -> TcpStream {
    let mut stream = TcpStream::connect(&daemon.metrics).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // The daemon may refuse a long request before it has all been sent.
    let _ = stream.write_all(first_bytes.as_bytes());
    stream
}

/// Everything that the daemon sends until it closes the connection.
fn answer(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8(bytes).unwrap()
}

#[test]
fn only_get_and_head_are_answered() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    let ask = |line: &str| answer(connect(&daemon, &format!("{line} HTTP/1.1\r\nHost: x\r\n\r\n")));
    for path in ["/", "/metrics", "/status.json"] {
        assert!(ask(&format!("GET {path}?any=query")).starts_with("HTTP/1.1 200"));
        assert!(ask(&format!("HEAD {path}")).ends_with("\r\n\r\n"));
        for method in ["POST", "PUT", "DELETE", "PATCH"] {
            assert!(ask(&format!("{method} {path}")).starts_with("HTTP/1.1 405"));
        }
    }
    assert!(ask("GET /metric").contains("the metrics at /metrics"));
    assert!(ask("not a request").starts_with("HTTP/1.1 400"));
    assert!(!ask(&format!("GET /?{}", "x".repeat(1 << 20))).contains(" 200 "));
    daemon.stop();
}

#[test]
fn idle_and_slow_clients_cannot_keep_a_scrape_out() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    let descriptors =
        || std::fs::read_dir(format!("/proc/{}/fd", daemon.process.id())).unwrap().count();
    let before = descriptors();
    let openings = ["", "GET /metrics HTTP/1.1\r\nHost: "].into_iter().cycle().take(300);
    let dawdlers: Vec<_> = openings.map(|opening| connect(&daemon, opening)).collect();

    assert!(daemon.http_get("/metrics").contains("raidd_build_info"));
    assert!(descriptors() < before + 150, "{} after {before}", descriptors());
    for dawdler in dawdlers {
        assert_eq!(answer(dawdler), "");
    }
    let _idle = connect(&daemon, "");
    daemon.stop();
}
