//! Whether a CA has revoked a certificate.

use std::sync::Arc;

use careful_whisper_core::Timestamp;

use super::{Check, Edition, Root};
use crate::Fault;
use crate::formats::period::Period;
use crate::formats::x509::{Certificate, Crl, Signed};

impl Edition for Crl {
    const KIND: &str = "crl";

    fn period(&self) -> Period {
        self.period
    }

    fn rank(&self) -> (u64, Timestamp) {
        (0, self.period.from)
    }

    fn to_endorsements(&self) -> Vec<Vec<u8>> {
        vec![self.der.clone()]
    }

    fn from_endorsements(parts: &[Vec<u8>], _: Period) -> Option<Self> {
        Self::parse(parts.first()?)
    }
}

/// One CA's authentic CRLs, from the prover and from memory, the best first.
pub(crate) struct Revocations<'a> {
    issuer: &'a Certificate,
    crls: Vec<Arc<Crl>>,
}

impl<'a> Revocations<'a> {
    /// `issuer` must already chain to `root`.
    pub fn by(
        check: &mut Check<'_>,
        root: Root,
        issuer: &'a Certificate,
        offered: &[Arc<Crl>],
    ) -> Result<Self, Fault> {
        let offered: Vec<_> =
            offered.iter().filter(|crl| crl.issuer == issuer.subject).cloned().collect();
        if !offered.is_empty() && !issuer.may_sign_crls() {
            return Err(Fault::Invalid(format!("{issuer} may not sign CRLs")));
        }
        for Signed { message, signature } in offered.iter().map(|crl| &crl.signed) {
            if !signature.as_ref().is_some_and(|it| root.endorses(check, &issuer.key, message, it))
            {
                return Err(Fault::Signature(format!("the CRL of \"{}\"", issuer.name)));
            }
        }
        let (whole, parts) = offered.into_iter().partition(|crl| crl.is_whole);
        let mut crls = check.newest(root, &issuer.holder, whole);
        crls.extend(parts);
        Ok(Self { issuer, crls })
    }

    /// Fails if any of them lists `certificate`: a revocation outlives the list that carried it.
    pub fn clear(&self, certificate: &Certificate) -> Result<(), Fault> {
        if self.crls.iter().any(|crl| crl.serials.contains(&certificate.serial)) {
            return Err(Fault::Revoked(certificate.to_string()));
        }
        Ok(())
    }

    /// Fails unless one of them is current.
    pub fn require_current(
        &self,
        check: &mut Check<'_>,
        remedy: impl FnOnce() -> String,
    ) -> Result<(), Fault> {
        let what = format!("the CRL of \"{}\"", self.issuer.name);
        let best = self
            .crls
            .first()
            .filter(|crl| crl.is_whole)
            .ok_or_else(|| Fault::missing(&what, remedy()))?;
        best.period.require(check.time, what)?;
        check.rely_until(best.period.until);
        Ok(())
    }
}
