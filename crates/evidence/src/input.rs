//! Evidence from files, as people and tools save them.

use careful_whisper_core::Platform;

use crate::azure::Hcl;
use crate::encoding::unwrap;
use crate::tpm::Quote;
use crate::{Evidence, Fault};

impl Evidence {
    /// The most bytes in a file that [`from_files`](Self::from_files) reads, which leaves room
    /// for the largest evidence as hex in UTF-16.
    pub const MAX_FILE_BYTES: usize = 2 << 20;

    /// Reads evidence and endorsements, finding the platform from the content.
    ///
    /// Each may be binary, hex or base64, on any number of lines, in UTF-8 or UTF-16.
    pub fn from_files(evidence: &[u8], endorsements: &[Vec<u8>]) -> Result<Self, Fault> {
        Fault::at_most(Self::MAX_ENDORSEMENTS, endorsements.len(), "the number of endorsements")?;
        let largest = endorsements.iter().map(Vec::len).fold(evidence.len(), usize::max);
        Fault::at_most(Self::MAX_FILE_BYTES, largest, "a file's size in bytes")?;
        let bytes = unwrap(evidence);
        let endorsements = endorsements.iter().map(|content| unwrap(content)).collect();
        Ok(Self::new(detect(&bytes)?, bytes, endorsements))
    }

    /// Reads one endorsement as [`from_files`](Self::from_files) does.
    pub fn decode_endorsement(content: &[u8]) -> Vec<u8> {
        unwrap(content)
    }
}

fn detect(bytes: &[u8]) -> Result<Platform, Fault> {
    Ok(match bytes {
        _ if Quote::find(bytes).is_some() => Platform::TPM,
        [3..=9, 0, 2 | 3, 0, 0x81, ..] => Platform::TDX,
        [3..=9, 0, 2 | 3, 0, ..] => Platform::SGX,
        [1..=9, 0, 0, 0, ..] => Platform::SEV_SNP,
        // CBOR: tag 399 or 907, or a map whose first key is one of CCA's.
        [0xd9, 0x01, 0x8f, ..] | [0xd9, 0x03, 0x8b, ..] | [0xa2, 0x19, 0xac, ..] => Platform::CCA,
        // CBOR: an array of four or of indefinite length, perhaps under the tag of COSE_Sign1.
        [0x84 | 0x9f, 0x43..=0x58, ..] | [0xd2, 0x84 | 0x9f, ..] => Platform::NITRO,
        _ if bytes.trim_ascii_start().starts_with(b"{") => Platform::AZURE,
        _ => return Err(Fault::Malformed(unknown(bytes).into())),
    })
}

fn unknown(bytes: &[u8]) -> &'static str {
    match bytes.trim_ascii() {
        [] => "the evidence is empty",
        [0x30, 0x82, ..] | [b'-', b'-', b'-', b'-', b'-', ..] => {
            "this is a certificate, CRL or key; it belongs among the endorsements, beside the evidence"
        }
        _ if bytes.starts_with(Hcl::MAGIC) => {
            "this is Azure's HCL report alone; the evidence is JSON that holds it as hcl_report, \
             with the vTPM's tpm_quote"
        }
        text if text
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b"+/-_= \n".contains(byte)) =>
        {
            "the evidence is text of an unknown kind; if it is hex or base64, it is truncated or damaged"
        }
        _ => {
            "the evidence is of an unknown kind: expected an SEV-SNP report, an SGX or TDX quote, \
             a Nitro document, a CCA token, a TPM quote or Azure's JSON"
        }
    }
}
