//! What tools take apart into fields, so that no run of bytes in the file is the thing itself.

use std::ops::Range;

use serde_json::{Map, Value};

use super::budget::Budget;
use super::item::Table;
use super::trees;
use crate::formats::digest::Hash;
use crate::formats::encoding::json_bytes;
use crate::formats::intel_json::Document;
use crate::formats::x509::{Curve, PublicKey};
use crate::platforms::snp::{Report, at};

/// Each field of an SEV-SNP report: its place, its number in go-sev-guest's protobuf, and its names
/// there and in the `sev` crate, in lower case with no underscores.
const SNP_FIELDS: &[(Range<usize>, u8, &[&str])] = &[
    (at::VERSION, 1, &["version"]),
    (at::GUEST_SVN, 2, &["guestsvn"]),
    (at::POLICY, 3, &["policy"]),
    (at::FAMILY_ID, 4, &["familyid"]),
    (at::IMAGE_ID, 5, &["imageid"]),
    (at::VMPL, 6, &["vmpl"]),
    (at::ALGORITHM, 7, &["sigalgo", "signaturealgo"]),
    (at::CURRENT_TCB, 8, &["currenttcb"]),
    (at::PLATFORM_INFO, 9, &["platinfo", "platforminfo"]),
    (at::KEY_INFO, 10, &["keyinfo", "signerinfo", "authorkeyen"]),
    (at::REPORT_DATA, 11, &["reportdata"]),
    (at::MEASUREMENT, 12, &["measurement"]),
    (at::HOST_DATA, 13, &["hostdata"]),
    (at::ID_KEY_DIGEST, 14, &["idkeydigest"]),
    (at::AUTHOR_KEY_DIGEST, 15, &["authorkeydigest"]),
    (at::REPORT_ID, 16, &["reportid"]),
    (at::REPORT_ID_MA, 17, &["reportidma"]),
    (at::REPORTED_TCB, 18, &["reportedtcb"]),
    (0x188..0x189, 0, &["cpuidfamid"]),
    (0x189..0x18a, 0, &["cpuidmodid"]),
    (0x18a..0x18b, 0, &["cpuidstep"]),
    (at::CHIP_ID, 19, &["chipid"]),
    (at::COMMITTED_TCB, 20, &["committedtcb"]),
    (0x1e8..0x1eb, 0, &["current"]),
    (0x1e8..0x1e9, 21, &["currentbuild"]),
    (0x1e9..0x1ea, 22, &["currentminor"]),
    (0x1ea..0x1eb, 23, &["currentmajor"]),
    (0x1ec..0x1ef, 0, &["committed"]),
    (0x1ec..0x1ed, 24, &["committedbuild"]),
    (0x1ed..0x1ee, 25, &["committedminor"]),
    (0x1ee..0x1ef, 26, &["committedmajor"]),
    (at::LAUNCH_TCB, 27, &["launchtcb"]),
    (at::R.start..Report::SIZE, 28, &["signature"]),
    (0x1f8..0x200, 30, &["launchmitvector"]),
    (0x200..0x208, 31, &["currentmitvector"]),
];

fn plain(key: &str) -> String {
    key.replace('_', "").to_ascii_lowercase()
}

/// The report that was signed, if this object is one in fields. Its signature shows whether it is.
pub(super) fn snp_report(object: &Map<String, Value>) -> Option<Vec<u8>> {
    let has = |name: &str, number: &str| object.contains_key(name) || object.contains_key(number);
    if object.len() < 12 || !has("measurement", "12") || !has("signature", "28") {
        return None;
    }
    let mut report = vec![0; Report::SIZE];
    for (key, value) in object.iter().filter(|(_, value)| !value.is_null()) {
        let key = plain(key);
        let is_it = |(_, number, names): &&(_, u8, &[&str])| {
            names.contains(&key.as_str()) || key.parse() == Ok(*number)
        };
        let (place, bytes) = match SNP_FIELDS.iter().find(is_it) {
            Some((place, ..)) => (place.clone(), snp_field(value, place.len())?),
            None if key == "29" || key == "cpuid1eaxfms" => (at::CPUID, cpuid(number(value)?)),
            None => continue,
        };
        report[place].get_mut(..bytes.len())?.copy_from_slice(&bytes);
    }
    Some(report)
}

/// Protobuf's JSON writes large numbers as text.
fn number(value: &Value) -> Option<u64> {
    value.as_u64().or_else(|| value.as_str()?.parse().ok())
}

