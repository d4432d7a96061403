//! The corpus of published evidence, which is kept outside the repository.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use yaml_rust2::{Yaml, YamlLoader};

pub struct Case {
    pub name: String,
    pub folder: PathBuf,
    pub json: Value,
}

/// A case's files, out of any wrapper that only its source project reads.
pub struct Files {
    pub evidence: Vec<u8>,
    pub endorsements: Vec<Vec<u8>>,
    pub anchor: Option<Vec<u8>>,
}

fn root() -> PathBuf {
    let checkout =
        Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().find(|it| it.join("Cargo.lock").exists());
    let beside = checkout.unwrap().join("../shared/evidence");
    let root = std::env::var_os("CAREFUL_WHISPER_EVIDENCE").map_or(beside, PathBuf::from);
    assert!(root.is_dir(), "no corpus at {}; set CAREFUL_WHISPER_EVIDENCE", root.display());
    root
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths
}

impl Case {
    pub fn all() -> Vec<Self> {
        let root = root();
        let folders = entries(&root).into_iter().flat_map(|platform| entries(&platform));
        let cases: Vec<_> = folders
            .filter(|folder| folder.join("case.json").exists())
            .map(|folder| Self::named(folder.strip_prefix(&root).unwrap().to_str().unwrap()))
            .collect();
        assert!(cases.len() >= 39, "only {} cases", cases.len());
        cases
    }

    /// The cases in a folder beside the first corpus, such as `wrapped` or `cloud/gce`.
    pub fn beside(folder: &str) -> Vec<Self> {
        let folders = entries(&root().join("..").join(folder)).into_iter().filter(|it| it.is_dir());
        let name = |path: PathBuf| format!("../{folder}/{}", path.file_name().unwrap().display());
        folders.map(|path| Self::named(&name(path))).collect()
    }

    pub fn named(name: &str) -> Self {
        let folder = root().join(name);
        let json = serde_json::from_slice(&fs::read(folder.join("case.json")).unwrap()).unwrap();
        Self { name: name.into(), folder, json }
    }

    pub fn text(&self, field: &str) -> &str {
        self.json[field].as_str().unwrap()
    }

    /// The key or root that an operator would name, on the platforms that have no vendor's.
    pub fn anchor(&self) -> Option<PathBuf> {
        let names = [
            "cpak.jwk.json",
            "cpak.pem",
            "trust_anchors.json",
            "ak.pem",
            "ak_chain.pem",
            "root.der",
        ];
        let mut paths = names.iter().map(|name| self.folder.join("endorsements").join(name));
        paths.find(|path| path.exists())
    }

    pub fn files(&self) -> Files {
        let mut evidence = fs::read(self.folder.join(self.text("evidence"))).unwrap();
        let read = |path: PathBuf| match fs::read(&path).unwrap() {
            yaml if path.extension().is_some_and(|it| it == "yaml") => yaml_as_json(&yaml),
            content => content,
        };
        let mut endorsements: Vec<_> =
            entries(&self.folder.join("endorsements")).into_iter().map(read).collect();
        if let Some(range) = self.json.get("evidence_range") {
            let [offset, length] =
                ["offset", "length"].map(|it| range[it].as_u64().unwrap() as usize);
            evidence = evidence[offset..][..length].to_vec();
        }
        match self.text("evidence_encoding") {
            "yaml" => evidence = yaml_as_json(&evidence),
            "go-tpm-tools-protobuf" => {
                let (quote, parts) = unwrap_protobuf(&evidence, "sha256");
                evidence = quote;
                endorsements.extend(parts);
            }
            _ => {}
        }
        Files { evidence, endorsements, anchor: self.anchor().map(read) }
    }

    /// Checks each claim that the case lists. One of them spans three quotes, and has its own test.
    pub fn assert_claims(&self, found: &Value) {
        let expected = self.json["claims"].as_object().unwrap();
        for (name, value) in expected.iter().filter(|(name, _)| *name != "pcr_digest_by_bank") {
            assert_eq!(found.get(name), Some(value), "{}: {name}", self.name);
        }
    }
}

fn yaml_as_json(yaml: &[u8]) -> Vec<u8> {
    fn convert(yaml: &Yaml) -> Value {
        match yaml {
            Yaml::String(text) => json!(text),
            Yaml::Integer(number) => json!(number),
            Yaml::Array(items) => items.iter().map(convert).collect(),
            Yaml::Hash(map) => {
                map.iter().map(|(key, value)| (key.as_str().unwrap(), convert(value))).collect()
            }
            _ => Value::Null,
        }
    }
    convert(&YamlLoader::load_from_str(std::str::from_utf8(yaml).unwrap()).unwrap()[0])
        .to_string()
        .into()
}

/// One bank's quote from go-tpm-tools' `Attestation`, with its signature, PCRs and AK certificate.
pub fn unwrap_protobuf(attestation: &[u8], bank: &str) -> (Vec<u8>, Vec<Vec<u8>>) {
    let algorithm = match bank {
        "sha1" => 4,
        "sha256" => 11,
        _ => 12,
    };
    let one = |message: &[u8], number| fields(message, number).pop().unwrap_or(vec![0]);
    let quote = fields(attestation, 2)
        .into_iter()
        .find(|quote| one(&one(quote, 3), 1) == [algorithm])
        .unwrap();
    let pcrs: Value = fields(&one(&quote, 3), 2)
        .iter()
        .map(|entry| (one(entry, 1)[0].to_string(), hex::encode(one(entry, 2))))
        .collect();
    (
        one(&quote, 1),
        vec![one(&quote, 2), json!({ bank: pcrs }).to_string().into(), one(attestation, 6)],
    )
}

/// The values of one protobuf field. A number is given as its low byte.
fn fields(mut message: &[u8], number: usize) -> Vec<Vec<u8>> {
    fn varint(bytes: &mut &[u8]) -> usize {
        let digits =
            bytes.split_off(..=bytes.iter().position(|byte| byte & 0x80 == 0).unwrap()).unwrap();
        digits.iter().rev().fold(0, |sum, byte| sum << 7 | usize::from(byte & 0x7f))
    }
    let mut found = Vec::new();
    while !message.is_empty() {
        let (key, first) = (varint(&mut message), varint(&mut message));
        let value = if key & 7 == 2 {
            message.split_off(..first).unwrap().to_vec()
        } else {
            vec![first as u8]
        };
        found.extend((key >> 3 == number).then_some(value));
    }
    found
}
