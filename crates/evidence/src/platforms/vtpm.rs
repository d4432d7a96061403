//! What the clouds' vTPMs share: an SEV-SNP report or a TDX quote beside their own evidence.

use careful_whisper_core::{Claim, Platform, Schema};

use super::snp::{self, Report};
use super::{Definition, intel};
use crate::checks::{Check, Proof, Root};
use crate::claims::spec::{flag, word};
use crate::endorsements::Endorsements;
use crate::factory::{Authority, Edition, Factory, Guest, Mint, Secrets};
use crate::formats::attachment::Attachment;
use crate::formats::reader::padded;
use crate::needs::{Need, Product};
use crate::{AttestError, Binding, Fault};

/// Adds the claims of both TEEs, each for where `tee` names it. Those that they share exist
/// wherever the flag `shared_if` is true, or always.
pub(crate) fn add_cpu_claims(schema: &mut Schema, shared_if: Option<&str>) {
    for inner in [snp::schema(), intel::quote_schema()] {
        let tee = Claim::Text(inner.platform.to_string());
        for spec in inner.claims {
            match schema.claims.iter_mut().find(|held| held.name == spec.name) {
                Some(shared) => shared.only_if = shared_if.map(|it| (it.into(), Claim::Bool(true))),
                None => schema.claims.push(spec.only_if("tee", tee.clone())),
            }
        }
    }
}

/// The start of a schema for a vTPM that the hypervisor runs.
pub(crate) fn hosted_schema(platform: Platform) -> Schema {
    let mut schema = Schema::new(platform);
    schema.rests_on_hypervisor = true;
    schema.claims = vec![flag("cpu_report"), word("tee", &["none", "sev-snp", "tdx"])];
    add_cpu_claims(&mut schema, Some("cpu_report"));
    schema
}

fn take_report<'a>(
    held: &mut Endorsements<'a>,
) -> Result<Option<(&'static Definition, &'a [u8])>, Fault> {
    let reports = held.take(Attachment::CpuReport);
    Fault::at_most(1, reports.len(), "the number of CPU reports")?;
    let tee = |report| if (intel::TDX.recognises)(report) { &intel::TDX } else { &snp::SEV_SNP };
    Ok(reports.first().map(|&report| (tee(report), report)))
}

/// Checks the CPU's report if there is one. All that ties it to the vTPM is the user data.
pub(crate) fn verify_cpu_report(
    check: &mut Check<'_>,
    mut held: Endorsements<'_>,
    vtpm: Proof,
) -> Result<Proof, Fault> {
    let report = take_report(&mut held)?;
    check.claim("cpu_report", report.is_some());
    check.claim("tee", report.map_or("none", |(tee, _)| tee.platform.as_str()));
    let Some((tee, report)) = report else { return Ok(vtpm) };
    let cpu = (tee.verify)(check, report, held)?;
    if !vtpm.admits(Root { fingerprint: cpu.root, is_vendor: !cpu.emulated }) {
        return Err(Fault::UntrustedRoot(cpu.root));
    } else if !is_same_user_data(&vtpm.binding, &cpu.binding) {
        let complaint =
            format!("the {} report is for other user data than the vTPM's", tee.platform);
        return Err(Fault::Binding(complaint));
    }
    Ok(Proof { hardware: cpu.hardware, ..vtpm })
}

/// Google's tools put the quote's nonce itself in the report, where a node puts its preimage.
pub(crate) fn is_same_user_data(vtpm: &Binding, cpu: &Binding) -> bool {
    let (Binding::Exact(nonce) | Binding::Sha256(nonce)) = vtpm;
    let is_padded_nonce =
        (1..=64).contains(&nonce.len()) && *cpu == Binding::Exact(padded::<64>(nonce).into());
    is_padded_nonce || vtpm.digest() == cpu.digest()
}

pub(crate) fn needs(
    _: &[u8],
    mut held: Endorsements<'_>,
    product: Option<Product>,
) -> Result<Vec<Need>, Fault> {
    match take_report(&mut held)? {
        None => Ok(Vec::new()),
        Some((tee, quote)) if tee.platform == Platform::TDX => intel::needs(quote, &held),
        Some((_, report)) => snp::needs(Report::parse(report)?.0, &held, product),
    }
}

/// An emulated CPU beside an emulated vTPM, under the same root.
pub(crate) struct Cpu {
    factory: Box<dyn Factory>,
    edition: Edition,
}

impl Cpu {
    pub fn new(factory: impl Factory + 'static, root: &Authority) -> Self {
        Self {
            factory: Box::new(factory),
            edition: Edition::new(root.period.from, root.period.until),
        }
    }

    /// Makes `vtpm` add the CPU's report and its documents, if the guest asks for that.
    pub fn beside(
        &self,
        vtpm: Mint,
        secrets: &Secrets,
        guest: &Guest,
    ) -> Result<Mint, AttestError> {
        if !guest.cpu_report {
            return Ok(vtpm);
        }
        let (cpu, own) = self.factory.machine(secrets, guest)?;
        let documents =
            Vec::from_iter(own.into_iter().chain(self.factory.documents(&self.edition)?));
        Ok(Box::new(move |user_data| {
            let (bytes, mut endorsements) = vtpm(user_data)?;
            endorsements.push(Attachment::CpuReport.write(&cpu(user_data)?.0));
            documents.iter().for_each(|document| document.add_to(&mut endorsements));
            Ok((bytes, endorsements))
        }))
    }
}
