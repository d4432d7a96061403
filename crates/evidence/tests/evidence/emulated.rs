//! What holds on every platform, shown on emulated evidence.

use careful_whisper_core::policy::{Policy, Standing};
use careful_whisper_core::{Claim, Platform};
use careful_whisper_evidence::emulate::{Guest, Vendor};
use careful_whisper_evidence::{Anchors, CLOCK_SKEW, Evidence, Registry};

use crate::support::{DAY, Trial, USER_DATA, VENDORS, guest, now, vendor};

pub fn standing(rule: &str, vendor: &Vendor, guest: &Guest) -> Standing {
    let text = format!("network = \"test\"\n[[allow]]\n{rule}");
    let policy = Policy::parse(&text, &Registry::built_in().schemas()).unwrap();
    let verified = Trial::emulated(vendor, guest).verify().unwrap();
    policy.judge(verified.profile(), verified.hardware()).standing
}

#[test]
fn evidence_is_marked_emulated_and_bound_to_every_byte_of_its_user_data() {
    for vendor in &*VENDORS {
        let trial = Trial::emulated(vendor, &guest());
        let verified = trial.verify().unwrap();
        assert!(verified.profile().is_emulated(), "{vendor:?}");
        assert_eq!(verified.profile().root(), vendor.root());
        assert_eq!(verified.warnings(), [""; 0]);
        assert!(verified.valid_until().unwrap() > now() + 3650 * DAY);
        assert!(trial.evidence.size() < Evidence::MAX_BYTES / 8);
        assert!(verified.is_bound_to(&USER_DATA), "{vendor:?}");
        for at in 0..64 {
            let mut other = USER_DATA;
            other[at] ^= 1;
            assert!(!verified.is_bound_to(&other), "{vendor:?}");
        }
    }
}

#[test]
fn a_root_counts_only_while_it_is_named_even_once_cached() {
    for vendor in &*VENDORS {
        let (registry, mut trial) = (Registry::built_in(), Trial::emulated(vendor, &guest()));
        assert_eq!(trial.outcome_with(&registry), "ok");
        trial.anchors = Anchors::new();
        assert_eq!(trial.outcome_with(&registry), "untrusted-root", "{vendor:?}");
        trial.anchors.add_file(&vendor.root_certificate()).unwrap();
        assert_eq!(trial.with(&registry).unwrap().profile().root(), vendor.root());
    }
}

#[test]
fn a_namesake_of_the_named_root_is_refused() {
    for platform in Registry::built_in().platforms() {
        let mut trial = Trial::emulated(&Vendor::generate(platform).unwrap(), &guest());
        trial.anchors = Anchors::new();
        trial.anchors.add_file(&vendor(platform).root_certificate()).unwrap();
        assert_eq!(trial.outcome(), "untrusted-root", "{platform}");
    }
}

#[test]
fn dates_are_checked_at_every_use_and_only_the_start_has_a_skew() {
    let milli = std::time::Duration::from_millis(1);
    for vendor in &*VENDORS {
        let (registry, trial) = (Registry::built_in(), Trial::emulated(vendor, &guest()));
        let until = trial.with(&registry).unwrap().valid_until().unwrap();
        let from = until - (20 * 365 + 1) * DAY;
        assert_eq!(trial.at(until).outcome_with(&registry), "ok");
        assert_eq!(trial.at(from - CLOCK_SKEW).outcome_with(&registry), "ok");
        for (time, limit, words) in
            [(until + milli, until, "expired"), (from - CLOCK_SKEW - milli, from, "not yet valid")]
        {
            let error = trial.at(time).with(&registry).unwrap_err();
            let message = error.to_string();
            assert!(error.is_rejection() && !error.claims().is_empty());
            assert!(
                [words, &time.to_string(), &limit.to_string()]
                    .iter()
                    .all(|it| message.contains(it)),
                "{message}"
            );
        }
    }
}

#[test]
fn the_same_code_gives_one_profile_on_all_machines() {
    for vendor in &*VENDORS {
        let verify =
            |code, machine| Trial::emulated(vendor, &Guest::new(code, machine)).verify().unwrap();
        let (one, two, other) = (verify("api", "one"), verify("api", "two"), verify("db", "one"));
        assert_eq!(one.profile(), two.profile());
        assert_ne!(one.profile(), other.profile());
        assert_eq!(one.hardware(), other.hardware());
        let has_id = ["sev-snp", "tdx", "sgx", "azure"].contains(&vendor.platform().as_str());
        assert_eq!((one.hardware().is_some(), one.hardware() != two.hardware()), (has_id, has_id));
    }
}

