//! Certificates, made with the commands that the manual gives.

use std::path::{Path, PathBuf};

use raidd::nbd::ServerTls;
use tempfile::TempDir;

use crate::harness::{Run, repository, temp_dir, tool};

/// An authority with a server's and a client's certificate, for `localhost` and 127.0.0.1.
pub(crate) struct Pki(TempDir);

impl Pki {
    pub(crate) fn new() -> Self {
        let manual = std::fs::read_to_string(repository().join("docs/nbd.md")).unwrap();
        let recipe = manual.split("```").find(|block| block.contains("openssl req")).unwrap();
        let folder = temp_dir();
        let script = recipe.strip_prefix("sh").unwrap();
        tool("sh", &["-ec", script]).current_dir(&folder).succeeds();
        Self(folder)
    }

    pub(crate) fn folder(&self) -> PathBuf {
        self.0.path().join("pki")
    }

    pub(crate) fn file(&self, name: &str) -> PathBuf {
        self.folder().join(name)
    }

    pub(crate) fn server_tls(&self, client_ca: Option<&Path>) -> ServerTls {
        ServerTls::load(&self.file("server-cert.pem"), &self.file("server-key.pem"), client_ca)
            .unwrap()
    }

    /// The URI of a TLS server on loopback, for a client with these certificates.
    pub(crate) fn uri(&self, port: u16) -> String {
        format!("nbds://127.0.0.1:{port}/?tls-certificates={}", self.folder().display())
    }
}
