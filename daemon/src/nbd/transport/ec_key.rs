//! Elliptic-curve keys as GnuTLS writes them.
//!
//! RFC 5915 gives the secret the width of its curve, and ring accepts no other. `certtool` writes
//! it as a signed integer, so half of its keys are a byte too long and a few are too short.

use pkcs8::PrivateKeyInfoRef;
use rustls::pki_types::PrivateKeyDer;
use sec1::EcPrivateKey;
use sec1::der::{Decode, Encode};

/// The same key with its secret at the standard width, or `None` if it is of another kind.
pub(crate) fn with_standard_width(key: &PrivateKeyDer<'_>) -> Option<PrivateKeyDer<'static>> {
    let encoded = match key {
        PrivateKeyDer::Sec1(key) => key.secret_sec1_der(),
        PrivateKeyDer::Pkcs8(key) => {
            PrivateKeyInfoRef::from_der(key.secret_pkcs8_der()).ok()?.private_key.as_bytes()
        }
        _ => return None,
    };
    let key = EcPrivateKey::from_der(encoded).ok()?;
    // The public key is a tag and two coordinates, each as wide as the secret.
    let width_bytes = key.public_key?.len() / 2;
    let digits: Vec<u8> = key.private_key.iter().copied().skip_while(|&byte| byte == 0).collect();
    let secret = [vec![0; width_bytes.checked_sub(digits.len())?], digits].concat();
    let standard = EcPrivateKey { private_key: &secret, ..key };
    Some(PrivateKeyDer::Sec1(standard.to_der().ok()?.into()))
}
