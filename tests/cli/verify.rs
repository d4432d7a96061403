//! `verify`, on emulated evidence and on the corpus.

#[allow(dead_code)]
#[path = "../../crates/evidence/tests/evidence/corpus.rs"]
pub mod corpus;

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use careful_whisper_core::Platform;
use careful_whisper_evidence::emulate::{Guest, Vendor};
use corpus::Case;
use serde_json::Value;
use tempfile::TempDir;

/// Evidence on disk, with the arguments that name it.
pub struct Saved {
    folder: TempDir,
    files: Vec<String>,
    anchor: Vec<String>,
}

pub struct Ran {
    pub status: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout)
            .unwrap_or_else(|_| panic!("{}{}", self.stdout, self.stderr))
    }
}

fn text(path: PathBuf) -> String {
    path.to_str().unwrap().into()
}

impl Saved {
    pub fn new(evidence: &[u8], endorsements: &[Vec<u8>]) -> Self {
        let mut saved =
            Self { folder: TempDir::new().unwrap(), files: Vec::new(), anchor: Vec::new() };
        fs::create_dir(saved.folder.path().join("with")).unwrap();
        for (index, content) in endorsements.iter().enumerate() {
            saved.write(&format!("with/{index}"), content);
        }
        saved.files = vec![
            saved.write("evidence", evidence),
            "--endorsements".into(),
            text(saved.folder.path().join("with")),
        ];
        saved
    }

    pub fn emulated(vendor: &Vendor, guest: &Guest) -> Self {
        let evidence = vendor.attester(guest).unwrap().attest(&[7; 64], &[]).unwrap();
        let mut saved = Self::new(&evidence.bytes, &evidence.endorsements);
        saved.anchor =
            vec!["--trust-anchor".into(), saved.write("root.pem", vendor.root_certificate())];
        saved
    }

    /// The case's own files, unless they are in a wrapper.
    pub fn real(case: &Case) -> Self {
        let files = case.files();
        let mut saved = Self::new(&files.evidence, &files.endorsements);
        let own = case.folder.join(case.text("evidence"));
        if fs::read(&own).unwrap() == files.evidence {
            saved.files =
                vec![text(own), "--endorsements".into(), text(case.folder.join("endorsements"))];
        }
        saved.files.extend(["--at".into(), case.text("verify_at").into()]);
        saved.anchor =
            case.anchor().map_or(Vec::new(), |path| vec!["--trust-anchor".into(), text(path)]);
        saved
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.folder.path().join(name);
        fs::write(&path, content).unwrap();
        text(path)
    }

    pub fn run_unanchored(&self, arguments: &[&str]) -> Ran {
        let command = Command::new(env!("CARGO_BIN_EXE_careful-whisper"))
            .args(arguments)
            .args(&self.files)
            .output();
        let output = command.unwrap();
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
        Ran { status: output.status.code().unwrap(), stdout, stderr }
    }

    pub fn run(&self, arguments: &[&str]) -> Ran {
        self.run_unanchored(&Vec::from_iter(
            arguments.iter().copied().chain(self.anchor.iter().map(String::as_str)),
        ))
    }

    /// `verify` with no anchor but those in `policy`.
    pub fn judge(&self, policy: &str) -> Ran {
        self.run_unanchored(&["verify", "--json", "--policy", &self.write("policy.toml", policy)])
    }
}

fn tdx() -> (Vendor, Saved) {
    let vendor = Vendor::generate(&Platform::TDX).unwrap();
    let saved = Saved::emulated(&vendor, &Guest::new("api", "one"));
    (vendor, saved)
}

#[test]
#[ignore = "needs the evidence corpus"]
fn every_case_gives_its_verdict_its_reasons_and_its_claims() {
    for case in Case::all() {
        let ran = Saved::real(&case).run(&["verify", "--json"]);
        let (report, name) = (ran.json(), &case.name);
        assert_eq!(
            (&report["verdict"], &report["platform"]),
            (&case.json["expect"], &case.json["platform"]),
            "{name}"
        );
        assert_eq!(ran.status, i32::from(case.text("expect") == "reject"), "{name}");
        let codes = report["reasons"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it.as_str().unwrap().split(':').next().unwrap());
        let expected = case.json["reject_reasons"].as_array().cloned().unwrap_or_default();
        assert_eq!(expected, codes.collect::<Vec<_>>(), "{name}");
        case.assert_claims(&report["claims"]);
        if let Some(status) = case.json["claims"]["tcb_status"].as_str() {
            assert_eq!(
                report["warnings"].to_string().contains(status),
                status != "UpToDate",
                "{name}"
            );
        }
    }
}

