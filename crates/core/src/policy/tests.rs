use super::*;
use crate::id::Identity;
use crate::profile::Claim;
use crate::schema::{ClaimKind, ClaimSpec};

const VENDOR: Fingerprint = Fingerprint::from_bytes([7; 32]);

fn schemas() -> Vec<Schema> {
    let mut snp = Schema::new(Platform::SEV_SNP);
    snp.vendor_roots = vec![VENDOR];
    snp.claims = vec![
        ClaimSpec::new("measurement", ClaimKind::Bytes(vec![2])).code(),
        ClaimSpec::new("debug", ClaimKind::Bool),
        ClaimSpec::new("crl_checked", ClaimKind::Bool),
        ClaimSpec::new("tcb.snp", ClaimKind::Number),
        ClaimSpec::new("tcb_evaluation", ClaimKind::Number),
        ClaimSpec::new("tcb_status", ClaimKind::Text(vec!["UpToDate".into(), "OutOfDate".into()]))
            .defaults([Claim::Text("UpToDate".into())]),
    ];
    snp.workload = vec![vec!["measurement".into()]];
    let mut tpm = Schema::new(Platform::TPM);
    tpm.vendor_roots = vec![VENDOR];
    tpm.claims = vec![ClaimSpec::new("pcr4", ClaimKind::Bytes(vec![1]))];
    tpm.workload = vec![vec!["pcr4".into()]];
    tpm.isolates = false;
    vec![snp, tpm]
}

fn parse(rules: &str) -> Result<Policy, PolicyError> {
    Policy::parse(&format!("network = \"n\"\n{rules}"), &schemas())
}

fn snp(rest: &str) -> Policy {
    parse(&format!("[[allow]]\nname = \"api\"\nplatform = \"sev-snp\"\n{rest}")).unwrap()
}

fn profile(changes: &[(&str, Claim)]) -> Profile {
    let usual = [
        ("measurement", Claim::Bytes(vec![0xab, 1])),
        ("debug", Claim::Bool(false)),
        ("crl_checked", Claim::Bool(false)),
        ("tcb.snp", Claim::Number(24)),
        ("tcb_evaluation", Claim::Number(17)),
        ("tcb_status", Claim::Text("UpToDate".into())),
    ];
    Profile::new(Platform::SEV_SNP, VENDOR, false, usual.iter().chain(changes).cloned()).unwrap()
}

fn why(policy: &Policy, profile: &Profile) -> String {
    policy.judge(profile, None).reasons.iter().map(Reason::to_string).collect::<Vec<_>>().join("\n")
}

#[test]
fn any_value_of_a_set_is_admitted_and_a_refusal_names_everything() {
    let policy = snp("measurement = [\"0xAB01\", \"ab02\"]\nvouch = true");
    let with = |last| profile(&[("measurement", Claim::Bytes(vec![0xab, last]))]);
    assert_eq!(policy.judge(&with(1), None).standing, Standing::Voucher);
    assert_eq!(policy.judge(&with(2), None).rules, ["api"]);
    assert_eq!(
        why(&policy, &with(3)),
        "rule \"api\": measurement: expected ab01 or ab02, found ab03"
    );
}

#[test]
fn floors_hold_at_their_boundary() {
    assert!(
        snp("min_tcb = { snp = 24 }\nmin_tcb_evaluation = 17")
            .judge(&profile(&[]), None)
            .is_accepted()
    );
    assert!(
        why(&snp("min_tcb = { snp = 25 }"), &profile(&[]))
            .contains("tcb.snp: expected at least 25, found 24")
    );
    assert!(
        why(&snp("min_tcb_evaluation = 18"), &profile(&[]))
            .contains("expected at least 18, found 17")
    );
    assert!(
        why(&snp("require_crl = true"), &profile(&[]))
            .contains("crl_checked: expected true, found false")
    );
}

#[test]
fn debug_and_old_tcb_need_a_rule_that_says_so() {
    let (debug, old) = (
        profile(&[("debug", Claim::Bool(true))]),
        profile(&[("tcb_status", Claim::Text("OutOfDate".into()))]),
    );
    assert!(!snp("").judge(&debug, None).is_accepted());
    assert!(!snp("").judge(&old, None).is_accepted());
    let lax = snp("debug = true\ntcb_status = [\"UpToDate\", \"OutOfDate\"]");
    assert!(lax.judge(&debug, None).is_accepted() && lax.judge(&old, None).is_accepted());
}

#[test]
fn a_missing_claim_fails_closed_in_allow_and_deny_rules() {
    let partial = profile(&[]).without(|name| name == "measurement");
    assert!(why(&snp("measurement = \"ab01\""), &partial).contains("found no such claim"));
    let denying = snp("[[deny]]\nmeasurement = \"ffff\"");
    assert!(denying.judge(&profile(&[]), None).is_accepted());
    assert!(!denying.judge(&partial, None).is_accepted());
    assert!(!snp("").judge(&profile(&[]).without(|name| name == "debug"), None).is_accepted());
}

