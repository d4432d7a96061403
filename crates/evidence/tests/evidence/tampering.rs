//! A change to any signed byte is refused, even by a verifier that has just accepted the original.

use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use careful_whisper_evidence::search::Search;
use careful_whisper_evidence::{Anchors, Registry};
use serde_json::Value;

use crate::corpus::Case;
use crate::support::{Trial, VENDORS, guest};

/// The signed bytes and signatures of binary evidence, worked out apart from the verifiers.
fn signed(platform: &str, bytes: &[u8]) -> Vec<usize> {
    let number = |at: usize, size: usize| {
        bytes[at..at + size].iter().rev().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
    };
    let ranges: Vec<Range<usize>> = match platform {
        "sgx" | "tdx" => {
            let body_end = match (bytes[0], platform) {
                (5, _) => 54 + number(50, 4),
                (_, "sgx") => 432,
                _ => 632,
            };
            let report = body_end + 132 + if bytes[0] > 3 { 6 } else { 0 };
            let auth_end = report + 450 + number(report + 448, 2);
            let mut ranges = vec![0..body_end, body_end + 4..body_end + 132, report..auth_end];
            let mut at = auth_end + 6;
            for line in bytes[at..at + number(auth_end + 2, 4)].split(|&byte| byte == b'\n') {
                ranges.extend((line.len() > 1 && line[0] != b'-').then_some(at..at + line.len()));
                at += line.len() + 1;
            }
            ranges
        }
        // All but the unprotected header of each COSE_Sign1, which follows the algorithm.
        "nitro" | "cca" => {
            let unprotected = |at: usize| {
                bytes[..=at].ends_with(&[0x38, 0x22, 0xa0])
                    || bytes[..=at].ends_with(&[0x01, 0x26, 0xa0])
            };
            return (0..bytes.len()).filter(|&at| !unprotected(at)).collect();
        }
        "hcl" => {
            let report = if number(1224, 4) == 2 { 32..1216 } else { 0..0 };
            vec![report, 1232..1236 + number(1232, 4)]
        }
        _ => return (0..bytes.len()).collect(),
    };
    ranges.into_iter().flatten().collect()
}

fn assert_each_refused(
    trial: &Trial,
    kind: &str,
    part: &[u8],
    stride: usize,
    rebuild: impl Fn(Vec<u8>) -> Vec<u8>,
) {
    let (registry, mut trial) = (Registry::built_in(), trial.clone());
    trial.evidence.bytes = rebuild(part.to_vec());
    assert_eq!(trial.outcome_with(&registry), "ok");
    for at in signed(kind, part).into_iter().step_by(stride) {
        let mut changed = part.to_vec();
        changed[at] ^= 1 << (at % 8);
        trial.evidence.bytes = rebuild(changed);
        assert_ne!(trial.outcome_with(&registry), "ok", "{kind}, byte {at} of {}", part.len());
    }
}

fn assert_tamper_proof(trial: &Trial, stride: usize) {
    let (platform, bytes) = (trial.evidence.platform.as_str(), &trial.evidence.bytes);
    if platform != "azure" {
        return assert_each_refused(trial, platform, bytes, stride, |changed| changed);
    }
    let json: Value = serde_json::from_slice(bytes).unwrap();
    let mut parts = vec![
        ("/hcl_report".into(), "hcl"),
        ("/report".into(), "hcl"),
        ("/hcl_report_base64".into(), "hcl"),
    ];
    parts.extend(["/td_quote", "/tdx_quote_base64"].map(|it| (it.to_owned(), "tdx")));
    for quote in ["/tpm_quote", "/quote", "/tpm_attestation/quote"] {
        parts.extend(
            ["message", "signature", "pcrs/0", "pcrs/4"].map(|it| (format!("{quote}/{it}"), "tpm")),
        );
    }
    parts.retain(|(pointer, _)| json.pointer(pointer).is_some());
    assert!(parts.len() >= 5);
    for (pointer, kind) in parts {
        let part = match json.pointer(&pointer).unwrap() {
            Value::String(text) => hex::decode(text)
                .or_else(|_| URL_SAFE_NO_PAD.decode(text.trim_end_matches('=')))
                .unwrap(),
            numbers => serde_json::from_value(numbers.clone()).unwrap(),
        };
        assert_each_refused(trial, kind, &part, stride, |changed| {
            let mut json = json.clone();
            *json.pointer_mut(&pointer).unwrap() = hex::encode(changed).into();
            json.to_string().into()
        });
    }
}

