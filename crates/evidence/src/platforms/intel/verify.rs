//! Checks a quote against its quoting enclave, that against a PCK certificate, and all of them
//! against Intel's collateral.

use std::sync::Arc;

use careful_whisper_core::HardwareId;

use super::claims::{note_body, note_details, note_tcb, shortfall};
use super::endorsed::Endorsed;
use super::pck::Pck;
use super::quote::{Quote, sgx};
use super::tcb::Appraisal;
use super::{EARLIER_ROOT, ROOTS};
use crate::checks::{Check, Proof, Revocations, Root, Trust, first_success};
use crate::endorsements::Endorsements;
use crate::formats::attachment::Attachment;
use crate::formats::digest::{Hash, sha256};
use crate::formats::intel_json::{Body, Document};
use crate::formats::reader::padded;
use crate::formats::x509::{Certificate, Curve, PublicKey, Signature};
use crate::needs::{Need, Tee};
use crate::{Binding, Fault, boot};

pub(crate) const TCB_SIGNER: &str = "Intel SGX TCB Signing";

pub(crate) fn verify_sgx(
    check: &mut Check<'_>,
    bytes: &[u8],
    held: Endorsements<'_>,
) -> Result<Proof, Fault> {
    verify(check, bytes, held, Tee::Sgx)
}

pub(crate) fn verify_tdx(
    check: &mut Check<'_>,
    bytes: &[u8],
    held: Endorsements<'_>,
) -> Result<Proof, Fault> {
    verify(check, bytes, held, Tee::Tdx)
}

fn verify(
    check: &mut Check<'_>,
    bytes: &[u8],
    mut held: Endorsements<'_>,
    tee: Tee,
) -> Result<Proof, Fault> {
    let quote = Quote::parse(bytes)?;
    if quote.tee != tee {
        return Err(Fault::Invalid(format!(
            "the quote is from {}, not {}",
            quote.tee.name(),
            tee.name()
        )));
    }
    note_body(check, &quote);
    let pool = pck_certificates(&quote, &held)?;
    let (leaf, pck) = find_pck(&pool)?;
    check.claim("fmspc", &pck.fmspc[..]);

    let remedy = "it comes in the issuer-chain headers of Intel's PCS";
    let vendor_roots = &[ROOTS[0], EARLIER_ROOT];
    let chain = Trust { vendor_roots, pool: &pool, max_length: 3, remedy }.chain(check, leaf)?;
    let [_, pck_ca, root_ca] = chain.certificates[..] else {
        return Err(Fault::Invalid("the PCK chain is not a leaf, a CA and a root".into()));
    };
    let root = as_current(chain.root);
    check.rely_until(chain.period.until);
    check_signatures(check, &quote, root, &leaf.key)?;
    if let Some(registers) = quote.registers() {
        boot::note(check, &boot::parse(&held.take(Attachment::EventLog))?, &registers)?;
    }
    let wants_details = !held.take(Attachment::TcbDetails).is_empty();

    let by_root = Revocations::by(check, root, root_ca, &held.crls)?;
    by_root.clear(pck_ca)?;
    let by_pck_ca = Revocations::by(check, root, pck_ca, &held.crls)?;
    by_pck_ca.clear(leaf)?;

    let pool = std::slice::from_ref(root_ca);
    let trust = Trust { vendor_roots, pool, max_length: 2, remedy };
    let documents = Documents { trust, root, by_root: &by_root, held: &held };
    let tcb_info = documents.newest(check, &Need::IntelTcbInfo { tee, fmspc: pck.fmspc })?;
    let qe_identity = documents.newest(check, &Need::IntelQeIdentity { tee })?;
    by_root.require_current(check, || Need::IntelRootCrl.remedy())?;
    by_pck_ca.require_current(check, || Need::IntelPckCrl { ca: pck.ca }.remedy())?;
    check.claim("crl_checked", true);
    let appraisal =
        appraise(check, &quote, &pck, &tcb_info.document.body, &qe_identity.document.body)?;
    if wants_details {
        note_details(check, &quote, &appraisal);
    }
    check.warn_of_expiry();

    check.show_hex("ppid", &pck.ppid);
    let proof =
        Proof::new(root.fingerprint, !root.is_vendor, Binding::Exact(quote.report_data().to_vec()));
    Ok(Proof { hardware: HardwareId::of(&pck.ppid), ..proof })
}

/// Intel's two root certificates have one key, so they are one root to a policy.
fn as_current(root: Root) -> Root {
    if root.fingerprint == EARLIER_ROOT { Root { fingerprint: ROOTS[0], ..root } } else { root }
}

fn appraise(
    check: &mut Check<'_>,
    quote: &Quote<'_>,
    pck: &Pck,
    tcb_info: &Body,
    qe: &Body,
) -> Result<Appraisal, Fault> {
    let appraisal = Appraisal::of(quote, pck, tcb_info, qe)?;
    note_tcb(check, &appraisal);
    let evaluation = tcb_info.tcb_evaluation_data_number.min(qe.tcb_evaluation_data_number);
    check.claim("tcb_evaluation", evaluation);
    if appraisal.is_behind() {
        let mut shortfall = shortfall(&appraisal);
        if Appraisal::is_cured_by_relaunch(quote, pck, tcb_info, qe) {
            shortfall +=
                "; the host has been updated since the guest started, so a relaunch cures it";
        }
        check.shortfall = Some(shortfall);
    }
    Ok(appraisal)
}