fn snp_field(value: &Value, size: usize) -> Option<Vec<u8>> {
    let bytes = |names: &[&str]| {
        let byte = |name: &&str| {
            if name.is_empty() { Some(0) } else { value[*name].as_u64()?.try_into().ok() }
        };
        names.iter().map(byte).collect::<Option<Vec<u8>>>()
    };
    match value {
        Value::Object(parts) if parts.contains_key("r") => {
            Some([json_bytes(&value["r"])?, json_bytes(&value["s"])?].concat())
        }
        Value::Object(parts) if parts.contains_key("major") => bytes(&["build", "minor", "major"]),
        Value::Object(_) if value["fmc"].is_number() => {
            bytes(&["fmc", "bootloader", "tee", "snp", "", "", "", "microcode"])
        }
        Value::Object(_) => bytes(&["bootloader", "tee", "", "", "", "", "snp", "microcode"]),
        _ if size <= 8 => {
            let all = number(value)?.to_le_bytes();
            all[size..].iter().all(|&byte| byte == 0).then(|| all[..size].to_vec())
        }
        _ => json_bytes(value),
    }
}

/// Family, model and stepping, from CPUID leaf 1.
fn cpuid(eax: u64) -> Vec<u8> {
    let nibble = |place: u32| (eax >> (4 * place)) as u8 & 0xf;
    let family = nibble(2).wrapping_add((eax >> 20) as u8);
    vec![family, nibble(4) << 4 | nibble(1), nibble(0)]
}

/// Intel's documents that lie here with their signatures beside them, each as a response.
pub(super) fn intel_documents(object: &Map<String, Value>) -> Vec<Vec<u8>> {
    let document = |(key, value): (&String, &Value)| {
        let suffixed = ["_signature", "Signature"].map(|suffix| format!("{key}{suffix}"));
        let signature = suffixed.iter().find_map(|it| object.get(it)).or(object.get("signature"))?;
        let text = match value {
            Value::Object(body) if body.contains_key("tcbLevels") => value.to_string(),
            Value::String(text) if text.starts_with('{') => text.clone(),
            // `{"` in hex and in base64.
            Value::String(text) if text.starts_with("7b22") || text.starts_with("eyJ") => {
                String::from_utf8(json_bytes(value)?).ok()?
            }
            _ => return None,
        };
        let signature =
            json_bytes(signature.as_str().filter(|it| it.len() <= 130).map(|_| signature)?)?;
        Some(Document::new(&text, &signature)?.to_response())
    };
    object.iter().filter_map(document).collect()
}

/// A JWK, or a point's coordinates in hex.
pub(super) fn public_key(object: &Value) -> Option<PublicKey> {
    PublicKey::from_jwk(object).or_else(|| {
        let x = json_bytes(object.get("x")?)?;
        let curve = Curve::ALL.into_iter().find(|curve| curve.size() == x.len())?;
        PublicKey::from_coordinates(curve, &x, &json_bytes(object.get("y")?)?)
    })
}

pub(super) fn is_dstack_log(items: &[Value]) -> bool {
    items
        .first()
        .is_some_and(|first| first.get("imr").is_some() && first.get("event_type").is_some())
}

/// Digests by index, in an object or a list of entries, or else a plain list of them.
pub(super) fn pcr_table(value: &Value, budget: &mut Budget) -> Option<Table> {
    /// Four banks.
    const MAX_PCRS: usize = 96;
    match value {
        Value::Object(members) if (1..=MAX_PCRS).contains(&members.len()) => {
            let entry = |(key, value): (&String, &Value)| {
                Some((plain(key).trim_start_matches("pcr").trim().parse().ok()?, digest(value)?))
            };
            members.iter().map(entry).collect::<Option<_>>().map(Table::ByIndex)
        }
        Value::Array(items) if (1..=MAX_PCRS).contains(&items.len()) => {
            let list = items.iter().map(digest).collect::<Option<_>>().map(Table::List);
            let entries = || items.iter().map(|it| pcr_entry(it, budget)).collect::<Option<_>>();
            list.or_else(|| { entries }().map(Table::ByIndex))
        }
        _ => None,
    }
}

fn short_bytes(value: &Value) -> Option<Vec<u8>> {
    value.as_str().filter(|text| text.len() < 160).and_then(|_| json_bytes(value))
}

fn digest(value: &Value) -> Option<Vec<u8>> {
    short_bytes(value).filter(|bytes| Hash::of_size(bytes.len()).is_some())
}

/// `{"Index": 7, "Digest": "…"}` and the like, or an entry of a protobuf map.
fn pcr_entry(item: &Value, budget: &mut Budget) -> Option<(u8, Vec<u8>)> {
    if item.is_string() {
        let entry = trees::protobuf(&short_bytes(item)?, budget)?;
        // Protobuf leaves out a zero.
        return Some((entry["1"].as_u64().unwrap_or(0).try_into().ok()?, digest(&entry["2"])?));
    }
    let entry = item.as_object()?;
    let is_index = |key: &String| ["index", "pcr", "pcrindex"].contains(&plain(key).as_str());
    let (_, index) = entry.iter().find(|(key, _)| is_index(key))?;
    Some((index.as_u64()?.try_into().ok()?, entry.values().find_map(digest)?))
}