#[test]
fn changed_emulated_evidence_is_refused() {
    for vendor in &*VENDORS {
        assert_tamper_proof(&Trial::emulated(vendor, &guest()), 37);
    }
}

/// Every byte of one case for each platform, and a sample of the others'.
#[test]
#[ignore = "needs the evidence corpus"]
fn changed_real_evidence_is_refused() {
    let in_full = [
        "sev-snp/turin-v5-vcek",
        "tdx/v5-up-to-date",
        "cca/legacy-profile-es256",
        "tpm/rsa-sparse-pcrs",
    ];
    let everything = std::env::var_os("CAREFUL_WHISPER_EVERY_BYTE").is_some();
    for case in Case::all().iter().filter(|case| case.name != "cca/broken-binding") {
        let stride = if everything || in_full.contains(&case.name.as_str()) { 1 } else { 37 };
        assert_tamper_proof(&Trial::real(case), stride);
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn changed_certificates_crls_and_collateral_are_refused() {
    for name in [
        "sev-snp/milan-v3-vlek",
        "sev-snp/genoa-v5-model-a0",
        "tdx/v5-up-to-date",
        "sgx/v3-tcb-info-v2",
    ] {
        let original = Trial::real(&Case::named(name));
        for (index, file) in original.evidence.endorsements.iter().enumerate() {
            // A quote holds Intel's root itself, so another copy of it is not looked at.
            let used = match (name.starts_with("sev"), file[0], file.len()) {
                (false, b'-', _) => 30..850,
                (false, _, 659) => continue,
                (_, _, size) => 0..size - 2,
            };
            let in_armour = |at: usize| {
                file[0] == b'-'
                    && file[at.saturating_sub(20)..file.len().min(at + 20)].contains(&b'-')
            };
            for at in used.step_by(23).filter(|&at| !in_armour(at)) {
                let mut trial = original.clone();
                trial.evidence.endorsements[index][at] ^= 1;
                assert_ne!(trial.outcome(), "ok", "{name}, file {index}, byte {at}");
            }
        }
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn a_changed_byte_is_refused_in_what_the_search_finds() {
    let registry = Registry::for_files();
    let folders = ["wrapped", "cloud/gce", "cloud/nitrotpm", "cloud/nvidia"];
    for case in folders.into_iter().flat_map(Case::beside) {
        let read = |name: &str| std::fs::read(case.folder.join(name)).unwrap();
        let files = std::fs::read_dir(case.folder.join("endorsements")).into_iter().flatten();
        let files = Vec::from_iter(files.map(|it| std::fs::read(it.unwrap().path()).unwrap()));
        let mut anchors = Anchors::new();
        case.json["trust_anchor"]
            .as_str()
            .into_iter()
            .for_each(|it| anchors.add_file(&read(it)).unwrap());
        let search = Search::new(&read(case.text("evidence")), &files, &anchors).unwrap();
        let evidence = search.piece(0, &[]).unwrap().evidence;
        let trial = Trial { evidence, anchors, time: case.text("verify_at").parse().unwrap() };
        assert_eq!(trial.outcome_with(&registry), "ok", "{}", case.name);
        let signed = match trial.evidence.platform.as_str() {
            "sev-snp" => 0x2a0,
            "tdx" | "sgx" => 432,
            // Its JSON is ours, and the first corpus covers what is in it.
            "azure" => continue,
            _ => trial.evidence.bytes.len(),
        };
        for offset in (0..signed).step_by(signed / 40) {
            let mut changed = trial.clone();
            changed.evidence.bytes[offset] ^= 1;
            assert_ne!(changed.outcome_with(&registry), "ok", "{} at {offset}", case.name);
        }
    }
}
