//! SGX through Gramine's `/dev/attestation`.

use std::sync::{Arc, Mutex, PoisonError};

use careful_whisper_core::Platform;
use zeroize::Zeroizing;

use crate::devices::{GRAMINE_ATTESTATION, Machine, derive_sealing_key};
use crate::formats::reader::is_zero;
use crate::{AttestError, Attester, Evidence};

const USER_DATA: &str = "/dev/attestation/user_report_data";
const QUOTE: &str = "/dev/attestation/quote";
/// Bound to MRENCLAVE, the enclave's attributes (so to debug) and the CPU's security version.
const SEALING_KEY: &str = "/dev/attestation/keys/_sgx_mrenclave";

/// The enclave has one slot for user data, however many nodes run in it.
static SLOT: Mutex<()> = Mutex::new(());

pub(super) struct Gramine(Arc<dyn Machine>);

impl Gramine {
    pub fn open(machine: Arc<dyn Machine>) -> Result<Self, AttestError> {
        machine.require(GRAMINE_ATTESTATION, "no SGX enclave under Gramine")?;
        match machine.get_word(GRAMINE_ATTESTATION)?.as_str() {
            "dcap" => Ok(Self(machine)),
            other => Err(AttestError::NoDevice(format!(
                "Gramine's attestation type is \"{other}\"; run gramine-sgx with sgx.remote_attestation = \"dcap\""
            ))),
        }
    }
}

impl Attester for Gramine {
    fn platform(&self) -> Platform {
        Platform::SGX
    }

    fn is_emulated(&self) -> bool {
        false
    }

    fn attest(&self, user_data: &[u8; 64], _challenge: &[u8]) -> Result<Evidence, AttestError> {
        let _slot = SLOT.lock().unwrap_or_else(PoisonError::into_inner);
        self.0.put(USER_DATA, user_data)?;
        Ok(Evidence::new(Platform::SGX, self.0.get(QUOTE)?, Vec::new()))
    }

    fn sealing_key(&self) -> Result<Option<Zeroizing<[u8; 32]>>, AttestError> {
        let key = Zeroizing::new(self.0.get(SEALING_KEY)?);
        if key.len() != 16 || is_zero(&key) {
            return Err(AttestError::Device(format!("{SEALING_KEY} does not hold a key")));
        }
        Ok(derive_sealing_key(&key))
    }
}
