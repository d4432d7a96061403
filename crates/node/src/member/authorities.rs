//! The manufacturers' CAs, and the check that a chain and a signature show one of their members.

use std::path::Path;
use std::time::Duration;

use careful_whisper_core::Membership;
use rustls::SignatureScheme;
use rustls::pki_types::{SignatureVerificationAlgorithm, TrustAnchor, UnixTime};
use webpki::aws_lc_rs as algorithms;
use webpki::{EndEntityCert, ExtendedKeyUsageValidator, KeyPurposeIdIter};

use super::certificate::{Certificate, quoted};
use super::pem;
use super::version1::{AsSigned, Restated};
use super::wire::{self, Credential};
use crate::{Error, Timestamp};

/// How a member's key may sign, by the numbers of TLS 1.3.
pub(crate) static SCHEMES: [(SignatureScheme, &dyn SignatureVerificationAlgorithm); 5] = [
    (SignatureScheme::ED25519, algorithms::ED25519),
    (SignatureScheme::ECDSA_NISTP256_SHA256, algorithms::ECDSA_P256_SHA256),
    (SignatureScheme::ECDSA_NISTP384_SHA384, algorithms::ECDSA_P384_SHA384),
    (SignatureScheme::ECDSA_NISTP521_SHA512, algorithms::ECDSA_P521_SHA512),
    (SignatureScheme::RSA_PSS_SHA256, algorithms::RSA_PSS_2048_8192_SHA256_LEGACY_KEY),
];

/// How far ahead of this clock a fresh certificate may be dated.
const SKEW: Duration = Duration::from_secs(300);

/// No extended key usage stands for membership, so manufacturers' own are let be. One that is
/// critical binds, which webpki does not pass on, so [`Authorities::member`] checks for that.
struct AnyPurpose;

impl ExtendedKeyUsageValidator for AnyPurpose {
    fn validate(&self, _: KeyPurposeIdIter<'_, '_>) -> Result<(), webpki::Error> {
        Ok(())
    }
}

#[derive(Clone, Default)]
pub(crate) struct Authorities {
    anchors: Vec<TrustAnchor<'static>>,
    /// The same, in the same order.
    certificates: Vec<Certificate>,
}

impl Authorities {
    pub(crate) fn load(paths: impl IntoIterator<Item: AsRef<Path>>) -> Result<Self, Error> {
        let mut authorities = Self::default();
        for path in paths {
            for certificate in pem::certificates(path.as_ref())? {
                authorities.add(&certificate).map_err(|why| Error::file(path.as_ref(), why))?;
            }
        }
        if authorities.anchors.is_empty() {
            return Err(Error::Config(
                "`authorities` is empty; name a CA's certificate in it".into(),
            ));
        }
        Ok(authorities)
    }

    pub(crate) fn add(&mut self, certificate: &Certificate) -> Result<(), String> {
        let is_old_root = certificate.is_version_1 && certificate.is_self_issued();
        if !certificate.is_ca() && !is_old_root {
            return Err(format!(
                "{certificate} is not a CA's (it lacks basicConstraints CA:TRUE); `authorities` \
                 takes the certificates of those who issue members' certificates"
            ));
        }
        let der = certificate.for_webpki();
        let anchor = webpki::anchor_from_trusted_cert(&der)
            .map_err(|error| format!("{certificate} cannot be used: {error}"))?;
        self.anchors.push(anchor.to_owned());
        self.certificates.push(certificate.clone());
        Ok(())
    }

    pub(crate) fn include(&self, certificate: &Certificate) -> bool {
        self.certificates.iter().any(|authority| authority.spki == certificate.spki)
    }

    /// Checks a peer's chain, and its signature on `binding`.
    pub(crate) fn check(
        &self,
        credential: &[u8],
        binding: &[u8; 64],
        now: Timestamp,
    ) -> Result<Membership, String> {
        let Credential { scheme, signature, chain } =
            Credential::decode(credential).ok_or("the member credential is malformed")?;
        let chain: Option<Vec<_>> = chain.into_iter().map(Certificate::parse).collect();
        let (leaf, others) = chain
            .as_deref()
            .and_then(<[_]>::split_first)
            .ok_or("a member certificate is malformed")?;
        let member = self.member(leaf, others, now)?;
        let spki = leaf.spki.as_slice().into();
        let key = webpki::RawPublicKeyEntity::try_from(&spki).ok();
        let algorithm = SCHEMES.iter().find(|(known, _)| u16::from(*known) == scheme);
        match key.zip(algorithm) {
            Some((key, (_, algorithm)))
                if key
                    .verify_signature(*algorithm, &wire::possession(binding), signature)
                    .is_ok() =>
            {
                Ok(member)
            }
            _ => Err(format!(
                "the key of {leaf} did not sign for this connection, or the peer is in another network"
            )),
        }
    }

