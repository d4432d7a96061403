//! Files as people save them, and input that is cut short or past a limit.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use careful_whisper_core::Platform;
use careful_whisper_evidence::{Anchors, Evidence, Registry};

use crate::corpus::Case;
use crate::support::{Trial, VENDORS, guest, vendor};

fn wrapped(text: &str, width: usize) -> String {
    text.as_bytes()
        .chunks(width)
        .map(|line| format!("{}\r\n", std::str::from_utf8(line).unwrap()))
        .collect()
}

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

type Saver = fn(&[u8]) -> Vec<u8>;

const SAVERS: [Saver; 8] = [
    |raw| raw.to_vec(),
    |raw| format!("0x{}\n", hex::encode_upper(raw)).into(),
    |raw| format!("\u{feff}{}", wrapped(&hex::encode(raw), 60)).into(),
    |raw| wrapped(&STANDARD.encode(raw), 76).into(),
    |raw| format!(" \"{}\"\n", URL_SAFE_NO_PAD.encode(raw)).into(),
    |raw| utf16(&format!("\u{feff}{}", wrapped(&STANDARD.encode(raw), 64)), u16::to_le_bytes),
    |raw| utf16(&hex::encode(raw), u16::to_be_bytes),
    |raw| match std::str::from_utf8(raw).ok().filter(|text| text.starts_with(['{', '-'])) {
        Some(text) => utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes),
        None => raw.to_vec(),
    },
];

fn assert_alike_however_saved(trial: &Trial, name: &str) {
    let result =
        |trial: &Trial| trial.verify().map(|it| it.claims().clone()).map_err(|it| it.to_string());
    for (number, save) in SAVERS.iter().enumerate() {
        let endorsements: Vec<_> =
            trial.evidence.endorsements.iter().rev().map(|it| save(it)).collect();
        let evidence = Evidence::from_files(&save(&trial.evidence.bytes), &endorsements).unwrap();
        assert_eq!(evidence.platform, trial.evidence.platform, "{name}, saver {number}");
        assert_eq!(
            result(&Trial { evidence, ..trial.clone() }),
            result(trial),
            "{name}, saver {number}"
        );
    }
}

