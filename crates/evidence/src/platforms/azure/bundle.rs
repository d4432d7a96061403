//! The JSON in which the parts of Azure's evidence travel together.
//!
//! Azure defines none. This writes the form that Confidential Containers uses, and reads its older
//! form and that of Flashbots too.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE;
use serde_json::{Value, json};

use crate::Fault;
use crate::formats::encoding::json_bytes;

const HCL_REPORT: [&str; 3] = ["/hcl_report", "/report", "/hcl_report_base64"];
const TPM_QUOTE: [&str; 3] = ["/tpm_quote", "/quote", "/tpm_attestation/quote"];
const TD_QUOTE: [&str; 2] = ["/td_quote", "/tdx_quote_base64"];

/// A part that is absent is empty.
#[derive(Default)]
pub(crate) struct Bundle {
    pub message: Vec<u8>,
    pub signature: Vec<u8>,
    pub pcrs: Vec<Vec<u8>>,
    pub hcl_report: Vec<u8>,
    pub td_quote: Vec<u8>,
    pub vcek: Vec<u8>,
}

impl Bundle {
    pub fn parse(bytes: &[u8]) -> Result<Self, Fault> {
        let json: Value = serde_json::from_slice(bytes).map_err(|error| {
            Fault::Malformed(format!("the evidence is truncated or malformed JSON: {error}"))
        })?;
        let member = |names: &[&str]| names.iter().find_map(|name| json.pointer(name));
        let required = |value: Option<&Value>, name: &str| {
            value.and_then(json_bytes).ok_or_else(|| {
                Fault::Malformed(format!(
                    "the JSON is not Azure's evidence: {name} is missing, or is not hex, base64 or an array of bytes"
                ))
            })
        };
        let of_quote = |name| member(&TPM_QUOTE)?.get(name);
        let pcrs = of_quote("pcrs").and_then(Value::as_array).into_iter().flatten();
        let vcek =
            json.get("vcek").and_then(|it| json_bytes(it).or_else(|| Some(it.as_str()?.into())));
        Ok(Self {
            hcl_report: required(member(&HCL_REPORT), "hcl_report")?,
            message: required(of_quote("message"), "tpm_quote.message")?,
            signature: required(of_quote("signature"), "tpm_quote.signature")?,
            pcrs: pcrs.map(|pcr| required(Some(pcr), "a PCR")).collect::<Result<_, _>>()?,
            td_quote: member(&TD_QUOTE).and_then(json_bytes).unwrap_or_default(),
            vcek: vcek.unwrap_or_default(),
        })
    }

    pub fn td_quote(&self) -> Result<&[u8], Fault> {
        if self.td_quote.is_empty() {
            let remedy = "the VM's metadata service makes it from the TD report, at /acc/tdquote";
            return Err(Fault::missing("td_quote", remedy));
        }
        Ok(&self.td_quote)
    }

    /// The VCEK is left to the endorsements.
    pub fn to_json(&self) -> Vec<u8> {
        let mut json = json!({
            "version": 1,
            "tpm_quote": {
                "signature": const_hex::encode(&self.signature),
                "message": const_hex::encode(&self.message),
                "pcrs": Vec::from_iter(self.pcrs.iter().map(const_hex::encode)),
            },
            "hcl_report": URL_SAFE.encode(&self.hcl_report),
        });
        if !self.td_quote.is_empty() {
            json["td_quote"] = URL_SAFE.encode(&self.td_quote).into();
        }
        json.to_string().into()
    }
}
