//! Whether UEFI Secure Boot was on.

use super::{Proven, changed};
use crate::Fault;
use crate::formats::event_log::{Family, RTMR};

/// `EFI_GLOBAL_VARIABLE`, as it lies in memory.
const GLOBAL_VARIABLES: u128 = 0x61dfe48b_ca93_d211_aa0d_00e098032b8c;
const NAME: &str = "SecureBoot";
/// Measured to end the firmware's settings, after success or after an error.
const SEPARATORS: [[u8; 4]; 3] = [[0; 4], [1, 0, 0, 0], [0xff; 4]];

/// The `UEFI_VARIABLE_DATA` of the `SecureBoot` variable with this value.
pub(crate) fn variable(value: &[u8]) -> Vec<u8> {
    let mut data = GLOBAL_VARIABLES.to_be_bytes().to_vec();
    data.extend([NAME.len(), value.len()].into_iter().flat_map(|it| (it as u64).to_le_bytes()));
    data.extend(NAME.encode_utf16().flat_map(u16::to_le_bytes));
    data.extend(value);
    data
}

/// The variable is known by its digest, so that no change of type or data can hide it.
pub(super) fn find(proven: &Proven<'_>) -> Result<Option<bool>, Fault> {
    let bank = proven.bank;
    let register = if proven.family == Family::Pcr { 7 } else { RTMR[0] };
    // Firmware with no support for Secure Boot measures the variable with no value.
    let forms = [(variable(&[1]), true), (variable(&[0]), false), (variable(&[]), false)];
    let settings = proven.of(register);
    for event in settings.take_while(|event| !SEPARATORS.iter().any(|it| event.measures(bank, it)))
    {
        let measured = forms.iter().find(|(data, _)| event.measures(bank, data));
        let is_named = forms.iter().any(|(data, _)| event.data == *data);
        match measured {
            // dstack sends the firmware's events without their data.
            Some((data, is_on)) if event.data == *data || event.data.is_empty() => {
                return Ok(Some(*is_on));
            }
            None if !is_named => {}
            _ => return Err(changed("the SecureBoot variable")),
        }
    }
    Ok(None)
}
