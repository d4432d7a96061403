//! Event logs and the claims that they give, on emulated evidence.

use careful_whisper_core::policy::{Policy, Standing};
use careful_whisper_core::{ATTACHMENT_PREFIX, Claim, Platform};
use careful_whisper_evidence::Registry;
use careful_whisper_evidence::emulate::{Guest, Vendor};

use crate::emulated::standing;
use crate::support::{Trial, VENDORS, guest, vendor};

const LINE: &str = "/vmlinuz root=/dev/dm-0 ro";

fn with_logs() -> impl Iterator<Item = &'static Vendor> {
    let has_log =
        |it: &&Vendor| ["tdx", "tpm", "azure", "gce", "nitrotpm"].contains(&it.platform().as_str());
    VENDORS.iter().filter(has_log)
}

#[test]
fn a_logs_claims_are_the_same_on_another_disk_and_differ_with_the_kernel_or_its_arguments() {
    for vendor in with_logs() {
        let digest = |code, machine, line| {
            let guest = Guest::new(code, machine).kernel_cmdline(line);
            let verified = Trial::emulated(vendor, &guest).verify().unwrap();
            let profile = verified.profile();
            assert_eq!(profile.claim("kernel_cmdline"), Some(&Claim::Text(line.into())));
            assert_eq!(profile.claim("secure_boot"), Some(&Claim::Bool(true)));
            profile.claim("boot_digest").unwrap().clone()
        };
        let ours = digest("api", "one", LINE);
        assert_eq!(ours, digest("api", "two", LINE), "{vendor:?}");
        assert_ne!(ours, digest("rogue", "one", LINE), "{vendor:?}");
        assert_ne!(ours, digest("api", "one", "/vmlinuz init=/bin/sh"), "{vendor:?}");
    }
}

#[test]
fn a_rule_on_the_log_refuses_another_command_line_and_a_node_with_no_log() {
    for vendor in with_logs() {
        let good = guest().kernel_cmdline(LINE);
        let rule = vendor.allow_rule(&good).unwrap() + &format!("kernel_cmdline = \"{LINE}\"");
        assert_eq!(
            standing(&rule, vendor, &Guest::new("api", "two").kernel_cmdline(LINE)),
            Standing::Voucher
        );
        assert_eq!(
            standing(&rule, vendor, &good.kernel_cmdline("/vmlinuz rw")),
            Standing::Untrusted
        );
        assert_eq!(standing(&rule, vendor, &guest()), Standing::Untrusted);
    }
}

#[test]
fn the_log_of_another_boot_is_rejected() {
    for vendor in with_logs() {
        let [honest, rogue] =
            [LINE, "/vmlinuz rw"].map(|it| Trial::emulated(vendor, &guest().kernel_cmdline(it)));
        assert_eq!(
            rogue.with_attachment_of(&honest, 1).outcome(),
            "event-log-mismatch",
            "{vendor:?}"
        );
    }
}

#[test]
fn no_change_to_a_log_gives_a_claim_another_value() {
    let registry = Registry::built_in();
    for platform in [Platform::TDX, Platform::TPM] {
        let trial = Trial::emulated(vendor(&platform), &guest().kernel_cmdline(LINE).app("shop"));
        let honest = trial.with(&registry).unwrap();
        let at = trial.attachment(1);
        let mut refused = 0;
        for offset in ATTACHMENT_PREFIX.len() + 1..trial.evidence.endorsements[at].len() {
            let mut changed = trial.clone();
            changed.evidence.endorsements[at][offset] ^= 1;
            let Ok(verified) = changed.with(&registry) else {
                refused += 1;
                continue;
            };
            // A GPT event that is no longer readable stays in the digest, which no rule then pins.
            for (name, value) in
                verified.profile().claims().filter(|(name, _)| *name != "boot_digest")
            {
                assert_eq!(honest.profile().claim(name), Some(value), "{platform} at {offset}");
            }
        }
        assert!(refused > 600, "{refused}");
    }
}

#[test]
fn a_log_with_evidence_that_has_no_registers_is_not_passed_over() {
    let logged = Trial::emulated(vendor(&Platform::TDX), &guest().event_log(true));
    let mut trial = Trial::emulated(vendor(&Platform::SEV_SNP), &guest());
    trial.evidence.endorsements.push(logged.evidence.endorsements[logged.attachment(1)].clone());
    assert_eq!(trial.outcome(), "unsupported");
}

#[test]
fn a_deny_rule_written_for_azures_secure_boot_spares_other_nodes_that_send_no_log() {
    let tdx = vendor(&Platform::TDX);
    let rule = tdx.allow_rule(&guest()).unwrap() + "[[deny]]\nsecure_boot = false\n";
    assert_eq!(standing(&rule, tdx, &guest()), Standing::Voucher);
    assert_eq!(standing(&(rule + "platform = \"tdx\""), tdx, &guest()), Standing::Untrusted);
}

#[test]
fn a_vouching_rule_that_stops_at_dstacks_os_is_warned_of() {
    let warns = |more: &str| {
        let rule = vendor(&Platform::TDX).allow_rule(&guest()).unwrap();
        let text = format!("network = \"n\"\n[[allow]]\n{rule}key_provider = \"kms\"\n{more}");
        let policy = Policy::parse(&text, &Registry::built_in().schemas()).unwrap();
        policy.warnings().iter().any(|warning| warning.contains("stops at dstack's OS"))
    };
    assert!(warns("") && warns(&format!("rtmr3 = \"{}\"", "00".repeat(48))));
    assert!(!warns(&format!("compose_hash = \"{}\"", "ab".repeat(32))));
}

#[test]
fn a_rule_on_the_command_line_alone_is_warned_of() {
    let warns = |more: &str| {
        let text = format!(
            "network = \"n\"\n[[allow]]\nplatform = \"tdx\"\nkernel_cmdline = \"ro\"\n{more}"
        );
        let policy = Policy::parse(&text, &Registry::built_in().schemas()).unwrap();
        policy.warnings().iter().any(|warning| warning.contains("can forge kernel_cmdline"))
    };
    assert!(warns("") && !warns(&format!("boot_digest = \"{}\"", "ab".repeat(32))));
}

#[test]
fn a_rule_can_name_the_tdx_module_and_a_tcb_date_of_a_node_that_opts_in() {
    let tdx = vendor(&Platform::TDX);
    let under =
        |more: &str, guest| standing(&(tdx.allow_rule(&guest).unwrap() + more), tdx, &guest);
    let detailed = || guest().tcb_details(true);
    assert_eq!(under("min_tcb_date = 2025-01-01", detailed()), Standing::Voucher);
    assert_eq!(under("min_tcb_date = \"2025-01-02\"", detailed()), Standing::Untrusted);
    assert_eq!(under("min_tcb_date = 2020-01-01", guest()), Standing::Untrusted);
    assert_eq!(under(&format!("mrseam = \"{}\"", "00".repeat(48)), detailed()), Standing::Voucher);
    assert_eq!(
        under(&format!("mrseam = \"{}\"", "01".repeat(48)), detailed()),
        Standing::Untrusted
    );
}
