//! One attachment of genuine evidence replaced: a log, a CPU's report or an NVIDIA report. No claim
//! may take another value, but for `boot_digest`, which then matches no rule.

#![no_main]

use std::sync::LazyLock;

use careful_whisper_core::ATTACHMENT_PREFIX;
use careful_whisper_evidence::{Context, Registry};
use careful_whisper_fuzz::cases::{self, Case};
use careful_whisper_fuzz::{assert_printable, seed};

static CASES: LazyLock<Vec<Case>> = LazyLock::new(cases::with_attachments);
static REGISTRY: LazyLock<Registry> = LazyLock::new(Registry::built_in);

/// A case's number, and then an attachment without its prefix.
fn seeds() -> Vec<Vec<u8>> {
    let of_case = |(number, case): (u8, &'static Case)| {
        let attachments = case.evidence.endorsements.iter();
        attachments
            .filter_map(move |it| Some([&[number], it.strip_prefix(ATTACHMENT_PREFIX)?].concat()))
    };
    (0..).zip(&*CASES).flat_map(of_case).collect()
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    let [number, kind, content @ ..] = input else { return };
    let case = &CASES[usize::from(*number) % CASES.len()];
    let start = [ATTACHMENT_PREFIX, &[*kind]].concat();
    let mut evidence = case.evidence.clone();
    let Some(held) = evidence.endorsements.iter_mut().find(|it| it.starts_with(&start)) else {
        return;
    };
    *held = [&start, content].concat();
    let context = Context::new(case.time, &case.anchors);
    let verified = match REGISTRY.verify(&evidence, &context) {
        Ok(verified) => verified,
        Err(error) => return assert_printable(error),
    };
    let honest = REGISTRY.verify(&case.evidence, &context).unwrap();
    for (name, value) in verified.profile().claims().filter(|(name, _)| *name != "boot_digest") {
        assert_eq!(honest.profile().claim(name), Some(value), "{name}");
    }
});
