//! Every platform's verifier, on a good case with one part replaced by the input.
//!
//! The first byte picks the case, and the second the part: the evidence or one endorsement.

#![no_main]

use std::sync::LazyLock;

use careful_whisper_evidence::collateral::Need;
use careful_whisper_evidence::{Context, Registry};
use careful_whisper_fuzz::cases::{self, Case, USER_DATA};
use careful_whisper_fuzz::{assert_printable, seed};

static CASES: LazyLock<Vec<Case>> = LazyLock::new(cases::all);
static REGISTRY: LazyLock<Registry> = LazyLock::new(Registry::built_in);

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (number, Case { evidence, .. }) in (0..=255).zip(CASES.iter()) {
        let parts = (0..=255).zip([&evidence.bytes].into_iter().chain(&evidence.endorsements));
        seeds.extend(parts.map(|(part, bytes)| [&[number, part], &bytes[..]].concat()));
    }
    seeds
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    let [case, part, bytes @ ..] = input else { return };
    let case = &CASES[usize::from(*case) % CASES.len()];
    let mut evidence = case.evidence.clone();
    *match usize::from(*part) % (1 + evidence.endorsements.len()) {
        0 => &mut evidence.bytes,
        part => &mut evidence.endorsements[part - 1],
    } = bytes.to_vec();
    for need in Need::of(&evidence, None).unwrap_or_default() {
        assert_printable(need.path());
        need.validity(&evidence.endorsements);
    }
    let context = Context::new(case.time, &case.anchors);
    match REGISTRY.verify(&evidence, &context) {
        Err(error) => assert_printable(error),
        Ok(verified) if case.is_emulated && verified.profile().is_emulated() => {
            // The fuzzer cannot sign, so whatever passes must still show the same guest.
            let truth = REGISTRY.verify(&case.evidence, &context).unwrap();
            let schema = REGISTRY.get(&evidence.platform).unwrap().schema();
            for (name, claim) in verified.profile().claims() {
                if name == "debug" || schema.claim(name).is_some_and(|spec| spec.is_code) {
                    assert_eq!(Some(claim), truth.profile().claim(name), "{name}");
                }
            }
            assert!(verified.is_bound_to(&USER_DATA));
        }
        Ok(verified) => verified.warnings().iter().for_each(assert_printable),
    }
});
