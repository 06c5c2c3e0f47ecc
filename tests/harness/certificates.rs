//! A throw-away certificate authority.

use std::path::Path;

use super::{Run, tool};

/// Makes `ca-cert.pem`, `server-{cert,key}.pem` for localhost and `client-{cert,key}.pem` in
/// `folder`. These are the names that libnbd, nbdkit and QEMU look for.
pub(crate) fn make_certificates(folder: &Path) {
    let issue = |name: &str, options: &str| {
        let common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30";
        let files = format!("-subj /CN={name} -keyout {name}-key.pem -out {name}-cert.pem");
        let arguments = format!("{common} {files} {options}");
        tool("openssl", &[]).args(arguments.split_whitespace()).current_dir(folder).succeeds();
    };
    let leaf = "-CA ca-cert.pem -CAkey ca-key.pem -addext basicConstraints=critical,CA:FALSE \
                -addext keyUsage=digitalSignature,keyEncipherment -addext extendedKeyUsage";
    issue("ca", "-addext keyUsage=keyCertSign");
    issue(
        "server",
        &format!("{leaf}=serverAuth -addext subjectAltName=DNS:localhost,IP:127.0.0.1"),
    );
    issue("client", &format!("{leaf}=clientAuth"));
}
