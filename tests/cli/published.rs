//! `verify` and `event-log` on published files, just as their tools saved them.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{BINARY, Ran, finish};
use crate::verify::corpus::Case;

fn path(case: &Case, name: &str) -> String {
    case.folder.join(name).to_str().unwrap().into()
}

fn run(arguments: &[&str]) -> Ran {
    finish(Command::new(BINARY).args(arguments).arg("--json"))
}

fn own_log(case: &Case) -> Option<String> {
    case.json["event_log"].as_str().filter(|name| !name.contains('#')).map(|name| path(case, name))
}

/// Runs the case with these files in place of its own evidence and log.
fn verify_with(case: &Case, evidence: &str, log: Option<&str>) -> Ran {
    let lender = match case.text("name") {
        "gce-cos-grub" => &Case::named("tdx/v4-with-event-log"),
        "module-updated" => &Case::named("tdx/v5-up-to-date"),
        _ => case,
    };
    let endorsements = path(lender, "endorsements");
    let anchor = case.json["trust_anchor"].as_str().map(|name| path(case, name));
    let options = [
        ("--at", lender.json["verify_at"].as_str()),
        ("--endorsements", fs::exists(&endorsements).unwrap().then_some(&endorsements[..])),
        ("--trust-anchor", anchor.as_deref()),
        ("--event-log", log),
    ];
    let given = options.into_iter().filter_map(|(flag, value)| Some([flag, value?]));
    run(&Vec::from_iter(["verify", evidence].into_iter().chain(given.flatten())))
}

fn verify(case: &Case) -> Ran {
    verify_with(case, &path(case, case.text("evidence")), own_log(case).as_deref())
}

fn assert_verdict(case: &Case) -> Value {
    let ran = verify(case);
    let report = ran.json();
    assert_eq!(report["verdict"], case.text("expect"), "{}: {}", case.name, report["reasons"]);
    if let Some(expected) = case.json["reject_reasons"].as_array() {
        let codes = report["reasons"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it.as_str().unwrap().split(':').next());
        assert_eq!(json!(Vec::from_iter(codes)), json!(expected), "{}", case.name);
    }
    report
}

