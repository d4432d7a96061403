//! Certificate and key files as the openssl command writes them: PEM in any text encoding, or DER.

use std::path::Path;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use careful_whisper_core::text;
use careful_whisper_evidence::x509::RequestedKey;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::{PemObject, SectionKind};
use rustls::sign::SigningKey;
use zeroize::Zeroizing;

use super::certificate::Certificate;
use crate::{Error, files};

/// The OID of PBES2 (RFC 8018), which follows the headers of an encrypted PKCS #8 key.
const PBES2: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x05\x0d";

pub(crate) const UNSUPPORTED_KEY: &str =
    "the key is not Ed25519, P-256, P-384, P-521 or RSA of 2048 to 8192 bits";

type Secret = Zeroizing<Vec<u8>>;

/// A file's PEM text with each line trimmed, or else its bytes.
enum Content {
    Pem(Secret),
    Der(Secret),
}

impl Content {
    fn read(path: &Path) -> Result<Self, Error> {
        let bytes = Zeroizing::new(files::read(path)?);
        let text = match text::decode(&bytes).map(Zeroizing::new) {
            Ok(text) if text.contains("-----BEGIN ") => text,
            // PEM under a comment in some legacy code page.
            _ if contains(&bytes, b"-----BEGIN ") => {
                String::from_utf8_lossy(&bytes).into_owned().into()
            }
            _ => return Ok(Self::Der(bytes)),
        };
        let mut trimmed = Zeroizing::new(Vec::with_capacity(text.len() + 1));
        for line in text.lines() {
            trimmed.extend(line.trim().trim_start_matches('\u{feff}').as_bytes());
            trimmed.push(b'\n');
        }
        Ok(Self::Pem(trimmed))
    }

    fn is_encrypted(&self) -> bool {
        match self {
            Self::Pem(text) => contains(text, b"BEGIN ENCRYPTED") || contains(text, b"4,ENCRYPTED"),
            Self::Der(der) => contains(&der[..der.len().min(24)], PBES2),
        }
    }

    /// The DER of the sections of these kinds. An error shows nothing of the file, which may be secret.
    fn sections(self, kinds: &[SectionKind], path: &Path) -> Result<Vec<Secret>, Error> {
        let text = match self {
            Self::Der(der) => return Ok(vec![der]),
            Self::Pem(text) => text,
        };
        let mut wanted = Vec::new();
        for section in <(SectionKind, Vec<u8>)>::pem_slice_iter(&text) {
            let (kind, der) = section
                .map_err(|_| Error::file(path, "a PEM block is damaged, cut short or encrypted"))?;
            wanted.extend(Some(Zeroizing::new(der)).filter(|_| kinds.contains(&kind)));
        }
        Ok(wanted)
    }
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// All the certificates in a file: one at least.
pub(crate) fn certificates(path: &Path) -> Result<Vec<Certificate>, Error> {
    let sections = Content::read(path)?.sections(&[SectionKind::Certificate], path)?;
    let parsed: Option<Vec<_>> = sections.iter().map(|der| Certificate::parse(der)).collect();
    parsed.filter(|all| !all.is_empty()).ok_or_else(|| {
        Error::file(path, "expected X.509 certificates, in PEM (BEGIN CERTIFICATE) or DER")
    })
}

/// A private key in PKCS #8, SEC1 or PKCS #1.
pub(crate) fn private_key(path: &Path) -> Result<Arc<dyn SigningKey>, Error> {
    let content = Content::read(path)?;
    if content.is_encrypted() {
        return Err(Error::file(
            path,
            "the key is encrypted, and a node has nobody to ask for the passphrase; \
             `openssl pkey -in ENCRYPTED -out PLAIN` decrypts it",
        ));
    }
    let kinds = [SectionKind::PrivateKey, SectionKind::EcPrivateKey, SectionKind::RsaPrivateKey];
    let sections = content.sections(&kinds, path)?;
    let key = sections.first().and_then(|der| PrivateKeyDer::try_from(der.as_slice()).ok());
    let key = key.ok_or_else(|| {
        Error::file(path, "expected a private key in PKCS #8, SEC1 or PKCS #1 form, in PEM or DER")
    })?;
    rustls::crypto::aws_lc_rs::sign::any_supported_type(&key)
        .map_err(|_| Error::file(path, UNSUPPORTED_KEY))
}

/// A public key, bare or in a certificate request.
pub(crate) fn public_key(path: &Path) -> Result<RequestedKey, Error> {
    let sections =
        Content::read(path)?.sections(&[SectionKind::PublicKey, SectionKind::Csr], path)?;
    let key = sections.first().and_then(|der| RequestedKey::parse(der));
    key.ok_or_else(|| {
        Error::file(path, "expected a certificate request or a public key, in PEM or DER")
    })
}

/// One PEM block, built in place so that no copy of a secret is left behind.
pub(crate) fn encode(label: &str, der: &[u8]) -> Zeroizing<String> {
    let mut pem = Zeroizing::new(String::with_capacity(2 * (der.len() + label.len() + 20)));
    pem.extend(["-----BEGIN ", label, "-----\n"]);
    for line in der.chunks(48) {
        STANDARD.encode_string(line, &mut pem);
        pem.push('\n');
    }
    pem.extend(["-----END ", label, "-----\n"]);
    pem
}
