//! Attesters for real hardware. None of them ever falls back to emulation.

mod azure;
mod gramine;
mod ioctl;
mod machine;
mod nitro;
mod sev_guest;
#[cfg(test)]
mod tests;
mod tpm;
mod tpm_commands;
mod tsm;

use std::path::PathBuf;
use std::sync::Arc;

use careful_whisper_core::Platform;
use zeroize::Zeroizing;

use crate::digest::of_parts;
use crate::reader::padded;
use crate::{AttestError, Attester};
use machine::{Linux, Machine};

/// The `[device]` table of a node's configuration.
///
/// The devices that give sealing keys are at fixed paths, so that no setting can put a stand-in
/// in their place.
#[derive(Debug, Clone, Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Options {
    /// A TPM's device or unix socket, in place of `/dev/tpmrm0`. Such a TPM gives no sealing key.
    pub tpm: Option<PathBuf>,
    /// The PCRs to quote, such as `sha256:0,4,9`.
    pub pcrs: Option<String>,
    /// The persistent handle of a TPM's attestation key. Without it, one is derived from the
    /// endorsement seed, the same every time.
    pub ak_handle: Option<u32>,
    /// Where an Azure TDX guest has its reports turned into quotes.
    pub azure_quote_url: Option<String>,
}

/// Opens the attester for `platform`, or for whichever TEE the machine has.
///
/// A plain TPM is no TEE, so it is used only when named.
pub fn open(
    platform: Option<&Platform>,
    options: &Options,
) -> Result<Arc<dyn Attester>, AttestError> {
    open_on(Arc::new(Linux), platform, options)
}

fn open_on(
    machine: Arc<dyn Machine>,
    platform: Option<&Platform>,
    options: &Options,
) -> Result<Arc<dyn Attester>, AttestError> {
    let Some(platform) = platform else { return detect(&machine, options) };
    Ok(match platform.as_str() {
        "sev-snp" | "tdx" | "cca" => Arc::new(tsm::Tsm::open(machine, Some(platform))?),
        "sgx" => Arc::new(gramine::Gramine::open(machine)?),
        "nitro" => Arc::new(nitro::Nsm::open(machine)?),
        "tpm" => Arc::new(tpm::Tpm::open(machine, options)?),
        "azure" => Arc::new(azure::Azure::open(machine, options)?),
        _ => {
            return Err(AttestError::Config(format!(
                "there is no built-in attester for \"{platform}\""
            )));
        }
    })
}

fn detect(machine: &Arc<dyn Machine>, options: &Options) -> Result<Arc<dyn Attester>, AttestError> {
    let tsm = || Ok(Arc::new(tsm::Tsm::open(machine.clone(), None)?) as Arc<dyn Attester>);
    let named = [Platform::SGX, Platform::NITRO, Platform::AZURE];
    let named = named.iter().map(|platform| open_on(machine.clone(), Some(platform), options));
    let mut findings = String::new();
    for attempt in std::iter::once_with(tsm).chain(named) {
        match attempt {
            Ok(attester) => return Ok(attester),
            Err(error @ AttestError::Config(_)) => return Err(error),
            Err(error) => findings += &format!("\n  - {error}"),
        }
    }
    Err(AttestError::NoDevice(format!(
        "no TEE was found on this machine:{findings}\n\
         Run the node in a confidential VM or an enclave. A plain TPM is used only with \
         platform = \"tpm\", and `careful-whisper init` writes an emulated network for trying things out."
    )))
}

/// Keeps our key apart from any other use of the same hardware secret.
fn derive_sealing_key(secret: &[u8]) -> Option<Zeroizing<[u8; 32]>> {
    let wide = Zeroizing::new(of_parts(&[b"careful-whisper/1/sealing-key", secret]));
    Some(Zeroizing::new(padded(&*wide)))
}

fn io_error(action: impl Into<String>) -> impl FnOnce(std::io::Error) -> AttestError {
    |error| AttestError::Io { action: action.into(), error }
}