#[test]
fn emulated_evidence_reads_alike_however_it_is_saved() {
    for vendor in &*VENDORS {
        assert_alike_however_saved(&Trial::emulated(vendor, &guest()), vendor.platform().as_str());
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn real_evidence_reads_alike_however_it_is_saved() {
    for case in Case::all() {
        let mut trial = Trial::real(&case);
        trial.evidence.endorsements.retain(|content| content.len() < 100_000);
        assert_alike_however_saved(&trial, &case.name);
    }
}

#[test]
fn certificates_may_be_der_or_pem_alone_or_bundled_in_any_order() {
    let mut trial = Trial::emulated(vendor(&Platform::SEV_SNP), &guest());
    let [vcek, chain, crl] = trial.evidence.endorsements.clone().try_into().unwrap();
    let blocks = String::from_utf8(chain).unwrap();
    let ders = blocks
        .split("-----")
        .skip(2)
        .step_by(4)
        .map(|it| STANDARD.decode(it.replace('\n', "")).unwrap());
    let [ask, ark] = ders.collect::<Vec<_>>().try_into().unwrap();
    let pem = |label: &str, der: &[u8]| {
        format!(
            "a note\n-----BEGIN {label}-----\n{}\n-----END {label}-----\n",
            STANDARD.encode(der)
        )
    };
    let bundle = [
        pem("CERTIFICATE", &ark),
        pem("X509 CRL", &crl),
        pem("CERTIFICATE", &vcek),
        pem("CERTIFICATE", &ask),
    ]
    .concat();
    let url_encoded = bundle.replace(' ', "%20").replace('\n', "%0A").replace('+', "%2B");
    for files in [
        vec![bundle.into()],
        vec![url_encoded.into()],
        vec![[&ark[..], &vcek, &crl, &ask].concat()],
        vec![ask, crl, ark, vcek],
    ] {
        trial.evidence = Evidence::from_files(&trial.evidence.bytes, &files).unwrap();
        assert_eq!(trial.verify().unwrap().claims()["crl_checked"], true);
    }
}

#[test]
fn a_pem_block_with_bytes_left_over_is_damaged() {
    let pem = String::from_utf8(vendor(&Platform::TDX).root_certificate()).unwrap();
    let der = STANDARD.decode(pem.split("-----").nth(2).unwrap().replace('\n', "")).unwrap();
    let read = |extra: &[u8]| {
        let body = STANDARD.encode([&der, extra].concat());
        Anchors::new().add_file(
            format!("-----BEGIN CERTIFICATE-----\n{body}\n-----END CERTIFICATE-----").as_bytes(),
        )
    };
    assert!(read(&[]).is_ok() && read(&[0x39]).is_err());
}

#[test]
fn intels_json_survives_pretty_printing() {
    let mut trial = Trial::emulated(vendor(&Platform::TDX), &guest());
    for document in trial.evidence.endorsements.iter_mut().filter(|it| it.starts_with(b"{")) {
        *document =
            format!("{:#}", serde_json::from_slice::<serde_json::Value>(document).unwrap()).into();
    }
    assert_eq!(trial.outcome(), "ok");
}

#[test]
fn truncated_evidence_cannot_be_checked_and_is_called_truncated() {
    let registry = Registry::built_in();
    for vendor in &*VENDORS {
        let mut trial = Trial::emulated(vendor, &guest());
        while trial.evidence.bytes.len() > 12 {
            trial.evidence.bytes.truncate(trial.evidence.bytes.len() * 29 / 30);
            let error = trial.with(&registry).unwrap_err();
            assert!(
                !error.is_rejection() && error.to_string().contains("truncated"),
                "{vendor:?}: {error}"
            );
        }
    }
}

#[test]
fn what_is_not_evidence_is_named() {
    let certificate = vendor(&Platform::TDX).root_certificate();
    let inputs: [(&[u8], &str); 5] = [
        (b" \n", "empty"),
        (&certificate, "among the endorsements"),
        (b"HCLA\x01\0\0\0", "HCL report alone"),
        (b"0400020081000", "truncated"),
        (b"\x89PNG\r\n", "unknown kind"),
    ];
    for (content, words) in inputs {
        let fault = Evidence::from_files(content, &[]).unwrap_err();
        assert!(!fault.is_rejection() && fault.to_string().contains(words), "{fault}");
    }
    assert!(Anchors::new().add_file(b"hello").is_err());
}

#[test]
fn input_past_a_limit_is_refused() {
    let mut trial = Trial::emulated(vendor(&Platform::TDX), &guest());
    let many_crls = trial.evidence.endorsements.last().unwrap().repeat(100);
    let flat = [&[0x9f][..], &[0; 5000]].concat();
    for (platform, bytes, endorsements) in [
        (Platform::TDX, vec![0; Evidence::MAX_BYTES + 1], vec![]),
        (Platform::TDX, vec![], vec![vec![]; Evidence::MAX_ENDORSEMENTS + 1]),
        (Platform::TDX, vec![], vec![many_crls]),
        (Platform::NITRO, vec![0x81; 100_000], vec![]),
        (Platform::CCA, flat, vec![]),
    ] {
        trial.evidence = Evidence::new(platform, bytes, endorsements);
        assert_eq!(trial.outcome(), "too-large");
    }
    trial.evidence = Evidence::new(Platform::AZURE, vec![b'['; 100_000], vec![vec![b'['; 100_000]]);
    assert!(trial.verify().unwrap_err().to_string().contains("recursion limit"));
    assert_eq!(
        Evidence::from_files(&vec![0; Evidence::MAX_FILE_BYTES + 1], &[]).unwrap_err().code(),
        "too-large"
    );
}
