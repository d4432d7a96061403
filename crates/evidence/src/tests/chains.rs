use careful_whisper_core::{Fingerprint, Platform};

use super::{USER_DATA, assert_rejected, guest, key, root, verify};
use crate::factory::{Authority, Edition, Subject};
use crate::formats::x509::asn1::{
    BIT_STRING, BOOLEAN, OCTET_STRING, Oid, SEQUENCE, element, explicit, integer, object, sequence,
};
use crate::formats::x509::{BASIC_CONSTRAINTS, Certificate, Curve, KEY_USAGE};
use crate::platforms::tpm::emulate::quote;
use crate::{Evidence, Verified, VerifyError};

fn subject(name: &str) -> Subject {
    Subject::leaf(name, &key(Curve::P256, name))
}

/// The holder of the key for `name`, whatever its certificate lets it do.
fn holder(name: &str) -> Authority {
    root(name, Curve::P256).0
}

/// Verifies a TPM quote by the key "AK".
fn quote_with(endorsements: &[&Vec<u8>], anchor: Fingerprint) -> Result<Verified, VerifyError> {
    let quoted = quote(&key(Curve::P256, "AK"), &guest(), &USER_DATA).unwrap();
    let endorsements = endorsements.iter().copied().chain([&quoted.signature]).cloned().collect();
    verify(&Evidence::new(Platform::TPM, quoted.message, endorsements), anchor)
}

#[test]
fn a_leaf_cannot_issue_certificates() {
    let (root, anchor) = root("root", Curve::P256);
    let ak = holder("middle").issue(&subject("AK")).unwrap();
    let as_authority =
        root.issue(&Subject::authority("middle", &key(Curve::P256, "middle"))).unwrap();
    quote_with(&[&ak, &as_authority, &root.certificate], anchor).unwrap();
    let as_leaf = root.issue(&subject("middle")).unwrap();
    assert_rejected(quote_with(&[&ak, &as_leaf, &root.certificate], anchor), "may not issue");
}

#[test]
fn a_limit_on_the_paths_length_is_kept() {
    let (root, anchor) = root("root", Curve::P256);
    let lower = holder("upper").delegate("lower", key(Curve::P256, "lower")).unwrap();
    let ak = lower.issue(&subject("AK")).unwrap();
    let with_limit = |limit| {
        let mut upper = subject("upper");
        upper
            .extend(&BASIC_CONSTRAINTS, &sequence(&[element(BOOLEAN, &[0xff]), integer(&[limit])]));
        quote_with(
            &[&ak, &lower.certificate, &root.issue(&upper).unwrap(), &root.certificate],
            anchor,
        )
    };
    with_limit(1).unwrap();
    assert_rejected(with_limit(0), "may not issue");
}

#[test]
fn a_key_for_encryption_or_with_unknown_constraints_is_refused() {
    let (root, anchor) = root("root", Curve::P256);
    let (mut encrypting, mut constrained) = (subject("AK"), subject("AK"));
    encrypting.extend(&KEY_USAGE, &element(BIT_STRING, &[5, 0x20]));
    constrained.extend_critically(&Oid::new_unwrap("2.5.29.30"), &sequence(&[]));
    for (subject, words) in [(encrypting, "not for signing"), (constrained, "unknown critical")] {
        assert_rejected(
            quote_with(&[&root.issue(&subject).unwrap(), &root.certificate], anchor),
            words,
        );
    }
}

#[test]
fn authorities_that_certify_each_other_lead_nowhere() {
    let link =
        |issuer, name| holder(issuer).delegate(name, key(Curve::P256, name)).unwrap().certificate;
    let ak = holder("one").issue(&subject("AK")).unwrap();
    let outcome =
        quote_with(&[&ak, &link("one", "two"), &link("two", "one")], root("root", Curve::P256).1);
    assert_rejected(outcome, "root of trust");
}

#[test]
fn an_operators_crl_is_checked_when_present() {
    let (root, anchor) = root("root", Curve::P256);
    let ak = root.issue(&subject("AK").serial(&[7])).unwrap();
    let edition = Edition::new(root.period.from, root.period.until);
    let listing = |serial| {
        quote_with(&[&ak, &root.certificate, &root.crl(&edition, &[vec![serial]]).unwrap()], anchor)
    };
    assert_eq!(listing(8).unwrap().claims()["crl_checked"], true);
    assert_rejected(listing(7), "revoked");
}

#[test]
fn a_key_named_as_an_anchor_cannot_make_itself_an_authority() {
    let (authority, _) = root("enrolled", Curve::P256);
    let ak = authority.issue(&subject("AK")).unwrap();
    let bare = key(Curve::P256, "enrolled").public.fingerprint();
    assert_rejected(quote_with(&[&ak, &authority.certificate], bare), "root of trust");
}

#[test]
fn a_delta_crl_revokes_but_does_not_pass_for_a_whole_one() {
    const UTC_TIME: u8 = 0x17;
    let (root, anchor) = root("root", Curve::P256);
    let ak = root.issue(&subject("AK").serial(&[7])).unwrap();
    let issuer = element(SEQUENCE, &Certificate::parse(&ak).unwrap().issuer);
    let [from, until] = [b"200101000000Z", b"490101000000Z"].map(|it| element(UTC_TIME, it));
    let with_crl = |critical, serial| {
        let indicator = [
            object(&Oid::new_unwrap("2.5.29.27")),
            element(BOOLEAN, &[critical]),
            element(OCTET_STRING, &integer(&[1])),
        ];
        let fields = [
            integer(&[1]),
            root.key.x509_algorithm(),
            issuer.clone(),
            from.clone(),
            until.clone(),
            sequence(&[sequence(&[integer(&[serial]), from.clone()])]),
            element(explicit(0), &sequence(&[sequence(&indicator)])),
        ];
        let crl = root.key.sign_x509(sequence(&fields)).unwrap();
        quote_with(&[&ak, &root.certificate, &crl], anchor)
    };
    assert_eq!(with_crl(0, 8).unwrap().claims()["crl_checked"], true);
    assert_eq!(with_crl(0xff, 8).unwrap().claims()["crl_checked"], false);
    assert_rejected(with_crl(0xff, 7), "revoked");
}

#[test]
fn a_crl_counts_only_from_a_key_that_may_sign_crls() {
    let (root, anchor) = root("root", Curve::P256);
    let middle = holder("middle");
    let ak = middle.issue(&subject("AK")).unwrap();
    let crl = middle.crl(&Edition::new(middle.period.from, middle.period.until), []).unwrap();
    let with_usage = |usage: &[u8]| {
        let mut issuer = subject("middle");
        issuer.extend(&BASIC_CONSTRAINTS, &sequence(&[element(BOOLEAN, &[0xff])]));
        issuer.extend(&KEY_USAGE, &element(BIT_STRING, usage));
        quote_with(&[&ak, &crl, &root.issue(&issuer).unwrap(), &root.certificate], anchor)
    };
    let (certificates_and_crls, certificates_alone) = ([1, 0x06], [2, 0x04]);
    with_usage(&certificates_and_crls).unwrap();
    assert_rejected(with_usage(&certificates_alone), "may not sign CRLs");
}
