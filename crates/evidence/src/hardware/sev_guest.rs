//! SEV-SNP's derived key (Firmware ABI, `MSG_KEY_REQ`).

use zeroize::Zeroizing;

use super::ioctl::SEV_DEVICE;
use super::{Machine, derive_sealing_key, io_error};
use crate::AttestError;
use crate::reader::{is_zero, little_endian, padded};
use crate::snp::{Report, at};

/// The guest policy, image ID, family ID, measurement, guest SVN and TCB version. The firmware
/// always mixes in the VMPL and the host data.
const ALL_FIELDS: u64 = 0x3f;

/// The key for the guest that `report` describes.
pub(super) fn sealing_key(
    machine: &dyn Machine,
    report: &[u8],
) -> Result<Option<Zeroizing<[u8; 32]>>, AttestError> {
    let (report, _) =
        Report::parse(report).map_err(|fault| AttestError::Device(fault.to_string()))?;
    // A VLEK is shared by a provider's machines, and may be all that the guest is allowed to use.
    if !machine.exists(SEV_DEVICE) || report.is_by_vlek() != Ok(false) {
        return Ok(None);
    }
    let from_the_chips_key = [0; 8];
    let request = [
        &from_the_chips_key,
        &ALL_FIELDS.to_le_bytes(),
        report.bytes(at::VMPL),
        report.bytes(at::GUEST_SVN),
        report.bytes(at::REPORTED_TCB),
    ];
    let response = machine.snp_derive_key(&padded(&request.concat()));
    let response = response.map_err(io_error(format!("get a derived key from {SEV_DEVICE}")))?;
    match (little_endian(&response[..4]), &response[32..]) {
        (0, key) if !is_zero(key) => Ok(derive_sealing_key(key)),
        (status, _) => Err(AttestError::Device(format!(
            "the SEV-SNP firmware gave no derived key (status {status:#x})"
        ))),
    }
}