#[test]
fn a_deny_rule_spares_platforms_that_have_no_such_claim() {
    let policy = parse("[[allow]]\nplatform = \"tpm\"\n[[deny]]\nmeasurement = \"ffff\"").unwrap();
    let tpm =
        Profile::new(Platform::TPM, VENDOR, false, [("pcr4", Claim::Bytes(vec![1]))]).unwrap();
    assert!(policy.judge(&tpm, None).is_accepted());
}

#[test]
fn hardware_lists_fail_closed_and_do_not_reach_custody() {
    let (listed, other) = (HardwareId::of(&[9; 8]), HardwareId::of(&[8; 8]));
    let vouching = "measurement = \"ab01\"\nvouch = true\n";
    let list = "hardware = [\"0909090909090909\"]";
    let (allow, deny) =
        (snp(&format!("{vouching}{list}")), snp(&format!("{vouching}[[deny]]\n{list}")));
    let accepted = |policy: &Policy| {
        [listed, other, None].map(|id| policy.judge(&profile(&[]), id).is_accepted())
    };
    assert_eq!(accepted(&allow), [true, false, false]);
    assert_eq!(accepted(&deny), [false, true, false]);
    assert!(deny.match_rules(&profile(&[])).may_vouch);
    assert!(
        !snp(&format!("{vouching}[[deny]]\ntcb_evaluation = 17"))
            .match_rules(&profile(&[]))
            .may_vouch
    );
}

#[test]
fn an_emulated_root_must_be_named() {
    let root = Fingerprint::from_bytes([1; 32]);
    let real = profile(&[]);
    let emulated =
        Profile::new(Platform::SEV_SNP, root, true, real.claims().map(|(k, v)| (k, v.clone())))
            .unwrap();
    assert!(why(&snp(""), &emulated).contains("(emulated)"));
    let naming = snp(&format!("root = \"{root}\""));
    assert!(naming.judge(&emulated, None).is_accepted());
    assert!(!naming.judge(&real, None).is_accepted());
}

#[test]
fn unsafe_vouching_rules_are_errors() {
    for (rule, fault) in [
        ("platform = \"sev-snp\"", "pin the workload"),
        ("platform = \"sev-snp\"\nmeasurement = [\"ab01\", \"0000\"]", "not zero"),
        ("platform = \"sev-snp\"\nmeasurement = \"ab01\"\ndebug = true", "cannot allow debug"),
        ("platform = \"tpm\"\npcr4 = \"01\"", "accept_no_isolation"),
    ] {
        let error = parse(&format!("[[allow]]\nvouch = true\n{rule}")).unwrap_err();
        assert!(error.message.contains(fault), "{error}");
    }
    assert!(
        parse(
            "[[allow]]\nvouch = true\nplatform = \"tpm\"\npcr4 = \"01\"\naccept_no_isolation = true"
        )
        .is_ok()
    );
}

#[test]
fn slips_are_shown_with_their_line_and_the_nearest_word() {
    for (line, fault) in [
        ("mesurement = \"ab01\"", "`measurement`"),
        ("min_tcb = { snap = 1 }", "`snp`"),
        ("tcb_status = \"UpToData\"", "`UpToDate`"),
        ("measurement = \"ab\"", "4 hex digits"),
        ("measurement = []", "empty"),
        ("lifetime = \"1h\"", "above the first rule"),
        ("vouch = \"yes\"", "true or false"),
    ] {
        let error = parse(&format!("[[allow]]\nplatform = \"sev-snp\"\n{line}")).unwrap_err();
        assert!(error.message.contains(fault), "{error}");
        assert_eq!(error.line, Some((4, line.into())));
    }
}

#[test]
fn an_external_condition_that_fails_denies() {
    #[derive(Debug)]
    struct Fixed(Result<bool, String>);
    impl ExternalCondition for Fixed {
        fn holds(&self, _: &Profile) -> Result<bool, String> {
            self.0.clone()
        }
    }
    let accepted = |rules: &str| {
        [Ok(true), Ok(false), Err("slow".to_owned())].map(|result| {
            let text = format!("network = \"n\"\n[[allow]]\nplatform = \"sev-snp\"\n{rules}");
            let policy =
                Policy::parse_with(&text, &schemas(), &|_, _| Ok(Arc::new(Fixed(result.clone()))));
            policy.unwrap().judge(&profile(&[]), None).is_accepted()
        })
    };
    assert_eq!(accepted("rego = \"f\""), [true, false, false]);
    assert_eq!(accepted("[[deny]]\nrego = \"f\""), [false, true, false]);
}

#[test]
fn a_signature_covers_the_whole_text_and_is_replaced_on_signing_again() {
    let (operator, other) = (Identity::from_seed(&[1; 32]), Identity::from_seed(&[2; 32]));
    let keys = [operator.public_key()];
    let text = signed::sign(&signed::sign("version = 1\n", &other), &operator);
    assert_eq!(text.matches("signature").count(), 1);
    assert_eq!(signed::verify(&text, &keys), Ok(()));
    assert!(signed::verify(&text, &[other.public_key()]).is_err());
    assert!(signed::verify(&text.replace("= 1", "= 2"), &keys).is_err());
    assert!(signed::verify(&format!("{text}lifetime = \"9d\"\n"), &keys).is_err());
}
