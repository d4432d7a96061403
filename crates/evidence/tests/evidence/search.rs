//! Emulated evidence in the wrappers for which there is no published sample, and the search's limits.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use careful_whisper_core::{ATTACHMENT_PREFIX, Platform};
use careful_whisper_evidence::emulate::Guest;
use careful_whisper_evidence::search::{MAX_FILE_BYTES, Search};
use careful_whisper_evidence::{Anchors, Fault, Registry, Verified};
use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};
use serde_json::{Value, json};

use crate::support::{Trial, USER_DATA, VENDORS, guest, vendor};

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zlib(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn search(file: &[u8]) -> Result<Search, Fault> {
    Search::new(file, &[], &Anchors::new())
}

/// Verifies a piece of `file` under the trial's anchors, with nothing but what the file holds.
fn verify(trial: &Trial, file: &[u8], piece: usize) -> Result<Verified, String> {
    let found = search(file).and_then(|it| it.piece(piece, &[])).map_err(|it| it.to_string())?;
    let trial = Trial { evidence: found.evidence, ..trial.clone() };
    trial.with(&Registry::for_files()).map_err(|it| it.to_string())
}

/// The evidence and each endorsement, as another tool would have them.
fn parts(trial: &Trial) -> Vec<Vec<u8>> {
    let bare =
        |it: &Vec<u8>| it.strip_prefix(ATTACHMENT_PREFIX).map_or(it.clone(), |it| it[1..].into());
    [&trial.evidence.bytes].into_iter().chain(&trial.evidence.endorsements).map(bare).collect()
}

fn lines(text: &str, indent: &str) -> String {
    text.as_bytes()
        .chunks(64)
        .map(|it| format!("{indent}{}\r\n", str::from_utf8(it).unwrap()))
        .collect()
}

fn wrappings(parts: &[Vec<u8>]) -> Vec<(&'static str, Vec<u8>)> {
    let each =
        |encode: &dyn Fn(&[u8]) -> Vec<u8>| Vec::from_iter(parts.iter().flat_map(|it| encode(it)));
    let list = |encode: &dyn Fn(&[u8]) -> Value| {
        json!({ "a": { "b": Vec::from_iter(parts.iter().map(|it| encode(it))) } }).to_string()
    };
    let base64 = list(&|it| STANDARD.encode(it).into());
    let sized = |head: &[u8], it: &[u8]| [head, &(it.len() as u16).to_be_bytes(), it].concat();
    let varint = |size: usize| [size as u8 | 0x80, (size >> 7) as u8];
    vec![
        ("hex", list(&|it| format!("0x{}", hex::encode_upper(it)).into()).into()),
        ("arrays", list(&|it| json!({ "type": "Buffer", "data": it })).into()),
        ("gzip in base64", list(&|it| URL_SAFE_NO_PAD.encode(gzip(it)).into()).into()),
        ("JSON in a string", json!({ "body": base64 }).to_string().into()),
        ("gzip", gzip(base64.as_bytes())),
        ("UTF-16", format!("\u{feff}{base64}").encode_utf16().flat_map(u16::to_le_bytes).collect()),
        (
            "CBOR",
            [&[0xa1, 0x61, b'e', 0x9f][..], &each(&|it| sized(&[0x59], it)), &[0xff]].concat(),
        ),
        ("protobuf", each(&|it| [&[0x12][..], &varint(it.len()), it].concat())),
        (
            "YAML",
            each(&|it| format!("- part: |\r\n{}", lines(&STANDARD.encode(it), "    ")).into()),
        ),
        (
            "PEM",
            each(&|it| {
                format!(
                    "-----BEGIN PART-----\r\n{}-----END PART-----\r\n",
                    lines(&STANDARD.encode(it), "")
                )
                .into()
            }),
        ),
        (
            "a program's output",
            each(&|it| format!("INFO got part={} (ok)\n", hex::encode(it)).into()),
        ),
        (
            "MessagePack",
            [vec![0xdc, 0, parts.len() as u8], each(&|it| sized(&[0xc5], it))].concat(),
        ),
        ("SCALE", each(&|it| [&((it.len() as u16) << 2 | 1).to_le_bytes()[..], it].concat())),
    ]
}

#[test]
fn every_platforms_evidence_is_found_with_its_endorsements_in_every_wrapper() {
    for vendor in &*VENDORS {
        let trial = Trial::emulated(vendor, &guest());
        let expected = trial.verify().unwrap();
        for (name, file) in wrappings(&parts(&trial)) {
            let found =
                verify(&trial, &file, 0).unwrap_or_else(|it| panic!("{vendor:?} in {name}: {it}"));
            assert!(found.is_bound_to(&USER_DATA), "{vendor:?} in {name}");
            // Bare PCR values have no mark, so a container of unknown form hides them.
            let is_unknown = ["MessagePack", "SCALE"].contains(&name);
            for (claim, value) in
                expected.profile().claims().filter(|it| !(is_unknown && it.0.starts_with("pcr")))
            {
                assert_eq!(
                    found.profile().claim(claim),
                    Some(value),
                    "{vendor:?} in {name}: {claim}"
                );
            }
        }
    }
}

#[test]
fn a_log_and_a_cpus_report_are_found_beside_a_vtpms_quote() {
    let trial = Trial::emulated(vendor(&Platform::GCE), &guest().event_log(true).cpu_report(true));
    for (name, file) in wrappings(&parts(&trial)) {
        let found = verify(&trial, &file, 0).unwrap_or_else(|it| panic!("{name}: {it}"));
        assert!(found.claims()["tee"] == "tdx" && found.claims()["secure_boot"] == true, "{name}");
    }
}

#[test]
fn keylimes_string_is_read_with_and_without_compression() {
    let trial = Trial::emulated(vendor(&Platform::TPM), &guest());
    let parts = parts(&trial);
    for encode in [|it: &[u8]| it.to_vec(), zlib] {
        let [quote, signature, pcrs, ak, root] =
            [0, 1, 2, 3, 4].map(|at| STANDARD.encode(encode(&parts[at])));
        let file = json!({ "results": { "quote": format!("r{quote}:{signature}:{pcrs}"), "ak": [ak, root] } });
        let found = verify(&trial, file.to_string().as_bytes(), 0).unwrap();
        assert_eq!(found.profile(), trial.verify().unwrap().profile());
    }
}

#[test]
fn in_a_large_response_each_quote_gets_its_own_log_and_the_envelopes_claims_count_for_nothing() {
    let trials = ["/vmlinuz a", "/vmlinuz b"]
        .map(|line| Trial::emulated(vendor(&Platform::TDX), &guest().kernel_cmdline(line).gpus(2)));
    let node = |trial: &Trial| json!({ "kernel_cmdline": "lie", "parts": Vec::from_iter(parts(trial).iter().map(hex::encode)) });
    let filler = Vec::from_iter(
        (0..14_000).map(|at| json!({ "id": at, "hash": STANDARD.encode(Vec::from_iter((0..96).map(|it: u32| (it * 37 + at) as u8))) })),
    );
    let file =
        json!({ "history": filler, "nodes": [node(&trials[0]), node(&trials[1])] }).to_string();
    assert!(file.len() > 2 << 20);
    let pieces = search(file.as_bytes()).unwrap().pieces();
    let listed =
        Vec::from_iter(pieces.iter().map(|(platform, place)| format!("{platform} {place:.8}")));
    assert_eq!(listed, ["tdx nodes[0]", "tdx nodes[1]", "nvidia nodes[0]"]);
    let line = |piece| {
        verify(&trials[0], file.as_bytes(), piece).unwrap().claims()["kernel_cmdline"].clone()
    };
    assert_eq!([line(0), line(1)], ["/vmlinuz a", "/vmlinuz b"]);
}

#[test]
fn a_bare_hcl_report_is_checked_as_far_as_it_goes_and_says_so() {
    let trial = Trial::emulated(vendor(&Platform::AZURE), &guest());
    let bundle: Value = serde_json::from_slice(&trial.evidence.bytes).unwrap();
    let file = bundle["hcl_report"].as_str().unwrap().as_bytes();
    let found = Search::new(file, &trial.evidence.endorsements, &trial.anchors)
        .unwrap()
        .piece(0, &[])
        .unwrap();
    assert!(found.notes[0].contains("measures the paravisor"), "{:?}", found.notes);
    let verified = Trial { evidence: found.evidence, ..trial }.verify().unwrap();
    assert_eq!(*verified.profile().platform(), Platform::SEV_SNP);
}

#[test]
fn the_wire_takes_no_wrapper() {
    let mut trial = Trial::emulated(vendor(&Platform::TDX), &guest());
    trial.evidence.bytes =
        json!({ "quote": hex::encode(&trial.evidence.bytes) }).to_string().into();
    assert_eq!(trial.outcome(), "unsupported");
}

#[test]
fn bombs_and_deep_nesting_are_refused_by_the_limit_that_they_pass() {
    let nested = |open: &[u8], middle: &[u8], close: &[u8]| {
        [open.repeat(100), middle.into(), close.repeat(100)].concat()
    };
    let layers = (0..40).fold(vec![7; 100], |inner, _| gzip(&[inner, vec![0; 64]].concat()));
    for (file, limit) in [
        (gzip(&vec![0; 17 << 20]), "what is compressed"),
        (nested(b"[", b"1", b"]"), "depth of nesting"),
        (nested(&[0x81], &[0], b""), "depth of nesting"),
        ([b"a:\n", &b"- ".repeat(100)[..], b"b"].concat(), "depth of nesting"),
        ((0..30).fold(layers, |inner, _| gzip(&inner)), "depth of nesting"),
        (format!("[{}{{}}]", "{},".repeat(200_000)).into(), "number of values"),
        (vec![0; MAX_FILE_BYTES + 1], "a file's size"),
    ] {
        let fault = search(&file).err().unwrap();
        assert!(
            fault.code() == "too-large" && fault.to_string().contains(limit),
            "{limit}: {fault}"
        );
    }
}

#[test]
fn keys_inside_keys_cost_no_more_than_values() {
    let file = [vec![0xa1; 40], b"\x61\"".into(), b"\x61\"".repeat(40)].concat();
    assert_eq!(search(&file).err().unwrap().code(), "malformed");
}

#[test]
fn a_bare_signature_is_found_by_the_length_before_it() {
    let trial = Trial::emulated(vendor(&Platform::AZURE), &guest());
    let bundle: Value = serde_json::from_slice(&trial.evidence.bytes).unwrap();
    let [signature, message] = ["signature", "message"]
        .map(|it| hex::decode(bundle["tpm_quote"][it].as_str().unwrap()).unwrap());
    let report = base64::engine::general_purpose::URL_SAFE
        .decode(bundle["hcl_report"].as_str().unwrap())
        .unwrap();
    let parts = [vec![signature, message, report], trial.evidence.endorsements.clone()].concat();
    let bincode = Vec::from_iter(
        parts.iter().flat_map(|it| [&(it.len() as u64).to_le_bytes()[..], it].concat()),
    );
    assert!(verify(&trial, &bincode, 0).unwrap().is_bound_to(&USER_DATA));
}

#[test]
fn an_unrelated_key_beside_a_quote_is_not_taken_for_its_signer() {
    let [ours, other] = [guest(), Guest::new("api", "two")]
        .map(|it| parts(&Trial::emulated(vendor(&Platform::TPM), &it)));
    // A P-256 key takes 91 bytes of a certificate.
    let key = other[3].windows(91).find(|it| it.starts_with(&[0x30, 0x59, 0x30])).unwrap();
    let file = json!([hex::encode(&ours[0]), hex::encode(&ours[1]), hex::encode(key)]).to_string();
    let unanchored =
        Trial { anchors: Anchors::new(), ..Trial::emulated(vendor(&Platform::TPM), &guest()) };
    assert!(verify(&unanchored, file.as_bytes(), 0).unwrap_err().contains("(AK) is missing"));
}

#[test]
fn a_file_without_evidence_is_told_what_it_is() {
    let trial = Trial::emulated(vendor(&Platform::TDX), &guest().event_log(true));
    let parts = parts(&trial);
    let whole =
        json!({ "quote": hex::encode(&parts[0]), "log": hex::encode(parts.last().unwrap()) })
            .to_string();
    for (file, words) in [
        (&whole.as_bytes()[..whole.len() - 100], "truncated JSON"),
        (&gzip(whole.as_bytes())[..900], "gzip file is truncated"),
        (parts.last().unwrap(), "an event log and no evidence"),
        (br#"{"mrtd": "00", "debug": false}"#, "no evidence was found"),
        (b"eyJhbGciOiJub25lIn0.eyJvayI6dHJ1ZX0.c2ln", "JWT"),
    ] {
        let message = search(file).err().unwrap().to_string();
        assert!(message.contains(words), "{words}: {message}");
    }
}
