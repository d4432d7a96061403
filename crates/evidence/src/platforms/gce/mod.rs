//! Google Cloud's vTPM: a TPM quote, by a key that Google certifies for one instance.

pub(crate) mod attest;
mod emulate;
pub(crate) mod instance;

use std::sync::Arc;

use careful_whisper_core::{Fingerprint, Platform, Schema};

use super::{Definition, Emulator, RootKey, tpm, vtpm};
use crate::Fault;
use crate::checks::{Check, Proof, Trust, first_success, pinned};
use crate::claims::spec::{number, word};
use crate::endorsements::Endorsements;
use crate::formats::x509::Curve;
use instance::Instance;
pub(crate) use instance::names_instance;

pub(crate) static GCE: Definition = Definition {
    platform: Platform::GCE,
    schema,
    // The quote is any TPM's. Only the certificate beside it tells.
    recognises: |_| false,
    verify,
    registers: Some(tpm::registers),
    needs: Some(vtpm::needs),
    open: |machine, options| Ok(Arc::new(attest::Gce::open(machine, options)?)),
    emulator: Some(Emulator {
        root_name: emulate::ROOT_NAME,
        root_key: RootKey::Elliptic(Curve::P256),
        factory: |root, secrets| Ok(Box::new(emulate::Google::new(root, secrets)?)),
    }),
};

/// Google's "EK/AK CA Root", and the earlier "tpm_ek_v1_cloud_host-signer" root.
const ROOTS: [Fingerprint; 2] = [
    pinned("594759594b9b61524f6c8ef668f7177f7b9066bc0674f2f49fe9e052be78beb2"),
    pinned("9bd5285f8fb18502a7947e621ffd470266f49fcd3b73e19a190f690ad32a7caf"),
];
const MAX_CHAIN: usize = 4;

fn schema() -> Schema {
    let mut schema = vtpm::hosted_schema(Platform::GCE);
    schema.vendor_roots = ROOTS.into();
    schema.claims.extend(tpm::claims());
    schema.claims.extend([
        word("project_id", &[]).omittable(),
        number("project_number").omittable(),
        word("zone", &[]).omittable(),
    ]);
    // The firmware is Google's, as the vTPM is.
    schema.workload = tpm::workload(&[]);
    schema
}

fn verify(check: &mut Check<'_>, bytes: &[u8], mut held: Endorsements<'_>) -> Result<Proof, Fault> {
    let (key, binding) = tpm::verify_quote(check, bytes, &mut held)?;
    let remedy = "the certificate below it gives its URL, under Authority Information Access";
    let trust =
        Trust { vendor_roots: &ROOTS, pool: &held.certificates, max_length: MAX_CHAIN, remedy };
    let leaves = held.certificates.iter().filter(|it| it.key == key && names_instance(it));
    let chain =
        first_success(leaves.map(|leaf| trust.chain(check, leaf))).unwrap_or_else(|| {
            let remedy = "it is in the vTPM, at NV index 0x01c10000 for RSA and 0x01c10002 for ECC";
            Err(Fault::missing("Google's certificate for the attestation key", remedy))
        })?;
    let instance = Instance::of(chain.certificates[0]);
    instance
        .ok_or_else(|| Fault::malformed("the instance in the AK's certificate"))?
        .note(check)?;
    check.rely_until(chain.period.until);
    let proof = Proof::new(chain.root.fingerprint, !chain.root.is_vendor, binding);
    vtpm::verify_cpu_report(check, held, proof)
}
