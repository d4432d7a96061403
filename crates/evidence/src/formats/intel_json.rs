//! Intel's signed JSON: TCB info (versions 2 and 3) and the quoting enclave's identity.

use std::collections::BTreeMap;

use careful_whisper_core::Timestamp;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::digest::Hash;
use super::encoding::json_bytes;
use super::period::Period;
use super::x509::Signature;

/// A document whose signature has yet to be checked.
pub(crate) struct Document {
    /// The bytes that were signed.
    pub text: String,
    pub signature: Signature,
    /// The same as Intel writes it: `r` and `s`, end to end.
    raw_signature: Vec<u8>,
    pub body: Body,
}

impl Document {
    /// From a response of Intel's service.
    pub fn from_response(json: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Response<'a> {
            #[serde(borrow, rename = "tcbInfo", alias = "enclaveIdentity")]
            body: &'a RawValue,
            signature: Hex,
        }
        let response: Response<'_> = serde_json::from_slice(json).ok()?;
        Self::new(response.body.get(), &response.signature.0)
    }

    /// From an object that holds the documents as strings: each with its signature beside it, as
    /// dcap-qvl saves them, or as whole responses.
    pub fn from_bundle(bundle: &Value) -> impl Iterator<Item = Self> {
        ["tcb_info", "qe_identity"].into_iter().filter_map(|name| {
            let text = bundle.get(name)?.as_str()?;
            match bundle.get(format!("{name}_signature")) {
                Some(signature) => Self::new(text, &json_bytes(signature)?),
                None => Self::from_response(text.as_bytes()),
            }
        })
    }

    pub fn new(text: &str, signature: &[u8]) -> Option<Self> {
        let text = if text.contains('\n') { compact(text) } else { text.to_owned() };
        let body = serde_json::from_str(&text).ok()?;
        let raw_signature = signature.to_vec();
        let signature = Signature::ecdsa_fixed(Hash::Sha256, signature);
        Some(Self { text, signature, raw_signature, body })
    }

    /// What [`Self::from_response`] reads back as this document.
    pub fn to_response(&self) -> Vec<u8> {
        let name = if self.body.isvprodid.is_some() { "enclaveIdentity" } else { "tcbInfo" };
        let signature = const_hex::encode(&self.raw_signature);
        format!(r#"{{"{name}":{},"signature":"{signature}"}}"#, self.text).into_bytes()
    }
}

/// Undoes pretty-printing. Intel signs compact JSON, and what is read is what is then verified.
fn compact(json: &str) -> String {
    let mut in_string = false;
    let mut escaped = false;
    let keep = |&character: &char| {
        in_string ^= character == '"' && !escaped;
        escaped = character == '\\' && !escaped;
        in_string || !character.is_ascii_whitespace()
    };
    json.chars().filter(keep).collect()
}

/// Either document. The fields that the other kind has are left empty.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Body {
    /// TCB info of version 2 has none, and is for SGX.
    #[serde(default = "sgx")]
    pub id: String,
    pub version: u64,
    pub issue_date: Timestamp,
    pub next_update: Timestamp,
    pub tcb_evaluation_data_number: u64,
    pub tcb_levels: Vec<Level>,

    #[serde(default)]
    pub fmspc: Hex,
    #[serde(default)]
    pub pce_id: Hex,
    #[serde(default)]
    pub tcb_type: u64,
    pub tdx_module: Option<Module>,
    pub tdx_module_identities: Option<Vec<Module>>,

    #[serde(default)]
    pub mrsigner: Hex,
    pub isvprodid: Option<u64>,
    #[serde(default)]
    pub miscselect: Hex,
    #[serde(default)]
    pub miscselect_mask: Hex,
    #[serde(default)]
    pub attributes: Hex,
    #[serde(default)]
    pub attributes_mask: Hex,
}

fn sgx() -> String {
    "SGX".into()
}

impl Body {
    pub fn period(&self) -> Period {
        Period { from: self.issue_date, until: self.next_update }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Module {
    #[serde(default)]
    pub id: String,
    pub mrsigner: Hex,
    pub attributes: Hex,
    pub attributes_mask: Hex,
    #[serde(default)]
    pub tcb_levels: Vec<Level>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Level {
    pub tcb: Versions,
    pub tcb_date: Option<Timestamp>,
    pub tcb_status: String,
    #[serde(default, rename = "advisoryIDs")]
    pub advisory_ids: Vec<String>,
}

/// The least versions that a level takes.
#[derive(Deserialize)]
pub(crate) struct Versions {
    pub isvsvn: Option<u64>,
    pub pcesvn: Option<u64>,
    pub sgxtcbcomponents: Option<[Component; 16]>,
    pub tdxtcbcomponents: Option<[Component; 16]>,
    /// Version 2 has a member for each component.
    #[serde(flatten)]
    numbered: BTreeMap<String, Value>,
}

#[derive(Deserialize)]
pub(crate) struct Component {
    svn: u8,
    /// What Intel calls it, such as "Early Microcode Update".
    #[serde(rename = "type")]
    pub purpose: Option<String>,
}

impl Versions {
    pub fn sgx(&self) -> Option<[u8; 16]> {
        if let Some(components) = &self.sgxtcbcomponents {
            return Some(components.each_ref().map(|component| component.svn));
        }
        let mut components = [0; 16];
        for (number, component) in (1..).zip(&mut components) {
            let value = self.numbered.get(&format!("sgxtcbcomp{number:02}svn"))?;
            *component = value.as_u64()?.try_into().ok()?;
        }
        Some(components)
    }

    pub fn tdx(&self) -> Option<[u8; 16]> {
        Some(self.tdxtcbcomponents.as_ref()?.each_ref().map(|component| component.svn))
    }
}

/// Bytes written as hex in either case.
#[derive(Default)]
pub(crate) struct Hex(pub Vec<u8>);

impl<'de> Deserialize<'de> for Hex {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        const_hex::decode(String::deserialize(deserializer)?)
            .map(Self)
            .map_err(serde::de::Error::custom)
    }
}
