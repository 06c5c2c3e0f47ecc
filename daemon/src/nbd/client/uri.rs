//! NBD URIs.

use std::ffi::OsString;
use std::fmt;
use std::net::SocketAddr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::nbd::protocol::{DEFAULT_PORT, MAX_NAME_BYTES};

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

/// Whether `text` is meant as an NBD URI rather than a path. It may still be a bad one.
pub fn is_uri(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, _)| {
        let base = scheme.split('+').next().unwrap_or_default();
        base.eq_ignore_ascii_case("nbd") || base.eq_ignore_ascii_case("nbds")
    })
}

/// Where an export is. It displays as it was written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Uri {
    text: String,
    pub(super) address: Address,
    pub(super) export: String,
    pub(super) tls: Option<TlsSettings>,
    /// Says that the export is a rotating drive, on one bus with all others that give this name.
    pub(super) bus: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Address {
    Tcp {
        host: String,
        port: u16,
    },
    /// A leading NUL makes it an abstract socket.
    Unix(PathBuf),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct TlsSettings {
    pub certificates: Option<PathBuf>,
    pub hostname: Option<String>,
}

/// Why a text is not an NBD URI.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{uri:?} is not a usable NBD URI: {reason}")]
pub struct UriError {
    uri: String,
    reason: String,
}

impl Uri {
    /// An export behind a Unix socket.
    pub fn unix(socket: impl AsRef<Path>, export: &str) -> Self {
        let socket = socket.as_ref();
        let name = percent_encode(export.as_bytes(), ESCAPED);
        let path = percent_encode(socket.as_os_str().as_bytes(), ESCAPED);
        let text = format!("nbd+unix:///{name}?socket={path}");
        Self {
            text,
            address: Address::Unix(socket.into()),
            export: export.into(),
            tls: None,
            bus: None,
        }
    }

    /// An export behind a TCP port.
    pub fn tcp(address: SocketAddr, export: &str) -> Self {
        let slash = if export.is_empty() { "" } else { "/" };
        let text = format!("nbd://{address}{slash}{}", percent_encode(export.as_bytes(), ESCAPED));
        let address = Address::Tcp { host: address.ip().to_string(), port: address.port() };
        Self { text, address, export: export.into(), tls: None, bus: None }
    }

    /// The same export, over TLS.
    pub fn with_tls(mut self) -> Self {
        if self.tls.is_none() {
            self.text.insert("nbd".len(), 's');
            self.tls = Some(TlsSettings::default());
        }
        self
    }

    /// The same text for every way to write this address and export.
    pub fn canonical(&self) -> String {
        match &self.address {
            Address::Tcp { host, port } => {
                let name = percent_encode(self.export.as_bytes(), ESCAPED);
                let host = if host.contains(':') { format!("[{host}]") } else { host.clone() };
                format!("nbd://{}:{port}/{name}", host.to_ascii_lowercase())
            }
            Address::Unix(socket) => {
                let is_abstract = socket.as_os_str().as_bytes().starts_with(b"\0");
                let absolute = std::path::absolute(socket).ok().filter(|_| !is_abstract);
                Self::unix(absolute.as_ref().unwrap_or(socket), &self.export).text
            }
        }
    }

    fn parse(text: &str) -> Result<Self, String> {
        const SCHEMES: &str = "start it with nbd://, nbds://, nbd+unix:// or nbds+unix://";
        let (scheme, rest) = text.split_once("://").ok_or(SCHEMES)?;
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (is_tls, is_unix) = match scheme.to_ascii_lowercase().as_str() {
            "nbd" => (false, false),
            "nbds" => (true, false),
            "nbd+unix" => (false, true),
            "nbds+unix" => (true, true),
            _ => return Err(SCHEMES.into()),
        };
        let Query { socket, tls, bus } = parse_query(query, is_tls)?;
        let address = match socket {
            None if !is_unix => parse_authority(authority)?,
            Some(socket) if is_unix && authority.is_empty() => Address::Unix(socket),
            _ => return Err("write a Unix socket as nbd+unix:///EXPORT?socket=PATH".into()),
        };
        let export = (percent_decode_str(path).decode_utf8().ok())
            .filter(|name| name.len() <= MAX_NAME_BYTES && !name.contains('\0'))
            .ok_or("an export's name is at most 4096 bytes of UTF-8, with no NUL")?;
        Ok(Self {
            text: text.into(),
            address,
            export: export.into(),
            tls: is_tls.then_some(tls),
            bus,
        })
    }
}

fn parse_authority(authority: &str) -> Result<Address, String> {
    if authority.contains('@') {
        return Err("user names are not supported; identify the client with a certificate".into());
    }
    let (host, port) = match authority.strip_prefix('[') {
        Some(rest) => rest.split_once(']').ok_or("close the IPv6 address with ]")?,
        None => authority.split_at(authority.find(':').unwrap_or(authority.len())),
    };
    let port = match port {
        "" | ":" => DEFAULT_PORT,
        _ => (port.strip_prefix(':').and_then(|port| port.parse().ok()))
            .filter(|&port| port != 0)
            .ok_or("give a port from 1 to 65535, and put an IPv6 address in brackets")?,
    };
    if host.is_empty() {
        return Err("name a host, as in nbd://HOST[:PORT]/EXPORT".into());
    }
    Ok(Address::Tcp { host: host.into(), port })
}

struct Query {
    socket: Option<PathBuf>,
    tls: TlsSettings,
    bus: Option<String>,
}

fn parse_query(query: &str, is_tls: bool) -> Result<Query, String> {
    let (mut socket, mut tls, mut bus) = (None, TlsSettings::default(), None);
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        let path = || PathBuf::from(OsString::from_vec(percent_decode_str(value).collect()));
        match (key, value) {
            _ if key.starts_with("tls-") && !is_tls => {
                return Err(format!("{key:?} has no effect without TLS; change nbd to nbds"));
            }
            (_, "") => return Err(format!("give {key:?} a value")),
            ("socket", _) => socket = Some(path()),
            ("bus", _) => bus = Some(parse_bus(value)?),
            ("tls-certificates", _) => tls.certificates = Some(path()),
            ("tls-hostname", _) => {
                tls.hostname = Some(percent_decode_str(value).decode_utf8_lossy().into())
            }
            ("tls-type", "x509") | ("tls-verify-peer", "1" | "true") => {}
            ("tls-type" | "tls-verify-peer" | "tls-psk-file", _) => {
                return Err(format!(
                    "{pair:?} is not supported; the server's X.509 certificate is always checked, so use tls-certificates=DIRECTORY"
                ));
            }
            _ => {
                return Err(format!(
                    "{key:?} is unknown; use socket, bus, tls-certificates or tls-hostname"
                ));
            }
        }
    }
    Ok(Query { socket, tls, bus })
}

