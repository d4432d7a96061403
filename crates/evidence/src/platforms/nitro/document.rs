//! The attestation document that the Nitro hypervisor signs, for an enclave or for an instance.

use careful_whisper_core::Fingerprint;

use crate::checks::{Check, Proof, Trust, pinned};
use crate::formats::cbor::Cbor;
use crate::formats::cose::Sign1;
use crate::formats::x509::{Certificate, Curve};
use crate::{Binding, Fault};

/// AWS Nitro Enclaves Root G1.
pub(crate) const ROOTS: [Fingerprint; 1] =
    [pinned("641a0321a3e244efe456463195d606317ed7cdcc3c1756e09893f3c68f79bb5b")];
/// The member that an instance's document has, where an enclave's has `pcrs`.
pub(crate) const TPM_PCRS: &str = "nitrotpm_pcrs";
pub(crate) const WHAT: &str = "the Nitro document";
const MAX_BUNDLE: usize = 16;

/// CBOR: an array of four or of indefinite length, perhaps under the tag of `COSE_Sign1`.
pub(crate) fn recognises(bytes: &[u8]) -> bool {
    matches!(bytes, [0x84 | 0x9f, 0x43..=0x58, ..] | [0xd2, 0x84 | 0x9f, ..])
}

pub(crate) struct Document(Sign1);

impl Document {
    /// Reads it, and shows what both kinds say.
    pub fn parse(check: &mut Check<'_>, bytes: &[u8]) -> Result<Self, Fault> {
        let document = Self(Sign1::parse(bytes, WHAT)?);
        document.show(check).ok_or_else(Self::malformed)?;
        Ok(document)
    }

    pub fn malformed() -> Fault {
        Fault::malformed(WHAT)
    }

    pub fn claims(&self) -> &Cbor {
        &self.0.claims
    }

    fn show(&self, check: &mut Check<'_>) -> Option<()> {
        let claims = self.claims();
        check.show("module_id", claims.get("module_id")?.text()?);
        check.show("timestamp", claims.get("timestamp")?.int()?);
        check.show("digest", claims.get("digest")?.text().filter(|&digest| digest == "SHA384")?);
        for name in ["nonce", "user_data", "public_key"] {
            check.show(name, claims.get(name).and_then(Cbor::bytes).map(const_hex::encode));
        }
        Some(())
    }

    pub fn verify(&self, check: &mut Check<'_>) -> Result<Proof, Fault> {
        let claims = self.claims();
        let bundle = claims.get("cabundle").and_then(Cbor::array).ok_or_else(Self::malformed)?;
        Fault::at_most(MAX_BUNDLE, bundle.len(), "the number of certificates in the document")?;
        let certificate = |item: &Cbor| Certificate::parse(item.bytes()?);
        let pool: Option<Vec<_>> = bundle.iter().map(certificate).collect();
        let pool = pool.ok_or_else(Self::malformed)?;
        let leaf = claims.get("certificate").and_then(certificate).ok_or_else(Self::malformed)?;
        let remedy = "it belongs in the document's cabundle";
        let trust = Trust { vendor_roots: &ROOTS, pool: &pool, max_length: 8, remedy };
        let chain = trust.chain(check, &leaf)?;
        if leaf.key.curve != Some(Curve::P384) || !self.0.is_signed_by(&leaf.key) {
            return Err(Fault::Signature(WHAT.into()));
        }
        check.rely_until(chain.period.until);

        let user_data = claims.get("user_data").and_then(Cbor::bytes).unwrap_or_default();
        let binding = Binding::Exact(user_data.into());
        Ok(Proof::new(chain.root.fingerprint, !chain.root.is_vendor, binding))
    }
}
