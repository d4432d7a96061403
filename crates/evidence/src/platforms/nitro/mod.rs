//! AWS Nitro Enclaves: an attestation document in a `COSE_Sign1`.

pub(crate) mod attest;
pub(crate) mod document;
pub(crate) mod emulate;

use std::sync::Arc;

use careful_whisper_core::{Platform, Schema};

use super::{Definition, Emulator, RootKey};
use crate::Fault;
use crate::checks::{Check, Proof};
use crate::claims::spec::{bytes, flag, set};
use crate::endorsements::Endorsements;
use crate::formats::cbor::Cbor;
use crate::formats::reader::is_zero;
use crate::formats::x509::Curve;
use document::{Document, ROOTS, TPM_PCRS};

pub(crate) static NITRO: Definition = Definition {
    platform: Platform::NITRO,
    schema,
    recognises: document::recognises,
    verify,
    registers: None,
    needs: None,
    open: |machine, _| Ok(Arc::new(attest::Nsm::open(machine)?)),
    emulator: Some(Emulator {
        root_name: emulate::ROOT_NAME,
        root_key: RootKey::Elliptic(Curve::P384),
        factory: |root, secrets| Ok(Box::new(emulate::Aws::new(root, secrets)?)),
    }),
};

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
    let document = Document::parse(check, bytes)?;
    if document.claims().get(TPM_PCRS).is_some() {
        return Err(Fault::Unsupported("a NitroTPM document, which is not an enclave's,".into()));
    }
    document
        .claims()
        .get("pcrs")
        .and_then(|pcrs| note(check, pcrs))
        .ok_or_else(Document::malformed)?;
    document.verify(check)
}

fn note(check: &mut Check<'_>, pcrs: &Cbor) -> Option<()> {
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
    Some(())
}
