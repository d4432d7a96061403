//! The clouds' vTPMs with their CPUs' reports, and GPUs, on emulated evidence.

use careful_whisper_core::policy::{Policy, Standing};
use careful_whisper_core::{Claim, Platform};
use careful_whisper_evidence::Registry;
use careful_whisper_evidence::emulate::{Guest, Vendor};

use crate::emulated::standing;
use crate::support::{Trial, USER_DATA, VENDORS, guest, vendor};

fn vtpms() -> [(&'static Vendor, &'static str); 2] {
    [(vendor(&Platform::GCE), "tdx"), (vendor(&Platform::NITROTPM), "sev-snp")]
}

fn for_other_user_data(vendor: &Vendor, guest: &Guest) -> Trial {
    let evidence = vendor.attester(guest).unwrap().attest(&[1; 64], &[]).unwrap();
    Trial { evidence, ..Trial::emulated(vendor, guest) }
}

#[test]
fn a_vtpm_vouches_only_under_a_rule_that_trusts_the_hypervisor() {
    for (vendor, _) in vtpms() {
        let rule = vendor.allow_rule(&guest()).unwrap().replace("trust_hypervisor = true", "");
        let text = format!("network = \"n\"\n[[allow]]\n{rule}");
        let error = Policy::parse(&text, &Registry::built_in().schemas()).unwrap_err();
        assert!(error.to_string().contains("add trust_hypervisor = true"), "{error}");
    }
}

#[test]
fn a_rule_can_demand_the_cpus_report_which_then_has_to_meet_its_defaults() {
    for (vendor, tee) in vtpms() {
        let both = guest().cpu_report(true);
        let verified = Trial::emulated(vendor, &both).verify().unwrap();
        assert!(verified.is_bound_to(&USER_DATA) && verified.hardware().is_some());
        let rule = vendor.allow_rule(&guest()).unwrap();
        assert_eq!(standing(&rule, vendor, &both.clone().debug(true)), Standing::Untrusted);
        let rule = rule + &format!("tee = \"{tee}\"");
        assert_eq!(standing(&rule, vendor, &both), Standing::Voucher);
        assert_eq!(standing(&rule, vendor, &guest()), Standing::Untrusted);
    }
}

#[test]
fn a_cpus_report_for_other_user_data_is_rejected() {
    for (vendor, _) in vtpms() {
        let both = guest().cpu_report(true);
        let stale = for_other_user_data(vendor, &both);
        assert_eq!(
            Trial::emulated(vendor, &both).with_attachment_of(&stale, 2).outcome(),
            "binding"
        );
    }
}

#[test]
fn an_anchor_for_one_emulator_lends_no_claims_to_evidence_under_another_root() {
    let (ours, theirs) = (vendor(&Platform::GCE), &Vendor::generate(&Platform::GCE).unwrap());
    for lender in [guest().cpu_report(true), guest().gpus(1)] {
        let mut trial = Trial::emulated(ours, &guest());
        // All but the vTPM's own signature, PCRs and chain.
        let lent = Trial::emulated(theirs, &lender).evidence.endorsements.split_off(5);
        trial.evidence.endorsements.extend(lent);
        trial.anchors.extend([theirs.root()]);
        assert_eq!(trial.outcome(), "untrusted-root");
    }
}

#[test]
fn a_rule_that_demands_gpus_refuses_a_node_with_fewer_on_every_platform() {
    for vendor in &*VENDORS {
        let rule = vendor.allow_rule(&guest()).unwrap() + "min_gpus = 2\ngpu_driver = \"580.0.0\"";
        assert_eq!(standing(&rule, vendor, &guest().gpus(2)), Standing::Voucher, "{vendor:?}");
        assert_eq!(standing(&rule, vendor, &guest().gpus(1)), Standing::Untrusted);
        assert_eq!(standing(&rule, vendor, &guest()), Standing::Untrusted);
    }
}

#[test]
fn a_gpus_report_counts_once_and_only_for_its_own_user_data() {
    let (tdx, one) = (vendor(&Platform::TDX), guest().gpus(1));
    let mut trial = Trial::emulated(tdx, &one);
    let verified = trial.verify().unwrap();
    assert_eq!(verified.profile().claim("gpu_vbios"), Some(&Claim::Text("96.00.00.00.01".into())));
    assert!(verified.warnings().iter().any(|it| it.contains("RIMs and OCSP were not checked")));
    assert_eq!(trial.with_attachment_of(&for_other_user_data(tdx, &one), 3).outcome(), "binding");

    let again = Trial::emulated(tdx, &one);
    trial.evidence.endorsements.push(again.evidence.endorsements[again.attachment(3)].clone());
    assert!(trial.verify().unwrap_err().to_string().contains("from one device"));
}

#[test]
fn on_nitrotpm_a_rule_that_misses_grubs_initrd_cannot_vouch() {
    let parse = |pcrs: &[(u8, &str)]| {
        let pins: String = pcrs
            .iter()
            .map(|(index, byte)| format!("pcr{index} = \"{}\"\n", byte.repeat(48)))
            .collect();
        let text = format!(
            "network = \"n\"\n[[allow]]\nplatform = \"nitrotpm\"\nvouch = true\ntrust_hypervisor = true\n{pins}"
        );
        Policy::parse(&text, &Registry::built_in().schemas()).is_ok()
    };
    assert!(!parse(&[(4, "ab"), (12, "00")]) && !parse(&[(4, "ab"), (11, "ab")]));
    assert!(parse(&[(4, "ab"), (11, "ab"), (12, "00")]) && parse(&[(4, "ab"), (9, "ab")]));
}