fn assert_same(case: &Case, expected: &Value, found: &Value, names: &[&str]) {
    for name in names.iter().filter(|name| !expected[**name].is_null()) {
        assert_eq!(found[name], expected[name], "{}: {name}", case.name);
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn each_wrapped_case_gives_its_verdict_and_claims() {
    let cases = Case::beside("wrapped");
    assert!(cases.len() >= 14);
    for case in cases {
        let report = assert_verdict(&case);
        assert_eq!(
            (&report["platform"], &report["emulated"]),
            (&case.json["platform"], &json!(false))
        );
        case.assert_claims(&report["claims"]);
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn both_quotes_of_an_ra_tls_certificate_are_bound_to_its_key_and_to_no_other() {
    use base64::Engine;
    let case = Case::named("../wrapped/ra-tls-gramine");
    let pem = fs::read_to_string(path(&case, "evidence.pem")).unwrap();
    let body: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
    let der = base64::engine::general_purpose::STANDARD.decode(body).unwrap();
    // The key's point follows the header of its bit string.
    let point = der.windows(4).position(|it| it == [0x03, 0x62, 0, 4]).unwrap() + 4;
    let mut other = der.clone();
    other[point + 9] ^= 1;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("certificate.der");
    for (content, binding) in [(der, "bound"), (other, "broken")] {
        fs::write(&file, content).unwrap();
        for piece in ["1", "2"] {
            let endorsements = path(&case, "endorsements");
            let at = case.text("verify_at");
            let report = run(&[
                "verify",
                file.to_str().unwrap(),
                "--piece",
                piece,
                "--at",
                at,
                "--endorsements",
                &endorsements,
            ])
            .json();
            assert_eq!(report["key_binding"], binding);
            assert_eq!(
                report["reasons"][0].as_str().unwrap().starts_with("binding"),
                binding == "broken"
            );
        }
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn the_clouds_vtpms_give_their_claims() {
    let cases = [Case::beside("cloud/gce"), Case::beside("cloud/nitrotpm")];
    assert_eq!(cases.iter().flatten().count(), 3);
    for case in cases.iter().flatten() {
        let report = assert_verdict(case);
        assert_eq!(
            (&report["platform"], &report["emulated"]),
            (&case.json["platform"], &json!(false))
        );
        let names = [
            "nonce",
            "pcr_digest",
            "pcrs",
            "instance",
            "secure_boot",
            "module_id",
            "timestamp",
            "public_key",
            "nitrotpm_pcrs",
        ];
        let expected = &case.json["claims"];
        assert_same(case, expected, &report["claims"], &names);
        assert_eq!(report["claims"]["kernel_cmdline"], expected["kernel_command_lines"][0]["text"]);
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn nvidias_devices_give_their_claims() {
    let cases = Case::beside("cloud/nvidia");
    assert_eq!(cases.len(), 5);
    for case in cases {
        let report = assert_verdict(&case);
        let claims = &case.json["claims"];
        let lists = claims.as_object().unwrap().values().filter_map(Value::as_array);
        let mut expected = Vec::from_iter(lists.flatten().filter(|it| it["nonce"].is_string()));
        expected.extend(claims.get("nonce").map(|_| claims));
        let devices = report["claims"]["devices"].as_array().unwrap();
        assert_eq!(devices.len(), expected.len(), "{}", case.name);
        let names = [
            "nonce",
            "measurement_blocks",
            "leaf_serial",
            "chain",
            "driver_version",
            "vbios_version",
            "bios_version",
            "fwid",
        ];
        devices
            .iter()
            .zip(expected)
            .for_each(|(found, expected)| assert_same(&case, expected, found, &names));
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn each_log_replays_to_its_published_values() {
    let cases = Case::beside("cloud/log-only");
    assert_eq!(cases.len(), 7);
    for case in cases {
        let shown = run(&["event-log", &own_log(&case).unwrap()]).json();
        let expected = &case.json["claims"];
        assert_eq!(shown["events"].as_array().unwrap().len(), expected["events"], "{}", case.name);
        assert_eq!(shown["secure_boot"], expected["secure_boot"], "{}", case.name);
        assert_eq!(shown["kernel_cmdline"], expected["kernel_command_lines"][0]["text"]);
        for (bank, registers) in expected["replayed"].as_object().unwrap() {
            let values = |registers: &Value| {
                Vec::from_iter(registers.as_object().unwrap().values().cloned())
            };
            assert_eq!(values(&shown["registers"][bank]), values(registers), "{}", case.name);
        }
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn each_tdx_log_is_held_against_its_quote() {
    let cases = Case::beside("cloud/tdx-event-log");
    assert_eq!(cases.len(), 5);
    for case in cases {
        let evidence = path(&case, case.text("evidence"));
        let shown = run(&["event-log", &own_log(&case).unwrap(), "--evidence", &evidence]).json();
        assert_eq!(shown["matches"], case.text("expect") == "accept", "{}", case.name);
        let expected = &case.json["claims"];
        if ["aael-text-legacy", "ovmf-direct-boot"].contains(&case.text("name")) {
            // No collateral was published with these. It is asked for after signatures and replay.
            assert!(verify(&case).stderr.contains("TCB info for FMSPC"), "{}", case.name);
            assert_eq!(shown["secure_boot"], expected["secure_boot"]);
            continue;
        }
        let report = assert_verdict(&case);
        assert_same(&case, expected, &report["claims"], &["mrtd", "mrconfigid", "report_data"]);
        if report["verdict"] == "accept" {
            assert_same(&case, expected, &report["claims"], &["secure_boot"]);
            assert_eq!(
                report["claims"]["kernel_cmdline"],
                expected["kernel_command_lines"][0]["text"]
            );
            assert_eq!(report["claims"]["compose_hash"], expected["runtime_events"][2][1]);
        }
    }
}

#[test]
#[ignore = "needs the evidence corpus"]
fn a_refusal_names_its_true_cause() {
    let report = assert_verdict(&Case::named("../cloud/tdx-relaunch/module-updated"));
    let behind = json!([{ "part": "TDX module", "component": "SVN", "found": 4, "needed": 6 }]);
    assert_eq!(report["claims"]["tcb_behind"], behind);
    assert!(report["reasons"][0].as_str().unwrap().ends_with("a relaunch cures it"));
    let old = verify(&Case::named("../wrapped/attestation-rs-az-tdx")).stdout;
    assert!(old.contains("Early Microcode Update) is 6 and needs 8") && !old.contains("relaunch"));

    let windows = Case::named("../cloud/tpm-event-log/sha1-windows-gce");
    assert!(verify(&windows).stderr.contains("signed with SHA-1"));
    let file = path(&windows, "evidence.json");
    let shown = run(&["event-log", &file, "--evidence", &file]).json();
    assert!(shown["matches"] == true && shown["secure_boot"] == true, "{shown}");
}

#[test]
#[ignore = "needs the evidence corpus"]
fn a_vouching_rule_for_dstacks_os_alone_is_warned_of_and_never_written() {
    let case = Case::named("../cloud/tdx-event-log/dstack-runtime-events");
    let (evidence, endorsements) = (path(&case, "evidence.json"), path(&case, "endorsements"));
    let written = run(&[
        "policy",
        "new",
        &evidence,
        "--endorsements",
        &endorsements,
        "--at",
        case.text("verify_at"),
    ])
    .json();
    let policy = written["policy"].as_str().unwrap();
    let os_only =
        policy.lines().filter(|line| !line.starts_with("rtmr3") && !line.starts_with("mrconfigid"));
    let os_only = Vec::from_iter(os_only).join("\n");
    let file = tempfile::NamedTempFile::new().unwrap();
    for (text, is_warned) in [(policy, false), (&os_only, true)] {
        fs::write(&file, text).unwrap();
        let checked = run(&["policy", "check", file.path().to_str().unwrap()]);
        assert_eq!(checked.stdout.contains("stops at dstack's OS"), is_warned, "{text}");
    }
}

/// Changes one bit at each place where `text` occurs in a file, and gives the changed files.
fn changes(file: &str, text: &[u8]) -> Vec<Vec<u8>> {
    let content = fs::read(file).unwrap();
    let places = content.windows(text.len()).enumerate().filter(|(_, it)| *it == text);
    let change = |(at, _)| {
        let mut changed = content.clone();
        changed[at + text.len() - 1] ^= 1;
        changed
    };
    let changes = Vec::from_iter(places.map(change));
    assert!(!changes.is_empty(), "{file}");
    changes
}

#[test]
#[ignore = "needs the evidence corpus"]
fn a_changed_event_behind_a_claim_is_rejected() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let changed = file.path().to_str().unwrap();
    let secure_boot = Vec::from_iter("SecureBoot".encode_utf16().flat_map(u16::to_le_bytes));
    for (name, text) in [
        ("tdx-event-log/gce-cos-grub", &b"kernel_cmdline: /syslinux"[..]),
        ("tdx-event-log/gce-cos-grub", &[&secure_boot[..], &[0]].concat()),
        ("tdx-event-log/dstack-runtime-events", b"\"event_payload\": \"2911"),
        ("gce/cos85-log-and-ak-certificate", b"kernel_cmdline: /syslinux"),
    ] {
        let case = Case::named(&format!("../cloud/{name}"));
        let (evidence, log) = (path(&case, case.text("evidence")), own_log(&case));
        for content in changes(log.as_ref().unwrap_or(&evidence), text) {
            fs::write(&file, content).unwrap();
            let ran = if log.is_some() {
                verify_with(&case, &evidence, Some(changed))
            } else {
                verify_with(&case, changed, None)
            };
            assert!(
                ran.status == 1 && ran.stdout.contains("event-log-mismatch"),
                "{name}: {}",
                ran.stderr
            );
        }
    }
}
