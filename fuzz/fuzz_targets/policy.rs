//! Policy files, from their bytes on disk to a judgement, and their signatures.

#![no_main]

use std::sync::LazyLock;

use careful_whisper_core::policy::signed;
use careful_whisper_core::{HardwareId, Policy, Schema, Standing, text};
use careful_whisper_fuzz::{assert_printable, seed, world};

static SCHEMAS: LazyLock<Vec<Schema>> = LazyLock::new(world::schemas);

fn seeds() -> Vec<String> {
    let plain = world::policy_text();
    let full = format!(
        "version = 3\nlifetime = \"1h30m\"\nrevocation_list_max_age = \"1d\"\nreattest_share = 0.1\n\
         {plain}name = \"api\"\nroot = \"{root}\"\nmin_tcb = {{ snp = 24 }}\nmin_instance = 0x10\n\
         require_crl = true\ndebug = true\ndirect = true\naccept_no_isolation = false\n\
         tcb_status = [\"UpToDate\"]\n\
         [[deny]]\nhardware = [\"0909090909090909\"]\ninstance = [1, 300]\n",
        root = world::profile(1).root(),
    );
    let rego = format!("{plain}rego = \"a.rego\"\nrego_sha256 = \"{}\"\n", "ab".repeat(32));
    vec![signed::sign(&plain, &world::operator()), plain, full, rego]
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    let Ok(text) = text::decode(input) else { return };
    let _ = signed::verify(&text, &[]);
    let policy = match Policy::parse(&text, &SCHEMAS) {
        Ok(policy) => policy,
        Err(error) => return assert_printable(error),
    };
    let vouches = policy.rules().iter().any(|rule| rule.vouch);
    for code in [0, 1, 3] {
        let judgement = policy.judge(&world::profile(code), HardwareId::of(&[9; 8]));
        assert_eq!(judgement.is_accepted(), judgement.reasons.is_empty());
        assert!(judgement.standing != Standing::Voucher || (vouches && code != 0));
        judgement.reasons.iter().for_each(assert_printable);
    }
    let operator = world::operator();
    signed::verify(&signed::sign(&text, &operator), &[operator.public_key()]).unwrap();
});
