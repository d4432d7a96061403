//! Finding who signed, on platforms that have no vendor root: the operator names a key or a CA.

use super::chain::MAX_CANDIDATES;
use super::{Check, Proof, Revocations, Trust, first_success};
use crate::endorsements::Endorsements;
use crate::formats::x509::mark::is_marked;
use crate::formats::x509::{Certificate, PublicKey};
use crate::{Binding, Fault};

/// A kind of signing key, for messages.
pub(crate) struct Role {
    pub key: &'static str,
    pub signs: &'static str,
}

impl Role {
    /// The key for which `signed` holds, among those that the prover or the operator gave.
    pub fn find_key(
        &self,
        check: &Check<'_>,
        held: &Endorsements<'_>,
        mut signed: impl FnMut(&PublicKey) -> bool,
    ) -> Result<PublicKey, Fault> {
        let mut certificates: Vec<_> = held.certificates.iter().collect();
        certificates.sort_by_key(|certificate| certificate.issuing_depth().is_some());
        let certificates =
            certificates.into_iter().take(MAX_CANDIDATES).chain(&check.anchors.certificates);
        let mut keys: Vec<_> = held.keys.iter().collect();
        keys.sort_by_key(|key| !check.anchors.contains(&key.fingerprint()));
        let keys = keys.into_iter().take(MAX_CANDIDATES).chain(&check.anchors.keys);

        let mut candidates = keys.chain(certificates.map(|it| &it.key)).peekable();
        // A bare key that nobody named may be for something else, as the one in Keylime's answer is.
        let is_a_guess = held.certificates.is_empty() && check.anchors.is_empty();
        let is_lacking = candidates.peek().is_none() || is_a_guess;
        candidates.find(|key| signed(key)).cloned().ok_or_else(|| {
            let remedy = "get it from the machine's owner or maker, and name it as a trust anchor";
            if is_lacking {
                Fault::missing(self.key, remedy)
            } else {
                Fault::Signature(self.signs.into())
            }
        })
    }

    /// Traces `key` to an anchor: through its certificate if that leads to one, or else directly.
    pub fn anchor(
        &self,
        check: &mut Check<'_>,
        held: &Endorsements<'_>,
        key: &PublicKey,
        binding: Binding,
    ) -> Result<Proof, Fault> {
        let remedy = format!("add it, or name {} itself as a trust anchor", self.key);
        let trust =
            Trust { vendor_roots: &[], pool: &held.certificates, max_length: 6, remedy: &remedy };
        let known = held.certificates.iter().chain(&check.anchors.certificates);
        let leaves: Vec<&Certificate> = known.filter(|it| it.key == *key).collect();
        let marked = leaves.iter().copied().any(is_marked);
        let chain = match first_success(leaves.into_iter().map(|leaf| trust.chain(check, leaf))) {
            Some(Ok(chain)) => chain,
            _ if check.anchors.contains(&key.fingerprint()) => {
                check.claim("crl_checked", false);
                return Ok(Proof::new(key.fingerprint(), marked, binding));
            }
            Some(Err(fault)) => return Err(fault),
            None => return Err(Fault::UntrustedRoot(key.fingerprint())),
        };
        check.rely_until(chain.period.until);
        let mut all_checked = chain.certificates.len() > 1;
        for link in chain.certificates.windows(2) {
            let revocations = Revocations::by(check, chain.root, link[1], &held.crls)?;
            revocations.clear(link[0])?;
            all_checked &= revocations.require_current(check, String::new).is_ok();
        }
        check.claim("crl_checked", all_checked);
        Ok(Proof::new(
            chain.root.fingerprint,
            chain.certificates.into_iter().any(is_marked),
            binding,
        ))
    }
}
