use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{RSA_PSS_SHA256, RsaKeyPair, RsaPssSaltLength};
use careful_whisper_core::Platform;
use serde_json::json;

use super::{assert_rejected, key, refused_by_default, verify};
use crate::factory::Key;
use crate::formats::digest::sha256;
use crate::formats::x509::Curve;
use crate::platforms::tpm::Quote;
use crate::{Evidence, Verified, VerifyError};

fn message(selection: &str, values: &[u8]) -> Vec<u8> {
    Quote::write(b"name", b"nonce", &selection.parse().unwrap(), &sha256(values))
}

fn signed(message: Vec<u8>, values: impl Into<Vec<u8>>) -> Result<Verified, VerifyError> {
    let ak = key(Curve::P256, "AK");
    let endorsements = vec![ak.sign(&message).unwrap(), ak.public.spki.clone(), values.into()];
    verify(&Evidence::new(Platform::TPM, message, endorsements), ak.public.fingerprint())
}

#[test]
fn only_what_a_tpm_generated_as_a_quote_counts() {
    let changed = |at: usize, byte| {
        let mut message = message("sha256:0", &[0; 32]);
        message[at] = byte;
        signed(message, "")
    };
    changed(0, 0xff).unwrap();
    assert!(changed(0, 0).unwrap_err().to_string().contains("magic"));
    assert_rejected(changed(5, 0x17), "not a quote");
}

#[test]
fn pcr_values_enter_the_profile_only_as_the_digest_proves_them() {
    let quote = || message("sha256:4,9", &[[4; 32], [9; 32]].concat());
    let file =
        |four: String, nine: String| json!({ "sha256": { "4": four, "9": nine } }).to_string();
    assert!(
        signed(quote(), file("04".repeat(32), "09".repeat(32)))
            .unwrap()
            .profile()
            .claim("pcr9")
            .is_some()
    );
    assert_rejected(signed(quote(), file("09".repeat(32), "04".repeat(32))), "do not match");

    let shifted = file("04".repeat(31), format!("04{}", "09".repeat(32)));
    for unproven in [shifted, String::new()] {
        let verified = signed(quote(), unproven).unwrap();
        assert!(
            verified.profile().claim("pcr4").is_none()
                && verified.warnings()[0].contains("no PCR values")
        );
    }
}

#[test]
fn a_silent_rule_refuses_the_sha1_bank() {
    assert_eq!(refused_by_default(&signed(message("sha1:0", &[0; 20]), "").unwrap()), ["pcr_bank"]);
}

#[test]
fn pss_may_have_the_longest_salt() {
    let (pkcs8, message, mut signature) =
        (Key::generate_rsa().unwrap(), message("sha256:0", &[0; 32]), vec![0; 256]);
    let padding = RSA_PSS_SHA256.copy_with_pss_salt_length(RsaPssSaltLength::Max);
    RsaKeyPair::from_pkcs8(&pkcs8)
        .unwrap()
        .sign(&padding, &SystemRandom::new(), &message, &mut signature)
        .unwrap();
    let key = Key::from_rsa(&pkcs8).unwrap().public;
    let evidence = Evidence::new(Platform::TPM, message, vec![signature, key.spki.clone()]);
    assert_eq!(
        verify(&evidence, key.fingerprint()).unwrap().claims()["signature_scheme"],
        "rsapss"
    );
}
