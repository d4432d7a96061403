//! AWS Nitro Enclaves: an attestation document in a `COSE_Sign1`.

mod attest;
pub(crate) mod emulate;

use std::sync::Arc;

use careful_whisper_core::{Fingerprint, Platform, Schema};

use super::{Definition, Emulator, RootKey};

use crate::checks::{Check, Proof, Trust, pinned};
use crate::claims::spec::{bytes, flag, set};
use crate::endorsements::Endorsements;
use crate::formats::cbor::Cbor;
use crate::formats::cose::Sign1;
use crate::formats::reader::is_zero;
use crate::formats::x509::{Certificate, Curve};
use crate::{Binding, Fault};

pub(crate) static NITRO: Definition = Definition {
    platform: Platform::NITRO,
    schema,
    // CBOR: an array of four or of indefinite length, perhaps under the tag of COSE_Sign1.
    recognises: |bytes| matches!(bytes, [0x84 | 0x9f, 0x43..=0x58, ..] | [0xd2, 0x84 | 0x9f, ..]),
    verify,
    needs: None,
    open: |machine, _| Ok(Arc::new(attest::Nsm::open(machine)?)),
    emulator: Some(Emulator {
        root_name: emulate::ROOT_NAME,
        root_key: RootKey::Elliptic(Curve::P384),
        factory: |root, secrets| Ok(Box::new(emulate::Aws::new(root, secrets)?)),
    }),
};

/// AWS Nitro Enclaves Root G1.
const ROOTS: [Fingerprint; 1] =
    [pinned("641a0321a3e244efe456463195d606317ed7cdcc3c1756e09893f3c68f79bb5b")];
const WHAT: &str = "the Nitro document";
const MAX_BUNDLE: usize = 16;
/// The image, its kernel, its application, the parent's IAM role and the image's signer. PCR 4
/// names the parent instance, so it stays out of profiles.
const PROFILE_PCRS: [i64; 5] = [0, 1, 2, 3, 8];

pub(crate) fn schema() -> Schema {
    let mut schema = Schema::new(Platform::NITRO);
    schema.vendor_roots = ROOTS.into();
    schema.claims = vec![
        bytes("pcr0", &[48]).code(),
        bytes("pcr1", &[48]).code(),
        bytes("pcr2", &[48]).code(),
        bytes("pcr3", &[48]).omittable(),
        bytes("pcr8", &[48]),
        flag("debug"),
    ];
    schema.workload = vec![set(&["pcr0"])];
    schema
}

pub(crate) fn verify(
    check: &mut Check<'_>,
    bytes: &[u8],
    _: Endorsements<'_>,
) -> Result<Proof, Fault> {
    let signed = Sign1::parse(bytes, WHAT)?;
    let document = &signed.claims;
    if document.get("nitrotpm_pcrs").is_some() {
        return Err(Fault::Unsupported("a NitroTPM document, which is not an enclave's,".into()));
    }
    let malformed = || Fault::malformed(WHAT);
    note(check, document).ok_or_else(malformed)?;

    let bundle = document.get("cabundle").and_then(Cbor::array).ok_or_else(malformed)?;
    Fault::at_most(MAX_BUNDLE, bundle.len(), "the number of certificates in the document")?;
    let certificate = |item: &Cbor| Certificate::parse(item.bytes()?);
    let pool: Vec<_> =
        bundle.iter().map(certificate).collect::<Option<_>>().ok_or_else(malformed)?;
    let leaf = document.get("certificate").and_then(certificate).ok_or_else(malformed)?;
    let remedy = "it belongs in the document's cabundle";
    let chain =
        Trust { vendor_roots: &ROOTS, pool: &pool, max_length: 8, remedy }.chain(check, &leaf)?;
    if leaf.key.curve != Some(Curve::P384) || !signed.is_signed_by(&leaf.key) {
        return Err(Fault::Signature(WHAT.into()));
    }
    check.rely_until(chain.period.until);

    let user_data = document.get("user_data").and_then(Cbor::bytes).unwrap_or_default();
    Ok(Proof::new(chain.root.fingerprint, !chain.root.is_vendor, Binding::Exact(user_data.into())))
}

fn note(check: &mut Check<'_>, document: &Cbor) -> Option<()> {
    check.show("module_id", document.get("module_id")?.text()?);
    check.show("timestamp", document.get("timestamp")?.int()?);
    document.get("digest")?.text().filter(|&digest| digest == "SHA384")?;

    let pcrs = document.get("pcrs")?;
    let pcr = |index: i64| pcrs.get(index)?.bytes().filter(|value| value.len() == 48);
    for index in 0..32 {
        let name = format!("pcr{index}");
        match pcr(index) {
            value if PROFILE_PCRS.contains(&index) => check.claim(&name, value.unwrap_or(&[0; 48])),
            Some(value) if !is_zero(value) => check.show_hex(&name, value),
            _ => {}
        }
    }
    // Debug mode shows only in that the image is not measured.
    check.claim("debug", is_zero(pcr(0)?));
    for name in ["nonce", "user_data", "public_key"] {
        check.show(name, document.get(name).and_then(Cbor::bytes).map(const_hex::encode));
    }
    Some(())
}
