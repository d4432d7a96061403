//! A member's or a CA's certificate, and the IDs that follow from it. Paths and signatures are left to webpki.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use aws_lc_rs::digest::SHA256;
use careful_whisper_core::MemberId;
use careful_whisper_evidence::x509::{self, Contents};
use der::oid::ObjectIdentifier;
use rustls::pki_types::CertificateDer;

use super::wire;

/// The extended key usages that cover showing who one is on a connection: any, server and client.
const AUTHENTICATION: [ObjectIdentifier; 3] = [
    ObjectIdentifier::new_unwrap("2.5.29.37.0"),
    ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.1"),
    ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.3.2"),
];

/// Cheap to clone.
#[derive(Clone)]
pub(crate) struct Certificate(Arc<Contents>);

impl Deref for Certificate {
    type Target = Contents;

    fn deref(&self) -> &Contents {
        &self.0
    }
}

impl Certificate {
    pub(crate) fn parse(der: &[u8]) -> Option<Self> {
        let contents = Contents::parse(der)?;
        // A member's ID covers its whole name, or two members could come to share one.
        x509::attributes(&contents.subject)?;
        Some(Self(Arc::new(contents)))
    }

    pub(crate) fn for_webpki(&self) -> CertificateDer<'_> {
        self.der.as_slice().into()
    }

    /// False if a critical extended key usage keeps it for other purposes.
    pub(crate) fn may_authenticate(&self) -> bool {
        self.may_serve(&AUTHENTICATION)
    }

    /// The member that this names, if the CA with `issuer_spki` signed it.
    ///
    /// The issuer's key keeps one CA from naming another's member, even under a shared root. The
    /// member's own key, the dates and the ASN.1 string types are left out, as renewal changes them.
    pub(crate) fn member(&self, issuer_spki: &[u8]) -> MemberId {
        let attributes = x509::attributes(&self.subject).into_iter().flatten();
        let attributes = attributes.flat_map(|attribute| [attribute.kind, attribute.value]);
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
pub(crate) fn quoted(name: &[u8]) -> String {
    format!("\"{}\"", x509::describe(name))
}

impl fmt::Display for Certificate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the certificate {}", quoted(&self.subject))
    }
}
