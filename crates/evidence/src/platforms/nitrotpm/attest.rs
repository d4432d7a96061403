//! An EC2 instance's TPM, through which the Nitro Secure Module answers.
//!
//! It gives no sealing key: the hypervisor holds the TPM's seeds.

use std::sync::Arc;

use careful_whisper_core::Platform;

use crate::devices::{Machine, Options};
use crate::platforms::nitro::attest::{document, request};
use crate::platforms::tpm::attest::Device;
use crate::{AttestError, Attester, Evidence};

/// The kernel's resource manager passes on only the commands that a TPM lists.
const RAW_DEVICE: &str = "/dev/tpm0";

pub(super) struct NitroTpm(Device);

impl NitroTpm {
    pub fn open(machine: Arc<dyn Machine>, options: &Options) -> Result<Self, AttestError> {
        let working = |options: &Options| {
            let tpm = Self(Device::new(machine.clone(), options)?);
            tpm.attest(&[0; 64], &[]).map(|_| tpm)
        };
        let raw = Options { tpm: Some(RAW_DEVICE.into()), ..options.clone() };
        let opened = match working(options) {
            Err(_) if options.tpm.is_none() && machine.exists(RAW_DEVICE) => working(&raw),
            opened => opened,
        };
        opened.map_err(|error| match error {
            AttestError::Device(why) => AttestError::NoDevice(format!("no NitroTPM: {why}")),
            other => other,
        })
    }
}

impl Attester for NitroTpm {
    fn platform(&self) -> Platform {
        Platform::NITROTPM
    }

    fn is_emulated(&self) -> bool {
        false
    }

    fn attest(&self, user_data: &[u8; 64], _challenge: &[u8]) -> Result<Evidence, AttestError> {
        let response = self.0.with(|tpm| tpm.nsm_request(&request(user_data)))?;
        Ok(Evidence::new(Platform::NITROTPM, document(&response)?, Vec::new()))
    }
}
