//! Whether the evidence in an RA-TLS certificate is for that certificate's key.

use super::trees::cbor_size;
use crate::formats::digest::Hash;
use crate::formats::x509::Certificate;

/// Whether evidence that was found inside a certificate commits to the certificate's key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum KeyBinding {
    /// Its user data covers the key.
    Bound,
    /// The certificate follows a known convention, by which the evidence is for another key.
    Broken,
    /// The certificate follows no known convention, so the evidence says nothing of its key.
    Unchecked,
}

/// In the claims of Interoperable RA-TLS, as CBOR text.
const KEY_HASH_CLAIM: &[u8] = b"\x6bpubkey-hash";
/// The identifiers of Gramine's extension and of dstack's, as they lie in a certificate.
const KNOWN_EXTENSIONS: [&[u8]; 2] = [
    &[0x2a, 0x86, 0x48, 0x86, 0xf8, 0x4d, 0x8a, 0x39, 0x06],
    &[0x2b, 0x06, 0x01, 0x04, 0x01, 0x83, 0xe7, 0x3d, 0x01],
];

pub(super) fn check(certificate: &Certificate, report_data: &[u8]) -> KeyBinding {
    let key = &certificate.spki[..];
    let hashes = [Hash::Sha256, Hash::Sha384, Hash::Sha512];
    let commits_to =
        |bytes: &[u8]| hashes.iter().any(|hash| report_data.starts_with(&hash.of(bytes)));
    let has_key_hash =
        |claims: &[u8]| hashes.iter().any(|hash| find(claims, &hash.of(key)).is_some());
    let claims = claims_buffer(&certificate.der);
    if commits_to(key)
        || commits_to(&[b"ratls-cert:", key].concat())
        || claims.is_some_and(|claims| commits_to(claims) && has_key_hash(claims))
    {
        KeyBinding::Bound
    } else if claims.is_some()
        || KNOWN_EXTENSIONS.iter().any(|id| find(&certificate.der, id).is_some())
    {
        KeyBinding::Broken
    } else {
        KeyBinding::Unchecked
    }
}

/// The CBOR map that has the key's hash. A nonce may come before that member.
fn claims_buffer(der: &[u8]) -> Option<&[u8]> {
    let member = find(der, KEY_HASH_CLAIM)?;
    (member.saturating_sub(128)..member).rev().find_map(|start| {
        let size = cbor_size(&der[start..]).filter(|_| matches!(der[start], 0xa1..=0xb7))?;
        (start + size > member).then(|| &der[start..start + size])
    })
}

fn find(bytes: &[u8], wanted: &[u8]) -> Option<usize> {
    bytes.windows(wanted.len()).position(|window| window == wanted)
}