#[test]
fn a_profile_has_the_claims_of_its_schema_and_no_others() {
    for vendor in &*VENDORS {
        let schema = Registry::built_in().get(vendor.platform()).unwrap().schema();
        let verified = Trial::emulated(vendor, &guest()).verify().unwrap();
        let profile = verified.profile();
        for (name, _) in profile.claims() {
            assert!(
                schema.claim(name).is_some_and(|spec| spec.applies_to(profile)),
                "{vendor:?} {name}"
            );
        }
        for spec in schema.claims.iter().filter(|spec| spec.applies_to(profile)) {
            let unquoted_pcr = spec.name.starts_with("pcr") && spec.is_omittable;
            // The first release's profiles stay as they were.
            assert!(!spec.is_opt_in || profile.claim(&spec.name).is_none(), "{}", spec.name);
            assert!(
                unquoted_pcr || spec.is_opt_in || profile.claim(&spec.name).is_some(),
                "{vendor:?} {}",
                spec.name
            );
        }
    }
}

#[test]
fn the_allow_rule_lets_only_that_code_vouch() {
    for vendor in &*VENDORS {
        let rule = vendor.allow_rule(&guest()).unwrap();
        assert_eq!(standing(&rule, vendor, &Guest::new("api", "two")), Standing::Voucher);
        assert_eq!(standing(&rule, vendor, &Guest::new("rogue", "one")), Standing::Untrusted);
        if ![Platform::TPM, Platform::GCE, Platform::NITROTPM].contains(vendor.platform()) {
            assert_eq!(
                standing(&rule, vendor, &guest().debug(true)),
                Standing::Untrusted,
                "{vendor:?}"
            );
        }
    }
}

#[test]
fn an_old_tcb_is_a_fact_for_the_policy_to_judge() {
    let (amd, old) = (vendor(&Platform::SEV_SNP), guest().old_tcb(true));
    let rule = amd.allow_rule(&old).unwrap() + "min_tcb = { snp = 24, microcode = 219 }";
    assert_eq!(standing(&rule, amd, &guest()), Standing::Voucher);
    assert_eq!(standing(&rule, amd, &old), Standing::Untrusted);
    for intel in [vendor(&Platform::TDX), vendor(&Platform::SGX)] {
        let verified = Trial::emulated(intel, &old).verify().unwrap();
        assert_eq!(verified.profile().claim("tcb_status"), Some(&Claim::Text("OutOfDate".into())));
        assert_eq!(standing(&intel.allow_rule(&old).unwrap(), intel, &old), Standing::Untrusted);
    }
}

#[test]
fn a_saved_vendor_attests_under_the_same_root_and_a_damaged_one_is_refused() {
    for vendor in &*VENDORS {
        let text = String::from_utf8(vendor.to_bytes()).unwrap();
        let copy = Vendor::from_bytes(format!("\u{feff}{}", text.replace('\n', "\r\n")).as_bytes())
            .unwrap();
        let [ours, theirs] =
            [vendor, &copy].map(|it| Trial::emulated(it, &guest()).verify().unwrap());
        assert_eq!((ours.profile(), ours.hardware()), (theirs.profile(), theirs.hardware()));
        let error = Vendor::from_bytes(text.replace("\"root\": \"30", "\"root\": \"31").as_bytes())
            .unwrap_err();
        assert!(error.to_string().contains("damaged"), "{error}");
    }
    let error = Vendor::from_bytes(br#"{"\u001b[2J": 1}"#).unwrap_err().to_string();
    assert!(error.contains(r"\u{1b}[2J"), "{error}");
    assert!(Vendor::generate(&"abacus".parse().unwrap()).is_err());
}

#[test]
fn evidence_does_not_pass_as_another_platforms() {
    let anchors: Anchors = VENDORS.iter().map(Vendor::root).collect();
    for vendor in &*VENDORS {
        let mut trial = Trial { anchors: anchors.clone(), ..Trial::emulated(vendor, &guest()) };
        for platform in Registry::built_in().platforms().filter(|it| *it != vendor.platform()) {
            trial.evidence.platform = platform.clone();
            // Google's vTPM is a TPM too, for whoever names its root.
            let is_also = (vendor.platform(), platform) == (&Platform::GCE, &Platform::TPM);
            assert_eq!(trial.outcome() == "ok", is_also, "{vendor:?} as {platform}");
        }
    }
}
