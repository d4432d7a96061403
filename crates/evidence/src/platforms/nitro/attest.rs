//! The Nitro Secure Module, which speaks CBOR through `/dev/nsm`.

use std::sync::Arc;

use careful_whisper_core::Platform;
use careful_whisper_core::text::printable;

use crate::devices::ioctl::NSM_DEVICE;
use crate::devices::{Machine, io_error};
use crate::formats::cbor::Cbor;
use crate::{AttestError, Attester, Evidence};

pub(super) struct Nsm(Arc<dyn Machine>);

impl Nsm {
    pub fn open(machine: Arc<dyn Machine>) -> Result<Self, AttestError> {
        machine.require(NSM_DEVICE, "no Nitro enclave").map(|()| Self(machine))
    }
}

impl Attester for Nsm {
    fn platform(&self) -> Platform {
        Platform::NITRO
    }

    fn is_emulated(&self) -> bool {
        false
    }

    fn attest(&self, user_data: &[u8; 64], _challenge: &[u8]) -> Result<Evidence, AttestError> {
        let response = self.0.nsm(&request(user_data));
        let response = response.map_err(io_error(format!("call {NSM_DEVICE}")))?;
        Ok(Evidence::new(Platform::NITRO, document(&response)?, Vec::new()))
    }
}

/// Asks for a document, from an enclave's NSM or through an instance's TPM.
pub(crate) fn request(user_data: &[u8; 64]) -> Vec<u8> {
    let fields =
        [("user_data", user_data[..].into()), ("nonce", Cbor::Null), ("public_key", Cbor::Null)];
    Cbor::map([("Attestation", Cbor::map(fields))]).to_vec()
}

/// The document in the response to [`request`].
pub(crate) fn document(response: &[u8]) -> Result<Vec<u8>, AttestError> {
    let response = Cbor::parse(response, "the NSM's response")
        .map_err(|fault| AttestError::Device(fault.to_string()))?;
    let document = response.get("Attestation").and_then(|it| it.get("document")?.bytes());
    document.map(Vec::from).ok_or_else(|| {
        let why = response.get("Error").and_then(Cbor::text).unwrap_or("no reason given");
        AttestError::Device(format!("the NSM gave no document: {}", printable(why)))
    })
}
