//! AWS NitroTPM: an EC2 instance's PCRs, in a document that the Nitro hypervisor signs.
//!
//! It is a platform of its own, so that an instance never satisfies a rule for enclaves.

mod attest;
mod emulate;

use std::sync::Arc;

use careful_whisper_core::{Platform, Schema};

use super::nitro::document::{self, Document, ROOTS, TPM_PCRS};
use super::tpm::CODE_PCRS;
use super::{Definition, Emulator, RootKey, nitro, vtpm};
use crate::boot::{self, Registers};
use crate::checks::{Check, Proof};
use crate::claims::spec::{bytes, set};
use crate::endorsements::Endorsements;
use crate::formats::attachment::Attachment;
use crate::formats::cbor::Cbor;
use crate::formats::cose::Sign1;
use crate::formats::digest::Hash;
use crate::formats::event_log::Family;
use crate::formats::x509::Curve;
use crate::{Claims, Fault};

pub(crate) static NITROTPM: Definition = Definition {
    platform: Platform::NITROTPM,
    schema,
    recognises: |bytes| {
        let has_pcrs = |signed: Sign1| signed.claims.get(TPM_PCRS).is_some();
        document::recognises(bytes) && Sign1::parse(bytes, document::WHAT).is_ok_and(has_pcrs)
    },
    verify,
    registers: Some(|bytes, _, _| registers(&Sign1::parse(bytes, document::WHAT)?.claims)),
    needs: Some(vtpm::needs),
    open: |machine, options| Ok(Arc::new(attest::NitroTpm::open(machine, options)?)),
    emulator: Some(Emulator {
        root_name: nitro::emulate::ROOT_NAME,
        root_key: RootKey::Elliptic(Curve::P384),
        factory: |root, secrets| Ok(Box::new(emulate::Ec2::new(root, secrets)?)),
    }),
};

const PCR_COUNT: u32 = 24;
/// Secure Boot's state and keys.
const POLICY_PCR: u8 = 7;

/// The document has all PCRs, but these are the ones that like instances share.
fn profile_pcrs() -> impl Iterator<Item = u8> {
    (0..PCR_COUNT as u8).filter(|index| CODE_PCRS.contains(index) || *index == POLICY_PCR)
}

fn schema() -> Schema {
    let mut schema = vtpm::hosted_schema(Platform::NITROTPM);
    schema.vendor_roots = ROOTS.into();
    for index in profile_pcrs() {
        let mut spec = bytes(&format!("pcr{index}"), &[48]).omittable();
        spec.is_code = index != POLICY_PCR;
        // Zeros say that nobody changed a unified kernel image's command line.
        spec.may_be_zero = index == 12;
        schema.claims.push(spec);
    }
    schema.claims.extend(boot::claims());
    // PCRs 4 and 12 alone would do for a unified kernel image, but under GRUB they miss the initrd.
    schema.workload =
        [&["pcr4", "pcr9"][..], &["pcr4", "pcr11", "pcr12"], &["boot_digest"]].map(set).into();
    schema
}

fn registers(claims: &Cbor) -> Result<Registers, Fault> {
    let not_an_instance =
        || Fault::Unsupported("an enclave's document, which is no NitroTPM's,".into());
    let pcrs = claims.get(TPM_PCRS).ok_or_else(not_an_instance)?;
    let pcr = |index: u32| {
        let value = pcrs.get(i64::from(index))?.bytes().filter(|value| value.len() == 48)?;
        Some((index, value.to_vec()))
    };
    let values = (0..PCR_COUNT).map(pcr).collect::<Option<_>>().ok_or_else(Document::malformed)?;
    Ok(Registers { family: Family::Pcr, bank: Hash::Sha384, values })
}

fn verify(check: &mut Check<'_>, bytes: &[u8], mut held: Endorsements<'_>) -> Result<Proof, Fault> {
    let document = Document::parse(check, bytes)?;
    let registers = registers(document.claims())?;
    let mut shown = Claims::new();
    for (&index, value) in &registers.values {
        shown.insert(index.to_string(), const_hex::encode(value).into());
        if profile_pcrs().any(|listed| u32::from(listed) == index) {
            check.fact(Family::Pcr.name(index), &value[..]);
        }
    }
    check.show(TPM_PCRS, shown);
    let proof = document.verify(check)?;
    boot::note(check, &boot::parse(&held.take(Attachment::EventLog))?, &registers)?;
    vtpm::verify_cpu_report(check, held, proof)
}
