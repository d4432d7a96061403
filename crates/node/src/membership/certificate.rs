//! What is read from an X.509 certificate here. Paths and signatures are left to webpki.

use std::fmt;

use aws_lc_rs::digest::SHA256;
use careful_whisper_core::text::printable;
use rustls::pki_types::CertificateDer;
use x509_cert::Version;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, KeyUsage};
use x509_cert::name::Name;
use x509_cert::time::Time;

use super::{MemberId, wire};
use crate::Timestamp;

#[derive(Clone)]
pub(super) struct Certificate {
    pub(super) der: CertificateDer<'static>,
    pub(super) spki: Vec<u8>,
    pub(super) subject: Name,
    pub(super) issuer: Name,
    pub(super) not_before: Timestamp,
    pub(super) not_after: Timestamp,
    pub(super) is_version_1: bool,
    pub(super) is_ca: bool,
    pub(super) may_sign: bool,
}

impl Certificate {
    pub(super) fn parse(der: &[u8]) -> Option<Self> {
        let certificate = x509_cert::Certificate::from_der(der).ok()?;
        let fields = certificate.tbs_certificate();
        let time = |time: Time| Timestamp::from_secs(time.to_unix_duration().as_secs());
        Some(Self {
            der: der.to_vec().into(),
            spki: fields.subject_public_key_info().to_der().ok()?,
            subject: fields.subject().clone(),
            issuer: fields.issuer().clone(),
            not_before: time(fields.validity().not_before),
            not_after: time(fields.validity().not_after),
            is_version_1: fields.version() == Version::V1,
            is_ca: fields.get_extension::<BasicConstraints>().ok()?.is_some_and(|(_, it)| it.ca),
            may_sign: fields
                .get_extension::<KeyUsage>()
                .ok()?
                .is_none_or(|(_, it)| it.digital_signature()),
        })
    }

    /// The member that this names, if the CA with `issuer_spki` signed it.
    ///
    /// The issuer's key keeps one CA from naming another's member, even under a shared root. The
    /// member's own key, the dates and the ASN.1 string types are left out, as renewal changes them.
    pub(super) fn member(&self, issuer_spki: &[u8]) -> MemberId {
        let attributes = self.subject.iter().flat_map(|it| [it.oid.as_bytes(), it.value.value()]);
        let parts: Vec<&[u8]> = std::iter::once(issuer_spki).chain(attributes).collect();
        let digest = wire::hash(&SHA256, "member-id", &parts);
        MemberId::from_bytes(std::array::from_fn(|at| digest.as_ref()[at]))
    }
}

/// A name from outside, quoted and cut to a length fit for a message.
pub(super) fn quoted(name: &Name) -> String {
    format!("\"{}\"", printable(&name.to_string().chars().take(128).collect::<String>()))
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the certificate {}", quoted(&self.subject))
    }
}
