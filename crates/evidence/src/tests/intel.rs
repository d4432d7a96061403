use careful_whisper_core::Platform;
use serde_json::{Value, json};

use super::{SECRETS, USER_DATA, assert_rejected, guest, key, refused_by_default, root, verify};
use crate::factory::{Edition, Subject};
use crate::formats::x509::Curve;
use crate::needs::Tee;
use crate::platforms::intel::emulate::{Intel, ROOT_NAME};
use crate::{Evidence, Verified, VerifyError};

const ATTRIBUTES: usize = 48 + 120;

/// Verifies a TDX quote after `change` to its header and body, and `edits` to Intel's documents,
/// which are then signed anew: by the root's signer, or by one under the PCK CA if `is_deep`.
fn forge(
    change: impl Fn(&mut Vec<u8>),
    edits: &[(&str, Value)],
    is_deep: bool,
) -> Result<Verified, VerifyError> {
    let (root, anchor) = root(ROOT_NAME, Curve::P256);
    let intel = Intel::new(Tee::Tdx, root.clone(), &SECRETS).unwrap();
    let mut enclave = intel.enclave(&SECRETS, &guest()).unwrap();
    change(&mut enclave.head);

    let (signer, pck_ca) =
        (key(Curve::P256, "signer"), root.delegate("CA", key(Curve::P256, "CA")).unwrap());
    let certificate = if is_deep { &pck_ca } else { &root }
        .issue(&Subject::leaf("Intel SGX TCB Signing", &signer));
    let mut endorsements = vec![certificate.unwrap(), pck_ca.certificate];
    for mut document in
        intel.shared_documents(&Edition::new(root.period.from, root.period.until)).unwrap()
    {
        if let Ok(mut json) = serde_json::from_slice::<Value>(&document.body) {
            for (pointer, value) in edits {
                json.pointer_mut(pointer).into_iter().for_each(|it| *it = value.clone());
            }
            let body = json.as_object().unwrap().values().next().unwrap().to_string();
            json["signature"] = hex::encode(signer.sign(body.as_bytes()).unwrap()).into();
            document.body = json.to_string().into();
        }
        endorsements.push(document.body);
    }
    verify(&Evidence::new(Platform::TDX, enclave.quote(&USER_DATA).unwrap(), endorsements), anchor)
}

fn edited(edits: &[(&str, Value)]) -> Result<Verified, VerifyError> {
    forge(|_| (), edits, false)
}

fn changed(change: impl Fn(&mut Vec<u8>)) -> Verified {
    forge(change, &[], false).unwrap()
}

const PLATFORM: &str = "/tcbInfo/tcbLevels/0/tcbStatus";
const MODULE: &str = "/tcbInfo/tdxModuleIdentities/0/tcbLevels/0/tcbStatus";
const ENCLAVE: &str = "/enclaveIdentity/tcbLevels/0/tcbStatus";

#[test]
fn the_statuses_of_platform_module_and_quoting_enclave_merge() {
    for other in [MODULE, ENCLAVE] {
        for (platform, merged) in [
            ("UpToDate", "OutOfDate"),
            ("SWHardeningNeeded", "OutOfDate"),
            ("ConfigurationNeeded", "OutOfDateConfigurationNeeded"),
            ("ConfigurationAndSWHardeningNeeded", "OutOfDateConfigurationNeeded"),
        ] {
            assert_eq!(
                edited(&[(PLATFORM, json!(platform))]).unwrap().claims()["tcb_status"],
                platform
            );
            let both = edited(&[(PLATFORM, json!(platform)), (other, json!("OutOfDate"))]);
            assert_eq!(both.unwrap().claims()["tcb_status"], merged);
        }
        assert_rejected(edited(&[(other, json!("Revoked"))]), "revoked");
    }
}

#[test]
fn a_part_below_every_level_is_named_and_has_no_status() {
    for (levels, part) in [
        ("/tcbInfo/tcbLevels", "platform"),
        ("/tcbInfo/tdxModuleIdentities", "TDX module"),
        ("/tcbInfo/tdxModuleIdentities/0/tcbLevels", "TDX module"),
        ("/enclaveIdentity/tcbLevels", "quoting enclave"),
    ] {
        let verified = edited(&[(levels, json!([]))]).unwrap();
        assert!(verified.claims()["tcb_status"].is_null() && verified.warnings()[0].contains(part));
        assert_eq!(refused_by_default(&verified), ["tcb_status"]);
    }
}

#[test]
fn another_quoting_enclave_module_or_pce_is_refused() {
    for (pointer, value, words) in [
        ("/enclaveIdentity/mrsigner", json!("11".repeat(32)), "quoting enclave"),
        ("/enclaveIdentity/isvprodid", json!(1), "quoting enclave"),
        ("/enclaveIdentity/miscselect", json!("01000000"), "quoting enclave"),
        ("/enclaveIdentity/attributes", json!("00".repeat(16)), "quoting enclave"),
        ("/tcbInfo/tdxModuleIdentities/0/mrsigner", json!("11".repeat(48)), "TDX module"),
        ("/tcbInfo/tdxModuleIdentities/0/attributes", json!("11".repeat(8)), "TDX module"),
        ("/tcbInfo/pceId", json!("0001"), "PCE ID"),
    ] {
        assert_rejected(edited(&[(pointer, value)]), words);
    }
}

#[test]
fn collateral_must_be_for_this_platform_and_signed_straight_under_the_root() {
    edited(&[("/tcbInfo/fmspc", json!("e0e06f000000"))]).unwrap();
    for (pointer, value) in
        [("/tcbInfo/fmspc", "e0e06f000001"), ("/tcbInfo/id", "SGX"), ("/enclaveIdentity/id", "QE")]
    {
        assert_eq!(edited(&[(pointer, json!(value))]).unwrap_err().fault().code(), "missing");
    }
    assert_rejected(forge(|_| (), &[], true), "not issued by the quote's root");
}

#[test]
fn the_lower_evaluation_number_counts() {
    assert_eq!(
        edited(&[("/tcbInfo/tcbEvaluationDataNumber", json!(9))]).unwrap().claims()["tcb_evaluation"],
        1
    );
}

#[test]
fn a_silent_rule_refuses_attributes_that_let_the_host_in() {
    assert_eq!(refused_by_default(&changed(|_| ())), [""; 0]);
    for (bit, claim) in [
        (0, "debug"),
        (4, "debug"),
        (17, "service_td"),
        (28, "sept_ve_disable"),
        (29, "migratable"),
    ] {
        assert_eq!(
            refused_by_default(&changed(|head| head[ATTRIBUTES + bit / 8] ^= 1 << (bit % 8))),
            [claim]
        );
    }
}

#[test]
fn a_version_5_body_is_read_by_its_descriptor() {
    for (kind, size, refused) in [
        (2u8, 584u32, &[][..]),
        (3, 648, &["service_td", "tcb_status"]),
        (4, 885, &["service_td", "tcb_status"]),
    ] {
        // The longer bodies add a second TCB version, here an old one, and a service TD's hash.
        let verified = changed(|head| {
            head[0] = 5;
            head.extend([5, 1]);
            head.resize(48 + size as usize, 5);
            head.splice(48..48, [&[kind, 0][..], &size.to_le_bytes()].concat());
        });
        assert_eq!(verified.claims()["body_type"], kind);
        assert_eq!(refused_by_default(&verified), refused);
    }
}
