//! The vTPM of an Azure confidential VM.
//!
//! It gives no sealing key: the vTPM's state moves with the VM, and is bound to neither the
//! paravisor's measurement nor the TCB.

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use careful_whisper_core::Platform;
use serde_json::{Value, json};

use super::{Bundle, Hcl, Silicon};
use crate::devices::{Machine, Options};
use crate::formats::digest::sha256;
use crate::formats::encoding::from_base64;
use crate::formats::tpm2;
use crate::platforms::tpm::Quoted;
use crate::platforms::tpm::attest::Device;
use crate::platforms::tpm::commands::Connection;
use crate::{AttestError, Attester, Evidence};

pub(crate) const REPORT_INDEX: u32 = 0x0140_0001;
pub(crate) const USER_DATA_INDEX: u32 = 0x0140_0002;
const AK_HANDLE: u32 = 0x8100_0003;
const QUOTE_URL: &str = "http://169.254.169.254/acc/tdquote";
const TD_REPORT_SIZE: usize = 1024;
/// The paravisor makes a new report at most every few seconds.
const POLL: Duration = Duration::from_millis(200);
const POLLS: usize = 40;

pub(crate) struct Azure {
    device: Device,
    quote_url: String,
}

impl Azure {
    pub fn open(machine: Arc<dyn Machine>, options: &Options) -> Result<Self, AttestError> {
        let device = Device::new(machine, options)?;
        let absent =
            |why: String| AttestError::NoDevice(format!("no Azure confidential VM: {why}"));
        let report = device.with(|tpm| tpm.nv_read(REPORT_INDEX)).map_err(|error| match error {
            AttestError::Device(_) => absent("the TPM holds no report from a paravisor".into()),
            other => absent(other.to_string()),
        })?;
        Hcl::parse(&report).map_err(|fault| absent(fault.to_string()))?;
        Ok(Self {
            device,
            quote_url: options.azure_quote_url.as_deref().unwrap_or(QUOTE_URL).into(),
        })
    }

    /// The host's quoting enclave signs the TD report. The answer needs no trust: verifiers check it.
    fn td_quote(&self, report: &[u8]) -> Result<Vec<u8>, AttestError> {
        let failed = |why: &dyn std::fmt::Display| {
            AttestError::Device(format!("{} gave no TD quote: {why}", self.quote_url))
        };
        let config = ureq::Agent::config_builder().proxy(None).max_redirects(0);
        let agent = config.timeout_global(Some(Duration::from_secs(20))).build().new_agent();
        let request = agent.post(&self.quote_url).content_type("application/json");
        let response =
            request.send(json!({ "report": URL_SAFE_NO_PAD.encode(report) }).to_string());
        let body = response
            .and_then(|it| {
                it.into_body().into_with_config().limit(Evidence::MAX_BYTES as u64).read_to_vec()
            })
            .map_err(|error| failed(&error))?;
        let answer: Value = serde_json::from_slice(&body).map_err(|error| failed(&error))?;
        answer["quote"].as_str().and_then(from_base64).ok_or_else(|| failed(&"its answer has none"))
    }
}

fn fresh_report(tpm: &mut Connection, user_data: &[u8; 64]) -> Result<Vec<u8>, AttestError> {
    tpm.nv_write(USER_DATA_INDEX, user_data)?;
    for _ in 0..POLLS {
        let report = tpm.nv_read(REPORT_INDEX)?;
        if Hcl::parse(&report)
            .is_ok_and(|hcl| hcl.user_data().is_some_and(|found| found == user_data))
        {
            return Ok(report);
        }
        std::thread::sleep(POLL);
    }
    Err(AttestError::Device(
        "the paravisor made no report for our user data; another process may be asking for one too"
            .into(),
    ))
}

impl Attester for Azure {
    fn platform(&self) -> Platform {
        Platform::AZURE
    }

    fn is_emulated(&self) -> bool {
        false
    }

    fn attest(&self, user_data: &[u8; 64], _challenge: &[u8]) -> Result<Evidence, AttestError> {
        let (hcl_report, Quoted { message, signature, pcrs }) = self.device.with(|tpm| {
            Ok((
                fresh_report(tpm, user_data)?,
                tpm.quote(AK_HANDLE, &sha256(user_data), &self.device.selection)?,
            ))
        })?;
        let hcl =
            Hcl::parse(&hcl_report).map_err(|fault| AttestError::Device(fault.to_string()))?;
        let td_quote = if hcl.silicon == Silicon::Tdx {
            self.td_quote(&hcl.hardware_report[..TD_REPORT_SIZE])?
        } else {
            Vec::new()
        };
        // Other verifiers expect the signature bare.
        let signature = tpm2::signature(&signature).map_or(signature, |it| it.bytes);
        let bundle = Bundle { message, signature, pcrs, hcl_report, td_quote, vcek: Vec::new() };
        Ok(Evidence::new(Platform::AZURE, bundle.to_json(), Vec::new()))
    }
}