fn parse_bus(name: &str) -> Result<String, &'static str> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
    let is_valid = name.len() <= 64 && name.chars().all(is_plain);
    is_valid.then(|| name.into()).ok_or("name a bus with at most 64 letters, digits or -_.")
}

impl FromStr for Uri {
    type Err = UriError;

    fn from_str(text: &str) -> Result<Self, UriError> {
        Self::parse(text).map_err(|reason| UriError { uri: text.into(), reason })
    }
}

impl fmt::Display for Uri {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_ports_and_names_are_decoded() {
        for (text, host, port, export) in [
            ("nbd://localhost", "localhost", 10809, ""),
            ("nbd://localhost:99/a%20b", "localhost", 99, "a b"),
            ("NBDS://[::1]//disk", "::1", 10809, "/disk"),
            ("nbd://[::1]:7/", "::1", 7, ""),
        ] {
            let uri: Uri = text.parse().unwrap();
            assert_eq!(uri.address, Address::Tcp { host: host.into(), port });
            assert_eq!((uri.export.as_str(), uri.to_string().as_str()), (export, text));
        }
    }

    #[test]
    fn built_uris_parse_back() {
        let tcp = Uri::tcp("[::1]:10809".parse().unwrap(), "a?b");
        for uri in [Uri::unix("/run/a b&c.sock", "é%"), Uri::unix("\0abstract", "").with_tls(), tcp]
        {
            assert_eq!(uri.to_string().parse(), Ok(uri));
        }
    }

    #[test]
    fn spellings_of_one_export_are_canonically_equal() {
        let canonical = |text: &str| text.parse::<Uri>().unwrap().canonical();
        assert_eq!(canonical("nbds://LocalHost?tls-hostname=a&bus=b"), "nbd://localhost:10809/");
        let absolute = Uri::unix(std::env::current_dir().unwrap().join("s"), "x").to_string();
        assert_eq!(canonical("nbd+unix:///%78?socket=./s"), absolute);
    }

    #[test]
    fn mistakes_are_named() {
        for (text, advice) in [
            ("nbd+vsock://2", "start it with"),
            ("nbd://", "name a host"),
            ("nbd://::1", "brackets"),
            ("nbd://localhost:65536", "1 to 65535"),
            ("nbd+unix:///run/a.sock", "socket=PATH"),
            ("nbd://localhost?socket=/a", "socket=PATH"),
            ("nbd://localhost?tls-certificates=/pki", "change nbd to nbds"),
            ("nbds://localhost?tls-verify-peer=0", "always checked"),
            ("nbd://localhost?sokcet=/a", "unknown"),
            ("nbd://localhost?bus=", "a value"),
            ("nbd://localhost?bus=a/b", "name a bus"),
            (&format!("nbd://localhost?bus={}", "a".repeat(65)), "name a bus"),
            ("nbd://localhost/%ff", "UTF-8"),
        ] {
            assert!(is_uri(text));
            let error = text.parse::<Uri>().unwrap_err().to_string();
            assert!(error.contains(advice), "{error}");
        }
        assert!(!is_uri("/dev/nbd0") && !is_uri("nbd.img") && !is_uri("./nbd://x"));
    }
}
