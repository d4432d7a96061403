//! The consortium's own CA, for members that have no manufacturer's certificate.

use std::time::{Duration, SystemTime};

use aws_lc_rs::signature::Ed25519KeyPair;
use careful_whisper_core::{Identity, MemberId, PublicKey};
use careful_whisper_evidence::x509::RequestedKey;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, KeyUsagePurpose,
    PublicKeyData, SignatureAlgorithm,
};
use zeroize::Zeroizing;

use crate::member::certificate::Certificate;
use crate::{Error, files};

const MAX_VALIDITY: Duration = Duration::from_secs(36_525 * 86_400);
/// RFC 5280's bound on a common name.
const MAX_NAME: usize = 64;

/// A key to be certified.
pub(super) struct SubjectKey {
    algorithm: &'static SignatureAlgorithm,
    bits: Vec<u8>,
}

impl SubjectKey {
    fn ed25519(key: PublicKey) -> Self {
        Self { algorithm: &rcgen::PKCS_ED25519, bits: key.as_bytes().to_vec() }
    }

    /// A new key, with its secret in PKCS #8.
    pub(super) fn generate() -> Result<(Self, Zeroizing<Vec<u8>>), Error> {
        let seed = files::random::<32>()?;
        let pair =
            Ed25519KeyPair::from_seed_unchecked(seed.as_slice()).map_err(|_| Error::Crypto)?;
        let pkcs8 = pair.to_pkcs8v1()?.as_ref().to_vec().into();
        Ok((Self::ed25519(Identity::from_seed(&seed).public_key()), pkcs8))
    }

    /// `None` if a member could not sign with such a key.
    pub(super) fn from_spki(RequestedKey { spki, bits }: &RequestedKey) -> Option<Self> {
        let is_rsa = aws_lc_rs::rsa::PublicEncryptingKey::from_der(spki).is_ok();
        let curves = [
            &rcgen::PKCS_ED25519,
            &rcgen::PKCS_ECDSA_P256_SHA256,
            &rcgen::PKCS_ECDSA_P384_SHA384,
            &rcgen::PKCS_ECDSA_P521_SHA512,
        ];
        let algorithms = curves.into_iter().chain(is_rsa.then_some(&rcgen::PKCS_RSA_SHA256));
        algorithms
            .map(|algorithm| Self { algorithm, bits: bits.to_vec() })
            .find(|key| key.subject_public_key_info() == *spki)
    }
}

impl PublicKeyData for SubjectKey {
    fn der_bytes(&self) -> &[u8] {
        &self.bits
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.algorithm
    }
}

/// The CA. Its name follows from its key, so the key is all that has to be kept.
pub(super) struct Issuer {
    secret: Identity,
    public: SubjectKey,
}

impl Issuer {
    pub(super) fn new(secret: Identity) -> Self {
        Self { public: SubjectKey::ed25519(secret.public_key()), secret }
    }

    fn own_params(&self) -> Result<CertificateParams, Error> {
        let name = format!("Careful Whisper members {}", self.secret.public_key().short());
        let mut params = params(&name, MAX_VALIDITY)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(params)
    }

    pub(super) fn certificate(&self) -> Result<Certificate, Error> {
        parsed(self.own_params()?.self_signed(self))
    }

    pub(super) fn issue(
        &self,
        name: &str,
        key: &SubjectKey,
        validity: Duration,
    ) -> Result<(Certificate, MemberId), Error> {
        let name = name.trim();
        if !(1..=MAX_NAME).contains(&name.chars().count()) || name.contains(char::is_control) {
            return Err(Error::Config(format!(
                "a member's name must be 1 to {MAX_NAME} characters of plain text"
            )));
        } else if !(Duration::from_secs(1)..=MAX_VALIDITY).contains(&validity) {
            return Err(Error::Config("a certificate must be valid for 1s to 100 years".into()));
        }
        let mut params = params(name, validity)?;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.use_authority_key_identifier_extension = true;
        let certificate =
            parsed(params.signed_by(key, &rcgen::Issuer::new(self.own_params()?, self)))?;
        let member = certificate.member(&self.subject_public_key_info());
        Ok((certificate, member))
    }
}

fn params(name: &str, validity: Duration) -> Result<CertificateParams, Error> {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.serial_number = Some(files::random::<16>()?.to_vec().into());
    let now = SystemTime::now();
    params.not_before = now.into();
    params.not_after = (now + validity).into();
    Ok(params)
}

fn parsed(made: Result<rcgen::Certificate, rcgen::Error>) -> Result<Certificate, Error> {
    made.ok().and_then(|made| Certificate::parse(made.der())).ok_or(Error::Crypto)
}

impl PublicKeyData for Issuer {
    fn der_bytes(&self) -> &[u8] {
        &self.public.bits
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.public.algorithm
    }
}

impl rcgen::SigningKey for Issuer {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.secret.sign(message).to_vec())
    }
}