    /// Checks the path from `leaf` to an authority, through any of `others`.
    pub(crate) fn member(
        &self,
        leaf: &Certificate,
        others: &[Certificate],
        now: Timestamp,
    ) -> Result<Membership, String> {
        if leaf.is_ca() || self.include(leaf) {
            return Err(format!(
                "{leaf} is a CA's, and cannot be a member's; issue one with \
                 basicConstraints=CA:FALSE and a key of its own"
            ));
        } else if leaf.subject.is_empty() {
            return Err("the member certificate has an empty subject, so it names nobody".into());
        } else if !leaf.may_sign_data() {
            return Err(format!("the keyUsage of {leaf} lacks digitalSignature"));
        }
        let starts = others.iter().chain([leaf]).map(|certificate| certificate.not_before());
        let time = starts.filter(|&start| start <= now + SKEW).fold(now, Timestamp::max);
        let path = self.path(leaf, others, time).map_err(|error| explain(&error, leaf, now))?;
        let chain = || [leaf].into_iter().chain(path.intermediates.iter().copied());
        if let Some(reserved) = chain().find(|certificate| !certificate.may_authenticate()) {
            return Err(format!(
                "the critical extendedKeyUsage of {reserved} has neither clientAuth nor serverAuth"
            ));
        }
        let until = chain().map(|it| it.not_after()).fold(Timestamp::NEVER, Timestamp::min);
        let issuers = path.intermediates.iter().copied().chain([path.authority]);
        let issuer = path.intermediates.first().unwrap_or(&path.authority);
        let member = leaf.member(&issuer.spki);
        Ok(Membership::new(member, issuers.map(Certificate::authority).collect(), until))
    }

    fn path<'a>(
        &'a self,
        leaf: &Certificate,
        others: &'a [Certificate],
        time: Timestamp,
    ) -> Result<Issuers<'a>, webpki::Error> {
        let restated = leaf.is_version_1.then(|| Restated::new(&leaf.der)).flatten();
        let as_signed: Vec<_> = webpki::ALL_VERIFICATION_ALGS
            .iter()
            .map(|&algorithm| AsSigned { algorithm, restated: restated.as_ref() })
            .collect();
        let as_signed: Vec<&dyn SignatureVerificationAlgorithm> =
            as_signed.iter().map(|it| it as _).collect();
        let intermediates: Vec<_> = others.iter().map(Certificate::for_webpki).collect();
        let as_received = leaf.for_webpki();
        let end =
            EndEntityCert::try_from(restated.as_ref().map_or(&as_received, |it| &it.certificate))?;
        let time = UnixTime::since_unix_epoch(Duration::from_secs(time.as_secs()));
        let path = end.verify_for_usage(
            &as_signed,
            &self.anchors,
            &intermediates,
            time,
            AnyPurpose,
            None,
            None,
        )?;
        let ours =
            |on_path: &webpki::Cert<'_>| others.iter().find(|it| it.for_webpki() == on_path.der());
        let anchor = self.anchors.iter().position(|anchor| anchor == path.anchor());
        Ok(Issuers {
            intermediates: path.intermediate_certificates().filter_map(ours).collect(),
            authority: &self.certificates[anchor.ok_or(webpki::Error::UnknownIssuer)?],
        })
    }
}

/// The certificates above a member's.
struct Issuers<'a> {
    /// The member's own issuer first.
    intermediates: Vec<&'a Certificate>,
    authority: &'a Certificate,
}

fn explain(error: &webpki::Error, leaf: &Certificate, now: Timestamp) -> String {
    use webpki::Error::*;
    let at = |time: &UnixTime| Timestamp::from_secs(time.as_secs());
    match error {
        CertExpired { not_after, .. } => {
            format!("{leaf}, or one above it, expired at {}, and it is now {now}", at(not_after))
        }
        CertNotValidYet { not_before, .. } => {
            format!(
                "{leaf}, or one above it, is not valid until {}, and it is now {now}",
                at(not_before)
            )
        }
        UnknownIssuer | InvalidSignatureForPublicKey => format!(
            "{leaf}, issued by {}, leads to none of the `authorities`; add its CA to them, or the \
             intermediate certificates to the member's file",
            quoted(&leaf.issuer)
        ),
        EndEntityUsedAsCa | UnsupportedCertVersion => format!(
            "an issuer of {leaf} is not a CA; an intermediate needs basicConstraints=CA:TRUE"
        ),
        UnsupportedSignatureAlgorithmContext(_)
        | UnsupportedSignatureAlgorithmForPublicKeyContext(_) => format!(
            "{leaf}, or one above it, is not signed by Ed25519, ECDSA or RSA with SHA-256 or better"
        ),
        other => format!("{leaf} is not valid: {other}"),
    }
}
