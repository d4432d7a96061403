//! Roots of trust besides the vendors'.

use careful_whisper_core::Fingerprint;

use crate::Fault;
use crate::endorsements::Endorsements;
use crate::formats::encoding::unwrap;
use crate::formats::tpm2;
use crate::formats::x509::{Certificate, PublicKey};

/// The roots that a policy or an operator names. The vendors' roots need no naming.
///
/// A fingerprint is enough when the prover sends the certificate or key that it stands for.
#[derive(Debug, Clone, Default)]
pub struct Anchors {
    fingerprints: Vec<Fingerprint>,
    pub(crate) certificates: Vec<Certificate>,
    pub(crate) keys: Vec<PublicKey>,
}

impl Anchors {
    /// No roots but the vendors'.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts every certificate and public key in a file: PEM, DER, JWK or a TPM public area.
    pub fn add_file(&mut self, content: &[u8]) -> Result<(), Fault> {
        let content = [unwrap(content)];
        let Endorsements { certificates, keys, unrestricted_keys, .. } =
            Endorsements::sort(&content)?;
        if !unrestricted_keys.is_empty() {
            return Err(tpm2::unrestricted());
        }
        if certificates.is_empty() && keys.is_empty() {
            return Err(Fault::Malformed(
                "it holds no certificate or public key (PEM, DER, JWK or a TPM public area)".into(),
            ));
        }
        self.extend(certificates.iter().map(|certificate| certificate.fingerprint));
        self.extend(keys.iter().map(PublicKey::fingerprint));
        self.certificates.extend(certificates);
        self.keys.extend(keys);
        Ok(())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.fingerprints.is_empty()
    }

    /// Whether this root is named.
    pub fn contains(&self, root: &Fingerprint) -> bool {
        self.fingerprints.contains(root)
    }
}

impl Extend<Fingerprint> for Anchors {
    fn extend<I: IntoIterator<Item = Fingerprint>>(&mut self, roots: I) {
        self.fingerprints.extend(roots);
    }
}

impl FromIterator<Fingerprint> for Anchors {
    fn from_iter<I: IntoIterator<Item = Fingerprint>>(roots: I) -> Self {
        Self { fingerprints: roots.into_iter().collect(), ..Self::default() }
    }
}
