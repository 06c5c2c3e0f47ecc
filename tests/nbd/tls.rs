//! STARTTLS, against libnbd, qemu and nbd-client.

use std::fs;
use std::process::Command;
use std::sync::Arc;

use raidd::nbd::ServerTls;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::support::wire::*;
use super::support::{Pki, Setup, TestServer, nbdsh};
use crate::harness::{Run, TempArray, free_port, tool};

/// A server that wants a certificate from `pki`'s authority.
fn strict_server(pki: &Pki) -> TestServer {
    let tls = pki.server_tls(Some(&pki.file("ca-cert.pem")));
    TestServer::with(Setup { tls: Some(tls), ..Setup::default() })
}

fn qemu_io(pki: &Pki, port: u16, commands: &[&str]) -> Command {
    let credentials =
        format!("tls-creds-x509,id=tls,endpoint=client,dir={}", pki.folder().display());
    let image = format!("driver=nbd,host=127.0.0.1,port={port},tls-creds=tls");
    let mut qemu = tool("qemu-io", &["--object", &credentials, "--image-opts", &image]);
    qemu.args(commands.iter().flat_map(|command| ["-c", command]));
    qemu
}

#[test]
fn libnbd_and_qemu_exchange_data_through_the_daemon() {
    let (pki, array, port) = (Pki::new(), TempArray::create(3, &[]), free_port());
    let option = |name, file| format!("--tls-{name}={}", pki.file(file).display());
    let daemon = array.serve(&[
        "--listen",
        &format!("127.0.0.1:{port}"),
        &option("certificate", "server-cert.pem"),
        &option("key", "server-key.pem"),
        &option("client-ca", "ca-cert.pem"),
    ]);
    qemu_io(&pki, port, &["write -P 7 512 3M"]).succeeds();
    let script = r#"
h.connect_uri(uri)
assert h.get_tls_negotiated() and h.pread(3 << 20, 512) == b"\7" * (3 << 20)
for block in range(256):
    h.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(b"\6" * 8192)), block * 8192)
h.shutdown()
"#;
    nbdsh(&pki.uri(port), script);
    qemu_io(&pki, port, &["read -P 6 0 2M"]).succeeds();
    daemon.stop();
}

#[test]
fn nbd_client_lists_exports() {
    let pki = Pki::new();
    let server = strict_server(&pki);
    let mut client = tool("nbd-client", &["-l", "127.0.0.1", &server.port.to_string()]);
    client.args([
        "-cacertfile",
        "ca-cert.pem",
        "-certfile",
        "client-cert.pem",
        "-keyfile",
        "client-key.pem",
    ]);
    let listing = client.args(["-tlshostname", "localhost"]).current_dir(pki.folder()).succeeds();
    assert!(listing.contains("main") && listing.contains("view"), "{listing}");
}

#[test]
fn only_clients_that_the_authority_signed_get_in() {
    let (pki, stranger) = (Pki::new(), Pki::new());
    let server = strict_server(&pki);
    let connect = |uri: &str| tool("nbdinfo", &["--size", uri]).outcome().code;
    assert_eq!(connect(&pki.uri(server.port)), 0);
    assert_ne!(connect(&server.uri("")), 0);

    fs::copy(pki.file("ca-cert.pem"), stranger.file("ca-cert.pem")).unwrap();
    assert_ne!(connect(&stranger.uri(server.port)), 0);
    for file in ["client-cert.pem", "client-key.pem"] {
        fs::remove_file(stranger.file(file)).unwrap();
    }
    assert_ne!(connect(&stranger.uri(server.port)), 0);

    let open = TestServer::with(Setup { tls: Some(pki.server_tls(None)), ..Setup::default() });
    assert_eq!(connect(&stranger.uri(open.port)), 0);
}

/// Case 9.
#[test]
fn nothing_is_granted_before_tls_or_remembered_after() {
    let pki = Pki::new();
    let server = TestServer::with(Setup { tls: Some(pki.server_tls(None)), ..Setup::default() });
    let mut wire = server.dial().greet(3);
    for (option, data) in [
        (STRUCTURED_REPLY, vec![]),
        (SET_META_CONTEXT, allocation_query("")),
        (LIST, vec![]),
        (GO, export_query("")),
        (0x1234, vec![1]),
    ] {
        assert_eq!(wire.option(option, &data).0, ERR_TLS_REQD);
    }
    assert_eq!(wire.option(STARTTLS, &[]).0, ACK);

    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(pki.file("ca-cert.pem")).unwrap()).unwrap();
    #[allow(deprecated, reason = "only one provider is built in")]
    let config = ClientConfig::builder_with_protocol_versions(&[&rustls::version::TLS12]);
    let config = Arc::new(config.with_root_certificates(roots).with_no_client_auth());
    let session = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
    let mut wire = Wire { stream: StreamOwned::new(session, wire.stream) };
    assert_eq!(wire.option(STARTTLS, &[]).0, ERR_INVALID);
    assert_eq!(wire.option(GO, &export_query("")).0, ACK);
    assert_eq!(wire.read(0, 512), [0; 512], "the reply is a simple one");
    assert_eq!(wire.command(BLOCK_STATUS, 0, 512), EINVAL);
    wire.submit(DISC, 0, 0, 0);
    assert_eq!(wire.drain(), 0, "TLS is shut down cleanly");
}

/// Case 9.
#[test]
fn plaintext_gets_no_export_by_any_route() {
    let server = strict_server(&Pki::new());
    let mut by_name = server.dial().greet(3);
    by_name.send_option(EXPORT_NAME, b"");
    assert_eq!((by_name.drain(), server.dial().greet(0).drain()), (0, 0));

    let mut smuggler = server.dial().greet(3);
    let option =
        |code: u32, data: &[u8]| [b"IHAVEOPT", &code.to_be_bytes()[..], &counted(data)].concat();
    smuggler.send(&[&option(STARTTLS, &[]), &option(GO, &export_query(""))]);
    assert!(smuggler.drain() < 40, "the ACK and an alert");
}

#[test]
fn unusable_files_are_named() {
    let pki = Pki::new();
    for (certificate, key, complaint) in [
        ("absent.pem", "server-key.pem", "absent.pem: No such file"),
        ("server-key.pem", "server-cert.pem", "server-key.pem holds no usable certificate"),
        ("server-cert.pem", "ca-cert.pem", "ca-cert.pem holds no usable private key"),
        ("server-cert.pem", "client-key.pem", "and its own key"),
    ] {
        let error = ServerTls::load(&pki.file(certificate), &pki.file(key), None).err().unwrap();
        assert!(error.to_string().contains(complaint), "{error}");
    }
}

#[test]
fn pem_files_survive_windows_editors() {
    let pki = Pki::new();
    let resave = |name, encode: fn(String) -> Vec<u8>| {
        let text = fs::read_to_string(pki.file(name)).unwrap();
        fs::write(pki.file(name), encode(format!("\u{feff}{}", text.replace('\n', " \r\n"))))
            .unwrap();
    };
    resave("server-cert.pem", String::into_bytes);
    resave("server-key.pem", |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect());
    tool("nbdinfo", &["--size", &pki.uri(strict_server(&pki).port)]).succeeds();
}
