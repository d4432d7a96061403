//! Evidence from files, as people and tools save them.

use careful_whisper_core::Platform;

use crate::endorsements::Endorsements;
use crate::formats::encoding::unwrap;
use crate::formats::x509::Certificate;
use crate::formats::x509::mark::is_marked;
use crate::platforms::azure::Hcl;
use crate::platforms::gce;
use crate::{Evidence, Fault, registry};

impl Evidence {
    /// The most bytes in a file that [`from_files`](Self::from_files) reads, which leaves room
    /// for the largest evidence as hex in UTF-16.
    pub const MAX_FILE_BYTES: usize = 2 << 20;

    /// Reads evidence and endorsements, finding the platform from the content.
    ///
    /// Each may be binary, hex or base64, on any number of lines, in UTF-8 or UTF-16.
    /// [`Search`](crate::search::Search) also looks inside other tools' wrappers.
    pub fn from_files(evidence: &[u8], endorsements: &[Vec<u8>]) -> Result<Self, Fault> {
        Fault::at_most(Self::MAX_ENDORSEMENTS, endorsements.len(), "the number of endorsements")?;
        let largest = endorsements.iter().map(Vec::len).fold(evidence.len(), usize::max);
        Fault::at_most(Self::MAX_FILE_BYTES, largest, "a file's size in bytes")?;
        let bytes = unwrap(evidence);
        let endorsements: Vec<_> = endorsements.iter().map(|content| unwrap(content)).collect();
        let mut evidence = Self::new(detect(&bytes)?, bytes, endorsements);
        // A real one reads as any TPM's here, as programs that name Google's root expect.
        let is_emulated_gce = |it: &Certificate| is_marked(it) && gce::names_instance(it);
        if evidence.platform == Platform::TPM
            && Endorsements::sort(&evidence.endorsements)
                .is_ok_and(|held| held.certificates.iter().any(is_emulated_gce))
        {
            evidence.platform = Platform::GCE;
        }
        Ok(evidence)
    }

    /// Reads a file of certificates, CRLs, public keys or collateral that is to be sent to peers,
    /// and refuses any other, lest a secret go out.
    pub fn read_endorsement(content: &[u8]) -> Result<Vec<u8>, Fault> {
        let content = unwrap(content);
        // The second mark is the private member of a JWK.
        let complaint = if ["PRIVATE KEY-----", "\"d\""]
            .iter()
            .any(|mark| str::from_utf8(&content).is_ok_and(|text| text.contains(mark)))
        {
            "it holds a private key, which must not be sent to peers"
        } else if Endorsements::parse(&content)?.count() == 0 {
            "it holds no certificate, CRL, public key or collateral"
        } else {
            return Ok(content);
        };
        Err(Fault::Malformed(complaint.into()))
    }
}

fn detect(bytes: &[u8]) -> Result<Platform, Fault> {
    let found = registry::BUILT_IN.iter().find(|definition| (definition.recognises)(bytes));
    found.map(|it| it.platform.clone()).ok_or_else(|| Fault::Malformed(unknown(bytes).into()))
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
             a Nitro document, a CCA token, a TPM quote, an NVIDIA report or Azure's JSON"
        }
    }
}
