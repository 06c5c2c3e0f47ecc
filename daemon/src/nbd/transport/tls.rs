//! TLS settings, from PEM files.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ConfigBuilder, ConfigSide, RootCertStore, ServerConfig, WantsVerifier,
    WantsVersions,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::{Socket, Stream, ec_key};

/// Several times a system's whole bundle of authorities.
const MAX_PEM_BYTES: u64 = 4 << 20;

/// Where distributions keep the authorities that they trust.
const SYSTEM_BUNDLES: [&str; 2] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt"];

/// Why certificates could not be loaded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TlsError {
    #[error("cannot read {path}: {cause}; check the path and its permissions")]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{0} holds no usable certificate; give a PEM file with a BEGIN CERTIFICATE section")]
    NoCertificate(PathBuf),
    #[error("{0} holds no usable private key; give a PEM file with a key that has no passphrase")]
    NoKey(PathBuf),
    #[error(
        "{certificate} cannot be used with {key}: {cause}; give an X.509 version 3 certificate and its own key \
         (RSA of 2048, 3072 or 4096 bits, ECDSA on P-256 or P-384, or Ed25519)"
    )]
    Unusable { certificate: PathBuf, key: PathBuf, cause: rustls::Error },
    #[error("this system lists no trusted authorities; add tls-certificates=DIRECTORY to the URI")]
    NoSystemAuthorities,
}

/// A server's identity, and whom it lets in.
#[derive(Clone)]
pub struct ServerTls {
    loaded: Arc<Mutex<Loaded>>,
}

#[derive(Clone)]
struct ServerFiles {
    certificate: PathBuf,
    key: PathBuf,
    client_ca: Option<PathBuf>,
}

#[derive(Clone)]
struct Loaded {
    files: ServerFiles,
    acceptor: TlsAcceptor,
    /// Of the files as they were last tried.
    versions: Vec<FileVersion>,
}

/// The inode and its time of change, or `None` for a file that cannot be seen.
type FileVersion = Option<(u64, i64, i64)>;

impl ServerTls {
    /// With `client_ca`, every client must show a certificate that an authority in it signed.
    pub fn load(
        certificate: &Path,
        key: &Path,
        client_ca: Option<&Path>,
    ) -> Result<Self, TlsError> {
        let client_ca = client_ca.map(Path::to_owned);
        let files = ServerFiles { certificate: certificate.into(), key: key.into(), client_ca };
        let loaded = Loaded { versions: files.versions(), acceptor: files.load()?, files };
        Ok(Self { loaded: Arc::new(Mutex::new(loaded)) })
    }

    /// Whether clients need a certificate.
    pub fn verifies_clients(&self) -> bool {
        self.loaded.lock().files.client_ca.is_some()
    }

    /// Has it and its clones use `other`'s files for the clients that come from now on.
    pub(crate) fn replace(&self, other: &Self) {
        let loaded = other.loaded.lock().clone();
        *self.loaded.lock() = loaded;
    }

    pub(in crate::nbd) async fn accept(&self, socket: Socket) -> io::Result<Stream> {
        let tls = self.clone();
        let acceptor = tokio::task::spawn_blocking(move || tls.renewed()).await?;
        acceptor.accept(socket).await.map(super::encrypted)
    }

    /// Reads the files again if they have changed. A renewal that is half done changes nothing.
    fn renewed(&self) -> TlsAcceptor {
        let mut loaded = self.loaded.lock();
        let versions = loaded.files.versions();
        if loaded.versions != versions {
            loaded.versions = versions;
            match loaded.files.load() {
                Ok(acceptor) => {
                    tracing::info!("using the renewed certificates");
                    loaded.acceptor = acceptor;
                }
                Err(error) => tracing::warn!("keeping the old certificates: {error}"),
            }
        }
        loaded.acceptor.clone()
    }
}

impl ServerFiles {
    fn versions(&self) -> Vec<FileVersion> {
        let version = |path: &PathBuf| {
            path.metadata().ok().map(|file| (file.ino(), file.ctime(), file.ctime_nsec()))
        };
        [&self.certificate, &self.key].into_iter().chain(&self.client_ca).map(version).collect()
    }

