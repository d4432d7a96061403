//! Evidence that others captured and published.

use std::time::Duration;

use careful_whisper_core::{Claim, HardwareId, Timestamp};
use careful_whisper_evidence::collateral::Need;
use careful_whisper_evidence::{Anchors, CLOCK_SKEW, Registry};
use serde_json::Value;

use crate::corpus::{Case, unwrap_protobuf};
use crate::support::Trial;

fn genuine() -> impl Iterator<Item = (Case, Trial)> {
    let cases = Case::all().into_iter().filter(|case| case.name != "cca/broken-binding");
    cases.map(|case| (Trial::real(&case), case)).map(|(trial, case)| (case, trial))
}

fn real(name: &str) -> Trial {
    Trial::real(&Case::named(name))
}

#[test]
#[ignore = "needs the evidence corpus"]
fn each_genuine_case_gives_its_claims_and_only_those_of_its_schema_enter_the_profile() {
    for (case, trial) in genuine() {
        let verified = trial.verify().unwrap_or_else(|error| panic!("{}: {error}", case.name));
        assert_eq!(trial.evidence.platform.as_str(), case.text("platform"));
        assert!(!verified.profile().is_emulated(), "{}", case.name);
        case.assert_claims(&Value::Object(verified.claims().clone()));
        let schema = Registry::built_in().get(&trial.evidence.platform).unwrap().schema();
        assert!(verified.profile().claims().all(|(name, _)| schema.claim(name).is_some()));
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn a_broken_cca_binding_is_rejected_with_its_claims() {
    let case = Case::named("cca/broken-binding");
    let error = Trial::real(&case).verify().unwrap_err();
    assert_eq!(error.fault().code(), "binding");
    case.assert_claims(&Value::Object(error.claims().clone()));
}

#[test]
#[ignore = "needs the evidence corpus"]
fn each_case_is_refused_outside_its_period() {
    let second = Duration::from_secs(1);
    for (case, trial) in genuine().filter(|(case, _)| !case.json["valid_until"].is_null()) {
        let [from, until] =
            ["valid_from", "valid_until"].map(|it| case.text(it).parse::<Timestamp>().unwrap());
        let registry = Registry::built_in();
        assert_eq!(trial.with(&registry).unwrap().valid_until(), Some(until), "{}", case.name);
        assert_eq!(trial.at(until + second).outcome_with(&registry), "expired", "{}", case.name);
        // Azure's AK certificate is not used, since the hardware vouches for that key.
        if case.name != "azure/tdx-ak-certificate" {
            assert_eq!(
                trial.at(from - CLOCK_SKEW - second).outcome_with(&registry),
                "not-yet-valid",
                "{}",
                case.name
            );
        }
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn a_key_is_not_trusted_for_being_among_the_endorsements() {
    for (case, trial) in genuine().filter(|(case, _)| case.anchor().is_some()) {
        let root = trial.verify().unwrap().profile().root();
        assert_eq!(
            Trial { anchors: Anchors::new(), ..trial.clone() }.outcome(),
            "untrusted-root",
            "{}",
            case.name
        );
        assert_eq!(
            Trial { anchors: Anchors::from_iter([root]), ..trial }.outcome(),
            "ok",
            "{}",
            case.name
        );
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn naming_a_vendors_chain_as_an_anchor_changes_nothing() {
    let mut trial = real("sev-snp/milan-v2-vcek");
    let plain = trial.verify().unwrap();
    trial.evidence.endorsements.iter().for_each(|file| trial.anchors.add_file(file).unwrap());
    assert_eq!(trial.verify().unwrap().profile(), plain.profile());
}

#[test]
#[ignore = "needs the evidence corpus"]
fn each_report_finds_its_own_signer_among_others_and_takes_no_other() {
    let trials: Vec<_> = genuine().filter(|(case, _)| case.name.starts_with("sev-snp")).collect();
    for (case, trial) in &trials {
        let mut mixed = trial.clone();
        let others = trials.iter().filter(|(other, _)| other.name != case.name);
        mixed.evidence.endorsements =
            others.flat_map(|(_, it)| it.evidence.endorsements.clone()).collect();
        assert_ne!(mixed.outcome(), "ok");
        mixed.evidence.endorsements.extend(trial.evidence.endorsements.clone());
        assert_eq!(mixed.outcome(), "ok", "{}", case.name);
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn the_hardware_id_is_the_vceks_and_a_vlek_has_none() {
    for (case, trial) in genuine().filter(|(case, _)| case.json["claims"]["chip_id"].is_string()) {
        let chip = hex::decode(case.json["claims"]["chip_id"].as_str().unwrap()).unwrap();
        let hardware = trial.verify().unwrap().hardware();
        assert_eq!(hardware, HardwareId::of(&chip));
        assert_eq!(hardware.is_none(), case.json["claims"]["signer"] == "vlek");
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn vendor_addresses_follow_the_product_and_the_platform() {
    let paths = |name| {
        Need::of(&real(name).evidence, None).unwrap().iter().map(Need::path).collect::<Vec<_>>()
    };
    let turin = "/vcek/v1/Turin/59790fb1c39f35c1?fmcSPL=1&blSPL=1&teeSPL=1&snpSPL=4&ucodeSPL=81";
    assert_eq!(paths("sev-snp/turin-v5-vcek")[0], turin);
    assert_eq!(paths("sev-snp/genoa-v5-model-a0")[1], "/vcek/v1/Genoa/cert_chain");
    assert_eq!(paths("sev-snp/milan-v3-vlek"), ["/vlek/v1/Milan/cert_chain", "/vlek/v1/Milan/crl"]);
    assert_eq!(paths("azure/tdx")[0], "/tdx/certification/v4/tcb?fmspc=90c06f000000");
    assert_eq!(
        paths("sgx/v3-processor-ca")[2],
        "/sgx/certification/v4/pckcrl?ca=processor&encoding=der"
    );
}

#[test]
#[ignore = "needs the evidence corpus"]
fn each_needed_document_is_recognised_with_its_dates() {
    for (case, trial) in genuine() {
        for need in Need::of(&trial.evidence, None).unwrap() {
            // Azure's JSON holds the VCEK itself.
            let files =
                [trial.evidence.endorsements.clone(), vec![trial.evidence.bytes.clone()]].concat();
            let is_held = need.validity(&files).is_some_and(|period| period.contains(&trial.time));
            assert_eq!(is_held, !need.is_optional(), "{}: {need}", case.name);
        }
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn no_matching_level_is_not_out_of_date_and_no_rule_can_list_it() {
    let verified = real("tdx/v5-no-tcb-level").verify().unwrap();
    let Some(Claim::Text(word)) = verified.profile().claim("tcb_status") else { panic!() };
    let rule = format!("network = \"n\"\n[[allow]]\nplatform = \"tdx\"\ntcb_status = \"{word}\"");
    let error = careful_whisper_core::policy::Policy::parse(&rule, &Registry::built_in().schemas())
        .unwrap_err();
    assert!(error.to_string().contains("tcb_status"), "{error}");
}

#[test]
#[ignore = "needs the evidence corpus"]
fn every_bank_of_a_tpm_is_digested_with_the_signatures_hash() {
    let case = Case::named("tpm/rsa-gce-three-banks");
    let attestation = std::fs::read(case.folder.join(case.text("evidence"))).unwrap();
    for (bank, digest) in case.json["claims"]["pcr_digest_by_bank"].as_object().unwrap() {
        let (mut trial, (quote, parts)) = (Trial::real(&case), unwrap_protobuf(&attestation, bank));
        trial.evidence.bytes = quote;
        trial.evidence.endorsements.splice(2.., parts);
        let verified = trial.verify().unwrap();
        assert_eq!(verified.claims()["pcr_digest"], *digest);
        assert_eq!(verified.claims()["pcrs"][bank].as_object().unwrap().len(), 24);
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn a_tpm_public_area_is_an_anchor_only_if_restricted() {
    let case = Case::named("tpm/rsa-sparse-pcrs");
    let (mut trial, mut area) =
        (Trial::real(&case), std::fs::read(case.folder.join("endorsements/ak.tpm2b.bin")).unwrap());
    let by_pem = trial.verify().unwrap();
    trial.anchors = Anchors::new();
    trial.anchors.add_file(&area).unwrap();
    assert_eq!(trial.verify().unwrap().profile(), by_pem.profile());

    area[7] &= !1;
    assert!(Anchors::new().add_file(&area).unwrap_err().to_string().contains("restricted"));
    trial.evidence.endorsements.push(area);
    assert_eq!(trial.outcome(), "invalid");
}

#[test]
#[ignore = "needs the evidence corpus"]
fn shorter_or_absent_user_data_binds_to_nothing() {
    for name in [
        "nitro/production-no-optional-fields",
        "nitro/debug-all-fields",
        "azure/tdx-ak-certificate",
    ] {
        let verified = real(name).verify().unwrap();
        let mut padded =
            hex::decode(verified.claims().get("user_data").and_then(Value::as_str).unwrap_or(""))
                .unwrap();
        padded.resize(64, 0);
        assert!(!verified.is_bound_to(&padded.try_into().unwrap()), "{name}");
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn a_nitro_document_may_be_tagged_and_a_cca_token_may_have_tag_907() {
    let mut nitro = real("nitro/production-nonce");
    nitro.evidence.bytes.insert(0, 0xd2);
    assert_eq!(nitro.outcome(), "ok");

    // Each of the two byte strings goes into a record, after content format 263.
    let mut cca = real("cca/current-profile");
    let old = cca.evidence.bytes.clone();
    let (platform, realm) =
        old[4..].split_at(6 + usize::from(u16::from_be_bytes([old[8], old[9]])));
    let record = |entry: &[u8]| [&entry[..3], &[0x82, 0x19, 0x01, 0x07], &entry[3..]].concat();
    let new = [vec![0xd9, 0x03, 0x8b, 0xa2], record(platform), record(realm)].concat();
    cca.evidence =
        careful_whisper_evidence::Evidence::from_files(&new, &cca.evidence.endorsements).unwrap();
    assert_eq!(cca.outcome(), "ok");
}