/// The documents that a quote needs from Intel.
pub(crate) fn needs(bytes: &[u8], held: &Endorsements<'_>) -> Result<Vec<Need>, Fault> {
    let quote = Quote::parse(bytes)?;
    let (_, Pck { fmspc, ca, .. }) = find_pck(&pck_certificates(&quote, held)?)?;
    Ok(vec![
        Need::IntelTcbInfo { tee: quote.tee, fmspc },
        Need::IntelQeIdentity { tee: quote.tee },
        Need::IntelPckCrl { ca },
        Need::IntelRootCrl,
    ])
}

/// A quote that has a chain stands or falls by it.
fn pck_certificates(quote: &Quote<'_>, held: &Endorsements<'_>) -> Result<Vec<Certificate>, Fault> {
    let Some(pem) = quote.pck_chain else { return Ok(held.certificates.clone()) };
    let mut own = Endorsements::default();
    own.add(pem)?;
    if own.certificates.is_empty() {
        return Err(Fault::malformed("the PCK chain in the quote"));
    }
    Ok(own.certificates)
}

fn find_pck(pool: &[Certificate]) -> Result<(&Certificate, Pck), Fault> {
    pool.iter().find_map(|certificate| Some((certificate, Pck::of(certificate)?))).ok_or_else(|| {
        Fault::missing(
            "the PCK certificate",
            "have the host's quote provider put it in the quote, or get it from Intel's PCS (pckcert)",
        )
    })
}

fn check_signatures(
    check: &Check<'_>,
    quote: &Quote<'_>,
    root: Root,
    pck: &PublicKey,
) -> Result<(), Fault> {
    // The quoting enclave's report is the same in every quote from one machine.
    let signature = Signature::ecdsa_fixed(Hash::Sha256, quote.qe_signature);
    if !root.endorses(check, pck, quote.qe_report, &signature) {
        return Err(Fault::Signature("the quoting enclave's report".into()));
    }
    let expected = sha256(&[quote.attestation_key, quote.qe_auth_data].concat());
    if quote.qe_report[sgx::REPORT_DATA] != padded::<64>(&expected) {
        return Err(Fault::Binding(
            "the quoting enclave's report is for another attestation key".into(),
        ));
    }
    let key = PublicKey::from_point(Curve::P256, &[&[4][..], quote.attestation_key].concat());
    if !key.verifies(quote.signed, &Signature::ecdsa_fixed(Hash::Sha256, quote.signature)) {
        return Err(Fault::Signature("the quote".into()));
    }
    Ok(())
}

/// Intel's documents under one root: those that the prover brought, and those remembered.
struct Documents<'a> {
    /// Leads from a TCB signing certificate straight to that root.
    trust: Trust<'a>,
    root: Root,
    by_root: &'a Revocations<'a>,
    held: &'a Endorsements<'a>,
}

impl Documents<'_> {
    fn newest(&self, check: &mut Check<'_>, need: &Need) -> Result<Arc<Endorsed>, Fault> {
        let offered = self.held.intel.iter().filter(|document| need.is_met_by(&document.body));
        let offered = offered
            .map(|it| self.endorse(check, it, need).map(Arc::new))
            .collect::<Result<_, _>>()?;
        let editions = check.newest(self.root, need.path().as_bytes(), offered);
        let attempts = editions.into_iter().map(|edition| {
            edition.period.require(check.time, need)?;
            self.by_root.clear(&edition.signer).map(|()| edition)
        });
        let best = first_success(attempts).unwrap_or_else(|| Err(need.missing()))?;
        check.rely_until(best.period.until);
        Ok(best)
    }

    fn endorse(
        &self,
        check: &Check<'_>,
        document: &Arc<Document>,
        need: &Need,
    ) -> Result<Endorsed, Fault> {
        let signers = self.held.certificates.iter().filter(|it| it.name == TCB_SIGNER);
        let attempts = signers.map(|signer| {
            // Anything deeper than the root's own issue could be a platform's PCK key.
            let chain = match self.trust.chain(check, signer) {
                Ok(chain) if as_current(chain.root) == self.root => chain,
                Err(fault @ (Fault::Expired { .. } | Fault::NotYetValid { .. })) => {
                    return Err(fault);
                }
                _ => {
                    return Err(Fault::Invalid(format!(
                        "{signer} is not issued by the quote's root"
                    )));
                }
            };
            self.by_root.clear(signer)?;
            if !self.root.endorses(
                check,
                &signer.key,
                document.text.as_bytes(),
                &document.signature,
            ) {
                return Err(Fault::Signature(need.to_string()));
            }
            let period = document.body.period().within(chain.period);
            Ok(Endorsed { document: document.clone(), signer: signer.clone(), period })
        });
        first_success(attempts).unwrap_or_else(|| {
            Err(Fault::missing(format!("the certificate \"{TCB_SIGNER}\""), self.trust.remedy))
        })
    }
}