#[test]
fn emulated_evidence_is_rejected_unless_its_root_is_named_and_is_then_marked() {
    let (vendor, saved) = tdx();
    let unnamed = saved.run_unanchored(&["verify", "--json"]);
    assert_eq!(unnamed.status, 1);
    assert!(unnamed.json()["reasons"][0].as_str().unwrap().contains(&vendor.root().to_string()));
    assert_eq!(unnamed.json()["claims"]["report_data"], "07".repeat(64));

    let named = saved.run(&["verify"]);
    assert_eq!(
        (named.status, named.stdout.lines().next()),
        (0, Some("accept: emulated tdx evidence"))
    );
    assert_eq!(saved.run(&["verify", "--json"]).json()["emulated"], true);
}

#[test]
fn the_default_policy_gives_each_reason() {
    let saved = Saved::emulated(&tdx().0, &Guest::new("api", "one").debug(true).old_tcb(true));
    let ran = saved.run(&["verify"]);
    assert_eq!(ran.status, 1);
    assert!(
        ran.stdout.contains("reason: debug") && ran.stdout.contains("reason: tcb-out-of-date"),
        "{}",
        ran.stdout
    );
}

#[test]
fn a_policys_refusal_names_the_rule_the_claim_and_both_values() {
    let (vendor, saved) = tdx();
    let policy = |mrtd: &str| {
        format!(
            "network = \"n\"\n[[allow]]\nname = \"api\"\nplatform = \"tdx\"\nroot = \"{}\"\nmrtd = \"{mrtd}\"",
            vendor.root()
        )
    };
    let ran = saved.judge(&policy(&"ab".repeat(48)));
    let found = ran.json()["claims"]["mrtd"].as_str().unwrap().to_owned();
    let reason = format!("rule \"api\": mrtd: expected {}, found {found}", "ab".repeat(48));
    assert_eq!((ran.status, ran.json()["reasons"].clone()), (1, vec![reason].into()));
    assert_eq!(saved.judge(&format!("\u{feff}{}", policy(&found).replace('\n', "\r\n"))).status, 0);
    assert_eq!(saved.judge("network = 3").status, 2);
}

#[test]
fn what_cannot_be_checked_has_status_2_and_says_what_is_lacking() {
    let assert_fails = |ran: Ran, words: &str| {
        assert!(ran.status == 2 && ran.stderr.contains(words), "{}", ran.stderr)
    };
    let (_, mut saved) = tdx();
    assert_fails(saved.run(&["verify", "--at", "yesterday"]), "RFC 3339");
    assert_fails(
        saved.run(&["verify", "--trust-anchor", &saved.write("note", "hello")]),
        "not a trust anchor",
    );
    assert_fails(saved.run(&["verify", "--endorsements", "no-such-folder"]), "no-such-folder");
    saved.write("with/0", "{\"tcbInfo\": {");
    assert_fails(saved.run(&["verify"]), "with/0: it holds no certificate");
    saved.files.truncate(1);
    assert_fails(
        saved.run(&["verify"]),
        "https://api.trustedservices.intel.com/tdx/certification/v4/tcb?fmspc=",
    );
    saved.write("evidence", &fs::read(&saved.files[0]).unwrap()[..900]);
    assert_fails(saved.run(&["verify"]), "truncated");
    saved.write("evidence", [0xee; 2000]);
    assert_fails(saved.run(&["verify"]), "unknown kind");
    saved.write("evidence", vec![0; 9 << 20]);
    assert_fails(saved.run(&["verify"]), "limit of 8 MiB");
}

#[test]
fn other_files_in_the_folder_are_passed_over() {
    let (_, saved) = tdx();
    saved.write("with/notes.txt", "captured on Monday");
    saved.write("with/events.log", vec![1; 9 << 20]);
    let ran = saved.run(&["verify"]);
    assert!(ran.status == 0 && ran.stdout.contains("events.log is too large"), "{}", ran.stdout);
}
