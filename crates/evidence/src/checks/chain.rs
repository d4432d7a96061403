//! Paths from a certificate to a root of trust.

use careful_whisper_core::Fingerprint;

use super::{Check, Root};
use crate::Fault;
use crate::formats::digest::sha256;
use crate::formats::period::Period;
use crate::formats::x509::{Certificate, PublicKey, Signature, SignatureId, Signed};

/// How many namesakes are tried in any one place, which bounds the signatures to check.
pub(crate) const MAX_CANDIDATES: usize = 4;

/// A vendor's root, from the hex of its fingerprint.
pub(crate) const fn pinned(hex: &str) -> Fingerprint {
    const fn digit(character: u8) -> u8 {
        if character <= b'9' { character - b'0' } else { character - b'a' + 10 }
    }
    let mut bytes = [0; 32];
    let mut at = 0;
    while at < bytes.len() {
        bytes[at] = digit(hex.as_bytes()[2 * at]) << 4 | digit(hex.as_bytes()[2 * at + 1]);
        at += 1;
    }
    Fingerprint::from_bytes(bytes)
}

/// The first success among the first few candidates, or else the first failure.
pub(crate) fn first_success<T>(
    attempts: impl Iterator<Item = Result<T, Fault>>,
) -> Option<Result<T, Fault>> {
    let mut failure = None;
    for attempt in attempts.take(MAX_CANDIDATES) {
        if attempt.is_ok() {
            return Some(attempt);
        }
        failure = failure.or(Some(attempt));
    }
    failure
}

impl Root {
    /// Checks a long-lived signature by a key under this root, remembering it if it is good.
    #[must_use]
    pub fn endorses(
        self,
        check: &Check<'_>,
        key: &PublicKey,
        message: &[u8],
        signature: &Signature,
    ) -> bool {
        let id = signature.id(key, message);
        let is_good = check.memory.knows(&id) || key.verifies(message, signature);
        is_good.then(|| check.memory.remember(self, id)).is_some()
    }
}

/// A path whose signatures, constraints, dates and root have all been checked.
pub(crate) struct Chain<'a> {
    /// From the leaf to the root.
    pub certificates: Vec<&'a Certificate>,
    pub root: Root,
    /// When all of them are valid.
    pub period: Period,
}

/// Where a platform's paths may go.
#[derive(Clone, Copy)]
pub(crate) struct Trust<'a> {
    pub vendor_roots: &'a [Fingerprint],
    /// Untrusted certificates to build with.
    pub pool: &'a [Certificate],
    /// The most certificates in a path. It bounds the work that a stranger can cause.
    pub max_length: usize,
    /// Where to get an issuer that is missing.
    pub remedy: &'a str,
}

impl<'a> Trust<'a> {
    /// Builds and checks the path from `leaf`.
    ///
    /// It ends at the highest trusted certificate, so that naming a vendor's intermediate as well
    /// does not change the profile's root.
    pub fn chain<'c: 'a>(
        &self,
        check: &Check<'c>,
        leaf: &'a Certificate,
    ) -> Result<Chain<'a>, Fault> {
        let mut certificates = vec![leaf];
        let mut signatures = Vec::new();
        let mut top = leaf;
        let dead_end = loop {
            if top.is_self_issued() || certificates.len() >= self.max_length {
                break Fault::UntrustedRoot(top.fingerprint);
            }
            match self.issuer(check, top) {
                Ok((issuer, signature)) => {
                    certificates.push(issuer);
                    signatures.push(signature);
                    top = issuer;
                }
                Err(fault) => break fault,
            }
        };
        let mut from_top = certificates.iter().enumerate().rev();
        let (end, root) =
            from_top.find_map(|(at, it)| Some((at, self.root(check, it)?))).ok_or(dead_end)?;
        certificates.truncate(end + 1);
        signatures.into_iter().take(end).for_each(|id| check.memory.remember(root, id));

        check_constraints(&certificates)?;
        let mut period = leaf.period;
        for certificate in &certificates {
            certificate.period.require(check.time, certificate)?;
            period = period.within(certificate.period);
        }
        Ok(Chain { certificates, root, period })
    }

    /// Only a certificate is a root. Were a bare key one too, its holder could wrap it in a CA
    /// certificate of their own making, and so vouch for any other key.
    fn root(&self, check: &Check<'_>, certificate: &Certificate) -> Option<Root> {
        let fingerprint = certificate.fingerprint;
        let is_vendor = self.vendor_roots.contains(&fingerprint);
        (is_vendor || check.anchors.contains(&fingerprint))
            .then_some(Root { fingerprint, is_vendor })
    }

    fn issuer<'c: 'a>(
        &self,
        check: &Check<'c>,
        child: &Certificate,
    ) -> Result<(&'a Certificate, SignatureId), Fault> {
        let Signed { message, signature: Some(signature) } = &child.signed else {
            return Err(Fault::Unsupported(format!("the signature algorithm of {child}")));
        };
        let known = self.pool.iter().chain(&check.anchors.certificates);
        let mut namesakes: Vec<_> = known.filter(|it| it.subject == child.issuer).collect();
        namesakes
            .sort_by_key(|it| (self.root(check, it).is_none(), !it.period.contains(check.time)));
        let attempts = namesakes.into_iter().map(|issuer| {
            // The two fingerprints cover the key, the message and the signature.
            let id =
                sha256(&[*issuer.fingerprint.as_bytes(), *child.fingerprint.as_bytes()].concat());
            let is_good = check.memory.knows(&id) || issuer.key.verifies(message, signature);
            is_good.then_some((issuer, id)).ok_or_else(|| Fault::Signature(child.to_string()))
        });
        first_success(attempts).unwrap_or_else(|| {
            Err(Fault::missing(format!("the certificate \"{}\"", child.issuer_name), self.remedy))
        })
    }
}

fn check_constraints(certificates: &[&Certificate]) -> Result<(), Fault> {
    for (height, certificate) in (0u64..).zip(certificates) {
        let complaint = match height.checked_sub(1) {
            _ if certificate.has_unknown_critical_extension() => {
                "has an unknown critical extension"
            }
            None if !certificate.may_sign_data() => "is not for signing",
            Some(below) if certificate.issuing_depth().is_none_or(|depth| depth < below) => {
                "may not issue the certificates below it"
            }
            _ => continue,
        };
        return Err(Fault::Invalid(format!("{certificate} {complaint}")));
    }
    Ok(())
}
