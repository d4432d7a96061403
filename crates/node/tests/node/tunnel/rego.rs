//! Rules that name a Rego file.

use careful_whisper_core::policy::signed;
use careful_whisper_node::evidence::Registry;
use careful_whisper_node::{Policy, PolicyFile};

use crate::support::operator;

const ALLOW: &str = "[[allow]]\nplatform = \"sev-snp\"\nroot = \"0101010101010101010101010101010101010101010101010101010101010101\"\n";
const REGO: &str = "rego = \"rule.rego\"\n";
const RECENT: &str =
    "package rule\ndefault match := false\nmatch if input.claims[\"tcb.snp\"] >= 20\n";

fn load_bytes(rules: &str, rego: &[u8], is_signed: bool) -> Result<Policy, String> {
    let (folder, text) =
        (tempfile::tempdir().unwrap(), format!("network = \"test\"\nversion = 1\n{rules}"));
    let path = folder.path().join("policy.toml");
    std::fs::write(&path, signed::sign(&text, &operator())).unwrap();
    std::fs::write(folder.path().join("rule.rego"), rego).unwrap();
    let file = PolicyFile::new(path)
        .signed_by(Vec::from_iter(is_signed.then(|| operator().public_key())), 0);
    file.load(&Registry::built_in()).map_err(|error| error.to_string())
}

fn pinned(rego: &[u8]) -> String {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, rego);
    format!("{ALLOW}{REGO}rego_sha256 = \"{}\"\n", hex::encode(digest))
}

#[test]
fn a_signed_policy_must_pin_the_file_and_a_pin_must_hold() {
    let error = load_bytes(&format!("{ALLOW}{REGO}"), RECENT.as_bytes(), true).unwrap_err();
    assert!(error.contains(pinned(RECENT.as_bytes()).lines().last().unwrap()), "{error}");
    for is_signed in [true, false] {
        let changed = RECENT.replace("20", "0");
        let error =
            load_bytes(&pinned(RECENT.as_bytes()), changed.as_bytes(), is_signed).unwrap_err();
        assert!(error.contains("is not the file that `rego_sha256` pins"), "{error}");
    }
}

#[cfg(not(feature = "rego"))]
#[test]
fn a_build_without_rego_says_how_to_get_it() {
    let error = load_bytes(&format!("{ALLOW}{REGO}"), RECENT.as_bytes(), false).unwrap_err();
    assert!(error.contains("--features rego"), "{error}");
}

#[cfg(feature = "rego")]
mod with_rego {
    use careful_whisper_core::{Claim, Fingerprint, Platform, Profile};

    use super::*;

    /// The reasons for refusing a profile with this `tcb.snp`; empty if it is accepted.
    fn refusal(policy: &Policy, snp: Option<Claim>) -> String {
        let schema = Registry::built_in().get(&Platform::SEV_SNP).unwrap().schema();
        let defaults = schema
            .claims
            .iter()
            .filter_map(|spec| Some((spec.name.clone(), spec.defaults.first()?.clone())));
        let claims = defaults.chain(snp.map(|snp| ("tcb.snp".into(), snp)));
        let profile =
            Profile::new(Platform::SEV_SNP, Fingerprint::from_bytes([1; 32]), true, claims);
        let judgement = policy.judge(&profile.unwrap(), None);
        assert_eq!(judgement.is_accepted(), judgement.reasons.is_empty());
        judgement.reasons.iter().map(ToString::to_string).collect()
    }

    /// The file in an allow rule, and in a deny rule.
    fn both(body: &str) -> [Policy; 2] {
        [format!("{ALLOW}{REGO}"), format!("{ALLOW}[[deny]]\n{REGO}")].map(|rules| {
            load_bytes(&rules, format!("package rule\n{body}\n").as_bytes(), false).unwrap()
        })
    }

    #[test]
    fn the_file_decides_whom_an_allow_or_deny_rule_covers() {
        let [allow, deny] = both(
            "default match := false\nmatch if { input.platform == \"sev-snp\"; input.claims[\"tcb.snp\"] % 2 == 0 }",
        );
        let accepts =
            |policy| [20, 21].map(|snp| refusal(policy, Some(Claim::Number(snp))).is_empty());
        assert_eq!([accepts(&allow), accepts(&deny)], [[true, false], [false, true]]);
    }

    #[test]
    fn a_missing_or_mistyped_claim_denies_under_default_and_under_not() {
        for condition in ["input.claims[\"tcb.snp\"] < 20", "not input.claims[\"tcb.snp\"] < 20"] {
            for policy in both(&format!("default match := false\nmatch if {condition}")) {
                for snp in [None, Some(Claim::Text("24".into()))] {
                    assert!(refusal(&policy, snp).contains("no claim `tcb.snp`"));
                }
            }
        }
    }

    #[test]
    fn an_error_an_undefined_result_and_an_endless_file_all_deny() {
        let endless =
            "digits := [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]\ndefault match := false\nmatch if {\n"
                .to_owned()
                + &"abcdefghijkl"
                    .chars()
                    .map(|name| format!("some {name} in digits\n"))
                    .collect::<String>()
                + "a + b + c + d + e + f + g + h + i + j + k + l < 0\n}";
        for (body, message) in [
            ("match if input.platform == \"tdx\"", "undefined"),
            ("match := \"yes\"", "neither true nor false"),
            (
                "default match := false\nmatch if 1 / (input.claims[\"tcb.snp\"] - 24) > 0",
                "divide by zero",
            ),
            ("default match := false\nmatch if other\nother if match", "recursion"),
            (&endless, "time limit"),
        ] {
            for policy in both(body) {
                let refusal = refusal(&policy, Some(Claim::Number(24)));
                assert!(refusal.contains(message), "{body}: {refusal}");
            }
        }
    }

    #[test]
    fn a_file_that_could_fail_open_or_reach_outside_is_refused_on_loading() {
        for (body, message) in [
            ("default allow := false", "has no rule `match`"),
            ("match if { c := input.claims; not c.debug }", "line 2: name what is read"),
            ("match if not object.get(input, [\"claims\", \"debug\"], false)", "name what is read"),
            ("import input as p\nmatch if not p.claims.debug", "name what is read"),
            ("match if { k := \"debug\"; not input.claims[k] }", "name what is read"),
            ("match if not input.debug", "name what is read"),
            ("match if not input.claims.debog", "input.claims[\"debug\"]"),
            ("match if not input.claims.tcb.snp < 3", "input.claims[\"tcb.snp\"]"),
            ("match if $\"{input.claims.debug}\" != \"true\"", "rule.rego"),
            ("match if http.send({})", "`http` cannot be used"),
            ("match if rand.intn(\"a\", 2) == 0", "`rand` cannot be used"),
            ("match if {", "rule.rego:"),
        ] {
            let loaded = load_bytes(
                &format!("{ALLOW}{REGO}"),
                format!("package rule\n{body}\n").as_bytes(),
                false,
            );
            let error = loaded.expect_err(body);
            assert!(error.contains(message), "{body}: {error}");
        }
    }

    #[test]
    fn a_pinned_file_may_be_saved_with_a_bom_crlf_or_utf16() {
        let windows = format!("\u{feff}{}", RECENT.replace('\n', "\r\n"));
        let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for saved in [RECENT.as_bytes(), windows.as_bytes(), &wide] {
            for rules in [pinned(RECENT.as_bytes()), pinned(saved)] {
                let policy = load_bytes(&rules, saved, true).unwrap();
                assert_eq!(
                    [19, 20].map(|snp| refusal(&policy, Some(Claim::Number(snp))).is_empty()),
                    [false, true]
                );
            }
        }
    }
}
