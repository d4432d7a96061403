//! TPM 2.0 quotes. A TPM measures what booted, but shields nothing from the software that did.

pub(crate) mod attest;
pub(crate) mod commands;
pub(crate) mod emulate;
mod nv;
mod pcrs;
mod quote;

use std::sync::Arc;

use careful_whisper_core::{Claim, ClaimSpec, Platform, Schema};

use super::{Definition, Emulator, RootKey};
use crate::boot::{self, Registers};
use crate::checks::{Check, Proof, Role};
use crate::claims::spec::{bytes, flag, set, word};
use crate::endorsements::Endorsements;
use crate::formats::attachment::Attachment;
use crate::formats::digest::Hash;
use crate::formats::event_log::Log;
use crate::formats::tpm2;
use crate::formats::x509::{Curve, PublicKey};
use crate::{Binding, Fault};

pub(crate) use pcrs::{Selection, Values};
pub(crate) use quote::{Quote, Quoted};

pub(crate) static TPM: Definition = Definition {
    platform: Platform::TPM,
    schema,
    recognises: |bytes| Quote::find(bytes).is_some(),
    verify,
    registers: Some(registers),
    needs: None,
    open: |machine, options| Ok(Arc::new(attest::Tpm::open(machine, options)?)),
    emulator: Some(Emulator {
        root_name: emulate::ROOT_NAME,
        root_key: RootKey::Elliptic(Curve::P256),
        factory: |root, _| Ok(Box::new(emulate::Maker { root })),
    }),
};

const AK: Role = Role { key: "the attestation key (AK)", signs: "the TPM quote" };

/// The boot loader and kernel (PCR 4), with the initrd and command line as Linux and GRUB measure
/// them (PCR 9) or as a unified kernel image does (PCR 11). A log sums them all up.
const BOOT_SETS: [&[&str]; 3] = [&["pcr4", "pcr9"], &["pcr4", "pcr11"], &["boot_digest"]];

/// The workload sets of a TPM, each with the claims that pin what measures the boot.
pub(crate) fn workload(beneath: &[&str]) -> Vec<Vec<String>> {
    BOOT_SETS.iter().map(|boot| set(&[beneath, boot].concat())).collect()
}

/// The PCRs that measure code. The others hold settings, logs of a running system, or what differs
/// between machines.
pub(crate) const CODE_PCRS: [u8; 8] = [0, 2, 4, 8, 9, 11, 12, 13];

/// The claims of a quote, which the clouds' vTPMs share.
pub(crate) fn claims() -> Vec<ClaimSpec> {
    let strong = ["sha256", "sha384", "sha512"];
    let mut claims = vec![
        word("pcr_selection", &[]),
        word("pcr_bank", &[&["sha1"][..], &strong].concat())
            .defaults(strong.map(|it| Claim::Text(it.into()))),
        bytes("pcr_digest", &[32, 48, 64]).code().omittable(),
    ];
    claims.extend((0..pcrs::COUNT).map(|index| {
        let spec = bytes(&format!("pcr{index}"), &[20, 32, 48, 64]).omittable();
        if CODE_PCRS.contains(&index) { spec.code() } else { spec }
    }));
    claims.extend(boot::claims());
    claims
}

pub(crate) fn schema() -> Schema {
    let mut schema = Schema::new(Platform::TPM);
    schema.claims = claims();
    schema.claims.push(flag("crl_checked"));
    // The firmware, in PCR 0, is what measures the rest.
    schema.workload = workload(&["pcr0"]);
    schema.isolates = false;
    boot::mark_latecomer(&mut schema);
    schema
}

pub(crate) fn verify(
    check: &mut Check<'_>,
    bytes: &[u8],
    mut held: Endorsements<'_>,
) -> Result<Proof, Fault> {
    let (key, binding) = verify_quote(check, bytes, &mut held)?;
    AK.anchor(check, &held, &key, binding)
}

pub(crate) fn registers(
    bytes: &[u8],
    held: &Endorsements<'_>,
    logs: &[Log],
) -> Result<Registers, Fault> {
    let (quote, _) = Quote::parse(bytes)?;
    let offered = held.other.iter().filter_map(|content| Values::read(content, &quote.selection));
    quoted_registers(&quote, offered, logs)
}

pub(crate) fn quoted_registers(
    quote: &Quote<'_>,
    offered: impl Iterator<Item = Values>,
    logs: &[Log],
) -> Result<Registers, Fault> {
    let missing = || Fault::missing("the PCR values", "tpm2_quote writes them with --pcr");
    Ok(quote.values(offered, logs)?.ok_or_else(missing)?.registers(quote.selection.main_bank()))
}

/// Checks all but who holds the attestation key, and gives that key.
pub(crate) fn verify_quote(
    check: &mut Check<'_>,
    bytes: &[u8],
    held: &mut Endorsements<'_>,
) -> Result<(PublicKey, Binding), Fault> {
    let (quote, rest) = Quote::parse(bytes)?;
    quote.note(check);
    if quote.hash()? == Hash::Sha1 {
        return Err(Fault::Unsupported("a quote signed with SHA-1, which can be forged,".into()));
    }
    let logs = boot::parse(&held.take(Attachment::EventLog))?;
    let signatures = quote.signatures([rest].iter().chain(&held.other).copied());
    if signatures.is_empty() {
        return Err(Fault::missing(
            "the quote's signature",
            "tpm2_quote writes it with --signature",
        ));
    }
    let mut found = None;
    let key = AK.find_key(check, held, |key| {
        found = signatures.iter().find(|signature| key.verifies(quote.signed, signature));
        found.is_some()
    })?;
    let signature = found.ok_or_else(|| Fault::Signature(AK.signs.into()))?;
    if held.unrestricted_keys.contains(&key) {
        return Err(tpm2::unrestricted());
    }
    let values = held.other.iter().filter_map(|content| Values::read(content, &quote.selection));
    quote.note_signed(check, signature, values, &logs)?;
    Ok((key, quote.binding()))
}
