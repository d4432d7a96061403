//! The claims of a quote and of its TCB.

use super::quote::{Quote, sgx, td};
use super::tcb::{Appraisal, MODULE, NO_LEVEL, PLATFORM};
use crate::checks::Check;
use crate::formats::reader::{is_zero, little_endian};
use crate::needs::Tee;

pub(super) fn note_tcb(check: &mut Check<'_>, appraisal: &Appraisal) {
    check.fact("tcb_status", appraisal.status().unwrap_or(NO_LEVEL));
    check.show("tcb_status", appraisal.status());
    match appraisal.unmatched {
        Some(part) => check.warn(format!("the {part} is below every TCB level that Intel lists")),
        None => check.show("advisory_ids", Vec::from_iter(appraisal.advisories.clone())),
    }
    for (part, status) in appraisal.statuses() {
        let name = match part {
            PLATFORM => "platform_tcb_status",
            MODULE => "module_tcb_status",
            _ => "qe_tcb_status",
        };
        check.show(name, status);
    }
    check.show("tcb_date", date(appraisal));
    check.show("tcb_behind", serde_json::json!(appraisal.behind));
}

fn date(appraisal: &Appraisal) -> Option<String> {
    appraisal.date.filter(|_| appraisal.unmatched.is_none()).map(|date| date.to_string())
}

/// The claims that enter a profile only if the subject asks, as the first release's lack them.
pub(super) fn note_details(check: &mut Check<'_>, quote: &Quote<'_>, appraisal: &Appraisal) {
    if let Some(date) = date(appraisal) {
        check.fact("tcb_date", date.as_str());
    }
    if quote.tee == Tee::Tdx {
        check.fact("mrseam", &quote.body[td::MRSEAM]);
    }
}

/// What is behind, and each part's status, in a sentence.
pub(super) fn shortfall(appraisal: &Appraisal) -> String {
    let behind = appraisal.behind.iter().map(ToString::to_string);
    let statuses = appraisal.statuses().map(|(part, status)| format!("{part} {status}"));
    let statuses = format!("statuses: {}", Vec::from_iter(statuses).join(", "));
    Vec::from_iter(behind.chain([statuses])).join("; ")
}

pub(super) fn note_body(check: &mut Check<'_>, quote: &Quote<'_>) {
    check.show("quote_version", quote.version);
    if let Some(body_type) = quote.body_type {
        check.show("body_type", body_type);
    }
    match quote.tee {
        Tee::Sgx => note_enclave(check, quote.body),
        Tee::Tdx => note_domain(check, quote.body),
    }
    check.show_hex("report_data", quote.report_data());
}

fn note_enclave(check: &mut Check<'_>, body: &[u8]) {
    check.claim("mrenclave", &body[sgx::MRENCLAVE]);
    check.claim("mrsigner", &body[sgx::MRSIGNER]);
    check.claim("isv_prod_id", little_endian(&body[sgx::ISV_PROD_ID]));
    check.claim("isv_svn", little_endian(&body[sgx::ISV_SVN]));
    check.claim("attributes", &body[sgx::ATTRIBUTES]);
    check.claim("config_id", &body[sgx::CONFIG_ID]);
    check.claim("debug", body[sgx::ATTRIBUTES.start] & sgx::DEBUG != 0);
}

fn note_domain(check: &mut Check<'_>, body: &[u8]) {
    check.claim("mrtd", &body[td::MRTD]);
    for (index, register) in body[td::RTMRS].chunks(48).enumerate() {
        check.claim(&format!("rtmr{index}"), register);
    }
    check.claim("mrconfigid", &body[td::MRCONFIGID]);
    check.show_hex("mrowner", &body[td::MROWNER]);
    check.show_hex("mrownerconfig", &body[td::MROWNERCONFIG]);
    check.show_hex("mrseam", &body[td::MRSEAM]);
    check.show_hex("xfam", &body[td::XFAM]);
    check.claim("tee_tcb_svn", &body[td::TEE_TCB_SVN]);
    if let Some(now) = body.get(td::TEE_TCB_SVN2) {
        check.show_hex("tee_tcb_svn2", now);
    }
    check.claim("td_attributes", &body[td::ATTRIBUTES]);
    let attributes = little_endian(&body[td::ATTRIBUTES]);
    let has_service_td = body.get(td::MRSERVICETD).is_some_and(|hash| !is_zero(hash));
    check.claim("debug", attributes & td::UNDER_DEBUG != 0);
    check.claim("migratable", attributes & td::MIGRATABLE != 0);
    check.claim("service_td", has_service_td || attributes & td::SERVTD_EXT != 0);
    check.claim("sept_ve_disable", attributes & td::SEPT_VE_DISABLE != 0);
}