    fn load(&self) -> Result<TlsAcceptor, TlsError> {
        let Self { certificate, key, client_ca } = self;
        let verifier = match client_ca {
            Some(path) => WebPkiClientVerifier::builder_with_provider(
                Arc::new(authorities(path)?),
                provider(),
            )
            .build()
            .map_err(|_| TlsError::NoCertificate(path.into()))?,
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let builder = with_versions(ServerConfig::builder_with_provider(provider()))
            .with_client_cert_verifier(verifier);
        let mut config =
            with_identity(certificate, key, |chain, key| builder.with_single_cert(chain, key))?;
        // No NBD client resumes sessions, and some take a ticket for an interrupted read.
        config.send_tls13_tickets = 0;
        Ok(Arc::new(config).into())
    }
}

/// A client's settings, from a directory laid out as libnbd and qemu expect. With no directory
/// it trusts the system's authorities and shows no certificate.
pub(crate) fn connector(directory: Option<&Path>) -> Result<TlsConnector, TlsError> {
    let trusted = match directory {
        Some(directory) => directory.join("ca-cert.pem"),
        None => (SYSTEM_BUNDLES.iter().map(PathBuf::from).find(|bundle| bundle.exists()))
            .ok_or(TlsError::NoSystemAuthorities)?,
    };
    let builder = with_versions(ClientConfig::builder_with_provider(provider()))
        .with_root_certificates(authorities(&trusted)?);
    let identity = directory.map(|dir| (dir.join("client-cert.pem"), dir.join("client-key.pem")));
    let config = match identity {
        Some((certificate, key)) if certificate.exists() || key.exists() => {
            with_identity(&certificate, &key, |chain, key| {
                builder.with_client_auth_cert(chain, key)
            })?
        }
        _ => builder.with_no_client_auth(),
    };
    Ok(Arc::new(config).into())
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but is the lightest to build")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn with_versions<Side: ConfigSide>(
    builder: ConfigBuilder<Side, WantsVersions>,
) -> ConfigBuilder<Side, WantsVerifier> {
    builder.with_safe_default_protocol_versions().expect("ring has ciphers for TLS 1.2 and 1.3")
}

fn with_identity<Config>(
    certificate: &Path,
    key: &Path,
    build: impl FnOnce(
        Vec<CertificateDer<'static>>,
        PrivateKeyDer<'static>,
    ) -> Result<Config, rustls::Error>,
) -> Result<Config, TlsError> {
    let chain = certificates(certificate)?;
    let secret = PrivateKeyDer::from_pem_slice(read_pem(key)?.as_bytes())
        .map_err(|_| TlsError::NoKey(key.into()))?;
    let secret = ec_key::with_standard_width(&secret).unwrap_or(secret);
    build(chain, secret).map_err(|cause| TlsError::Unusable {
        certificate: certificate.into(),
        key: key.into(),
        cause,
    })
}

fn authorities(path: &Path) -> Result<RootCertStore, TlsError> {
    let mut store = RootCertStore::empty();
    store.add_parsable_certificates(certificates(path)?);
    if store.is_empty() { Err(TlsError::NoCertificate(path.into())) } else { Ok(store) }
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let parsed: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect();
    parsed.ok().filter(|all| !all.is_empty()).ok_or_else(|| TlsError::NoCertificate(path.into()))
}

/// The text of a PEM file, without what editors and pasting add to it.
fn read_pem(path: &Path) -> Result<String, TlsError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_PEM_BYTES).read_to_end(&mut bytes))
        .map_err(|cause| TlsError::Unreadable { path: path.into(), cause })?;
    // PEM is ASCII, so this undoes byte-order marks and UTF-16 alike.
    let ascii = bytes.into_iter().filter(|byte| (1..128).contains(byte)).map(char::from);
    let text: String = ascii.collect();
    Ok(text.split(['\r', '\n']).map(str::trim).flat_map(|line| [line, "\n"]).collect())
}
