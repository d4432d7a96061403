//! NVIDIA's GPUs and NVSwitches: alone in a file, or attached to a node's evidence.
//!
//! Nothing in hardware ties a device to the CPU's TEE. An attached report shows that a genuine
//! device answered for this user data, and only measured code can show that it is the guest's own.

mod device;
pub(crate) mod emulate;
mod report;

use std::collections::BTreeSet;

use careful_whisper_core::{ClaimSpec, Fingerprint, Platform, Schema};

use crate::checks::{Check, Proof, pinned};
use crate::claims::spec::{bytes, number, word};
use crate::endorsements::Endorsements;
use crate::formats::attachment::Attachment;
use crate::formats::digest::sha256;
use crate::formats::x509::Certificate;
use crate::{Binding, Fault};
use device::Device;
pub(crate) use report::{REQUEST, Report};

/// NVIDIA Device Identity CA.
const ROOTS: [Fingerprint; 1] =
    [pinned("102bf659d5419614c9d8e6aecebc80454eb26b1df6a769ac720b9a690b167b48")];
/// A full HGX board has eight GPUs and four switches.
pub(crate) const MAX_DEVICES: usize = 16;

/// The claims that devices add to any platform's profile.
pub(crate) fn claims() -> Vec<ClaimSpec> {
    [
        number("gpus"),
        number("gpu_switches"),
        word("gpu_driver", &[]).omittable(),
        word("gpu_vbios", &[]).omittable(),
        bytes("gpu_measurements", &[32]).omittable(),
    ]
    .map(ClaimSpec::opt_in)
    .into()
}

/// It has no workload set, so no rule can let it vouch.
pub(crate) fn schema() -> Schema {
    let mut schema = Schema::new(Platform::NVIDIA);
    schema.vendor_roots = ROOTS.into();
    schema
}

/// Checks the devices of a file, whose certificates may be anywhere in it.
pub(crate) fn verify(
    check: &mut Check<'_>,
    bytes: &[u8],
    mut held: Endorsements<'_>,
) -> Result<Proof, Fault> {
    let others = held.take(Attachment::Device);
    let devices = verify_each(check, &[&[bytes], &others[..]].concat(), &held.certificates)?;
    let first = &devices[0];
    let proof = Proof::new(
        first.root.fingerprint,
        !first.root.is_vendor,
        Binding::Sha256(first.nonce.into()),
    );
    if devices.iter().any(|device| device.nonce != first.nonce) {
        check.warn(
            "the devices answer different nonces, so their reports may be of different times",
        );
    }
    note(check, &devices, &proof).map(|()| proof)
}

/// Checks the devices that came with a node's evidence, each with its own certificates.
pub(crate) fn verify_attached(
    check: &mut Check<'_>,
    attached: &[&[u8]],
    host: &Proof,
) -> Result<(), Fault> {
    if attached.is_empty() {
        return Ok(());
    }
    let devices = verify_each(check, attached, &[])?;
    let mut bindings = [&host.binding].into_iter().chain(&host.second_binding);
    if !bindings.all(|binding| devices.iter().all(|it| binding.digest() == it.nonce)) {
        return Err(Fault::Binding(
            "an NVIDIA report is for other user data than the evidence".into(),
        ));
    }
    note(check, &devices, host)
}

fn verify_each(
    check: &mut Check<'_>,
    reports: &[&[u8]],
    shared: &[Certificate],
) -> Result<Vec<Device>, Fault> {
    Fault::at_most(MAX_DEVICES, reports.len(), "the number of NVIDIA devices")?;
    reports.iter().map(|bytes| Device::verify(check, bytes, shared)).collect()
}

fn note(check: &mut Check<'_>, devices: &[Device], host: &Proof) -> Result<(), Fault> {
    check.show("devices", Vec::from_iter(devices.iter().map(|device| device.shown.clone())));
    if let Some(stranger) = devices.iter().find(|device| !host.admits(device.root)) {
        return Err(Fault::UntrustedRoot(stranger.root.fingerprint));
    } else if BTreeSet::from_iter(devices.iter().map(|it| it.identity)).len() < devices.len() {
        return Err(Fault::Invalid("two NVIDIA reports are from one device".into()));
    }
    let gpus = Vec::from_iter(devices.iter().filter(|device| device.is_gpu));
    check.claim("gpus", gpus.len() as u64);
    check.claim("gpu_switches", (devices.len() - gpus.len()) as u64);
    if !gpus.is_empty() {
        // A mixed machine gets a list, which a rule for one version does not match.
        let versions = |of: fn(&Device) -> &str| {
            Vec::from_iter(BTreeSet::from_iter(gpus.iter().map(|gpu| of(gpu)))).join(" ")
        };
        check.claim("gpu_driver", versions(|gpu| &gpu.driver).as_str());
        check.claim("gpu_vbios", versions(|gpu| &gpu.vbios).as_str());
        let digests = Vec::from_iter(BTreeSet::from_iter(gpus.iter().map(|gpu| gpu.measurements)));
        let digest = if let [only] = digests[..] { only } else { sha256(&digests.concat()) };
        check.claim("gpu_measurements", &digest[..]);
    }
    check.warn(
        "NVIDIA's RIMs and OCSP were not checked: the measurements were compared with no \
         reference, and a revoked device would pass",
    );
    Ok(())
}
