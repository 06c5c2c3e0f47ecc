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

/// Gives the server a key whose secret is written as `$secret`, in the `$form` `sec1` or `pkcs8`.
const REKEY_SERVER: &str = r#"
    fields="[pkcs8]\nv=INTEGER:0\na=SEQUENCE:kind\nk=OCTWRAP,SEQUENCE:sec1
        [kind]\na=OID:id-ecPublicKey\nc=OID:$curve
        [sec1]\nv=INTEGER:1\ns=FORMAT:HEX,OCTETSTRING:$secret\nc=EXPLICIT:0,OID:$curve"
    encode() { printf "asn1=SEQUENCE:$1\n$2\n" | openssl asn1parse -genconf /dev/stdin -noout -out key.der; }
    encode sec1 "$fields"
    openssl ec -inform DER -in key.der -out standard.pem
    openssl req -x509 -key standard.pem -subj /CN=server -CA ca-cert.pem -CAkey ca-key.pem \
        -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1 -out server-cert.pem
    point=$(openssl ec -in standard.pem -text -noout | sed -n '/^pub:/,/^ASN1/{/^ /p}' | tr -d ' :\n')
    encode $form "$fields\np=EXPLICIT:1,FORMAT:HEX,BITSTRING:$point"
    { echo "-----BEGIN $label-----"; openssl base64 <key.der; echo "-----END $label-----"; } >server-key.pem"#;

/// `certtool` writes each of these widths, by chance.
#[test]
fn a_secret_may_be_written_as_a_signed_integer() {
    let pki = Pki::new();
    for (curve, width_bytes) in [("prime256v1", 32), ("secp384r1", 48)] {
        let (high, low) = ("c5".repeat(width_bytes), "35".repeat(width_bytes - 1));
        for secret in [format!("00{high}"), high, format!("00{low}"), low] {
            for (form, label) in [("sec1", "EC PRIVATE KEY"), ("pkcs8", "PRIVATE KEY")] {
                let mut rekey = tool("sh", &["-ec", REKEY_SERVER]);
                rekey.envs([
                    ("curve", curve),
                    ("secret", &secret),
                    ("form", form),
                    ("label", label),
                ]);
                rekey.current_dir(pki.folder()).succeeds();
                tool("nbdinfo", &["--size", &pki.uri(strict_server(&pki).port)]).succeeds();
            }
        }
    }
}

#[test]
fn every_documented_kind_of_key_works_as_certtool_makes_it() {
    let pki = Pki::new();
    fs::write(pki.file("template"), "cn = server\nip_address = 127.0.0.1\nsigning_key\n").unwrap();
    let certtool = |arguments: &str| {
        tool("certtool", &[]).args(arguments.split(' ')).current_dir(pki.folder()).succeeds()
    };
    for kind in ["rsa --bits 2048", "rsa", "rsa --bits 4096", "ecdsa --bits 384", "ed25519"] {
        certtool(&format!("--generate-privkey --outfile server-key.pem --key-type {kind}"));
        certtool(
            "--generate-certificate --load-privkey server-key.pem --template template \
             --load-ca-certificate ca-cert.pem --load-ca-privkey ca-key.pem --outfile server-cert.pem",
        );
        tool("nbdinfo", &["--size", &pki.uri(strict_server(&pki).port)]).succeeds();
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
