//! What is read from an X.509 certificate here. Paths and signatures are left to webpki.

use std::fmt;

use aws_lc_rs::digest::SHA256;
use careful_whisper_core::MemberId;
use careful_whisper_core::text::printable;
use rustls::pki_types::CertificateDer;
use x509_cert::Version;
use x509_cert::der::oid::ObjectIdentifier;
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage};
use x509_cert::name::Name;
use x509_cert::time::Time;

use super::wire;
use crate::Timestamp;

/// The extended key usages that cover showing who one is on a connection: any, server and client.
const AUTHENTICATION: [ObjectIdentifier; 3] = [
    ObjectIdentifier::new_unwrap("2.5.29.37.0"),
    ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1"),
    ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.2"),
];

#[derive(Clone)]
pub(crate) struct Certificate {
    pub(crate) der: CertificateDer<'static>,
    pub(crate) spki: Vec<u8>,
    pub(crate) subject: Name,
    pub(crate) issuer: Name,
    pub(crate) not_before: Timestamp,
    pub(crate) not_after: Timestamp,
    pub(crate) is_version_1: bool,
    pub(crate) is_ca: bool,
    pub(crate) may_sign: bool,
    /// False if a critical extended key usage keeps it for other purposes.
    pub(crate) may_authenticate: bool,
}

impl Certificate {
    pub(crate) fn parse(der: &[u8]) -> Option<Self> {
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
            may_authenticate: fields.get_extension::<ExtendedKeyUsage>().ok()?.is_none_or(
                |(is_critical, it)| {
                    !is_critical || it.0.iter().any(|oid| AUTHENTICATION.contains(oid))
                },
            ),
        })
    }

    /// The member that this names, if the CA with `issuer_spki` signed it.
    ///
    /// The issuer's key keeps one CA from naming another's member, even under a shared root. The
    /// member's own key, the dates and the ASN.1 string types are left out, as renewal changes them.
    pub(crate) fn member(&self, issuer_spki: &[u8]) -> MemberId {
        let attributes = self.subject.iter().flat_map(|it| [it.oid.as_bytes(), it.value.value()]);
        let parts: Vec<&[u8]> = std::iter::once(issuer_spki).chain(attributes).collect();
        id("member-id", &parts)
    }

    /// The ID of a CA, by which all members under it are denied or revoked. It goes by the key
    /// alone, so that a new certificate for that key is no way round.
    pub(crate) fn authority(&self) -> MemberId {
        id("authority-id", &[&self.spki])
    }
}

fn id(label: &str, parts: &[&[u8]]) -> MemberId {
    let digest = wire::hash(&SHA256, label, parts);
    MemberId::from_bytes(std::array::from_fn(|at| digest.as_ref()[at]))
}

/// A name from outside, quoted and cut to a length fit for a message.
pub(crate) fn quoted(name: &Name) -> String {
    format!("\"{}\"", printable(&name.to_string().chars().take(128).collect::<String>()))
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the certificate {}", quoted(&self.subject))
    }
}
