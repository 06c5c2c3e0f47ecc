//! TLS as `serve` sets it up, from its options and from a file.

use std::fs;

use super::shell;
use crate::harness::*;

/// An authority, and the certificates of a server and a client, under the names that libnbd reads.
const MAKE_CERTIFICATES: &str = r#"
    mkdir pki anonymous; cd pki
    key() { certtool --generate-privkey --key-type ecdsa --outfile $1-key.pem; }
    key ca
    printf 'cn = ca\nca\ncert_signing_key\n' >template
    certtool --generate-self-signed --load-privkey ca-key.pem --template template --outfile ca-cert.pem
    for end in server client; do
        key $end
        printf "cn = $end\nip_address = 127.0.0.1\nsigning_key\ntls_www_$end\n" >template
        certtool --generate-certificate --load-privkey $end-key.pem --template template \
            --load-ca-certificate ca-cert.pem --load-ca-privkey ca-key.pem --outfile $end-cert.pem
    done
    cp ca-cert.pem ../anonymous"#;

const CONFIG: &str = r#"
    listen = 0
    tls = { certificate = "pki/server-cert.pem", key = "pki/server-key.pem", client_ca = "pki/ca-cert.pem" }
    array = [{ members = ["d0.img", "d1.img", "d2.img"] }]"#;

#[test]
fn only_a_client_with_a_certificate_gets_in() {
    let array = TempArray::create(3, &[]);
    let run = |script: &str| shell(script).current_dir(array.path("")).outcome();
    run(MAKE_CERTIFICATES).expect_code(0);
    fs::write(array.path("raidd.toml"), CONFIG).unwrap();

    let connect = |uri: &str| {
        format!(
            "/usr/bin/python3 -m nbd -c \"h.set_uri_allow_local_file(True)\" -u \"{uri}\" -c pass"
        )
    };
    let script = format!(
        "{} && ! {} && ! {}",
        connect("$uri?tls-certificates=pki"),
        connect("$uri?tls-certificates=anonymous"),
        connect("nbd://127.0.0.1:$port"),
    );
    let identity = "--tls-certificate pki/server-cert.pem --tls-key pki/server-key.pem";
    let options = format!("--listen 0 {identity} --tls-client-ca pki/ca-cert.pem d?.img");
    for source in [&options, "--config raidd.toml", &format!("--config raidd.toml {identity}")] {
        run(&format!("raidd serve {source} --run '{script}'")).expect_code(0);
    }
    let exposed = run(&format!("raidd serve --listen 0.0.0.0:0 {identity} --run true d?.img"));
    assert!(exposed.expect_code(1).stderr.contains("--allow-unauthenticated"));
}

#[test]
fn renewed_certificates_are_used_and_broken_ones_are_not() {
    let array = TempArray::create(3, &[]);
    for folder in ["live", "old", "new"] {
        fs::create_dir(array.path(folder)).unwrap();
    }
    ["old", "new"].into_iter().for_each(|folder| make_certificates(&array.path(folder)));
    let install = |folder: &str, end: &str| {
        let name = format!("server-{end}.pem");
        fs::copy(array.path(folder).join(&name), array.path("live").join(&name)).unwrap();
    };
    ["cert", "key"].into_iter().for_each(|end| install("old", end));
    let mut serve = raidd(&["serve", "--listen", &format!("127.0.0.1:{}", free_port())]);
    serve.args(["--tls-certificate=live/server-cert.pem", "--tls-key=live/server-key.pem"]);
    let daemon = Daemon::serve(serve.args(&array.members).current_dir(array.path("")));
    let is_trusted_by = |folder: &str| {
        let address = daemon.listen.as_ref().unwrap();
        let uri = format!("nbds://{address}/?tls-certificates={}", array.path(folder).display());
        tool("nbdinfo", &["--size", &uri]).outcome().code == 0
    };
    install("new", "cert");
    assert_eq!(["old", "new"].map(is_trusted_by), [true, false]);
    install("new", "key");
    assert_eq!(["old", "new"].map(is_trusted_by), [false, true]);
}
