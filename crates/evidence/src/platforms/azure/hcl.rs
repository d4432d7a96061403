//! The paravisor's report: a hardware report, and the runtime claims whose hash is its user data.

use serde_json::Value;

use crate::Fault;
use crate::formats::digest::Hash;
use crate::formats::reader::Reader;
use crate::formats::x509::PublicKey;
use crate::platforms::snp::Report;

const HEADER_SIZE: usize = 32;
const SNP: u32 = 2;
const TDX: u32 = 4;
const AK_NAME: &str = "HCLAkPub";

/// The TEE that the paravisor runs in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Silicon {
    SevSnp,
    Tdx,
}

pub(crate) struct Hcl<'a> {
    pub silicon: Silicon,
    /// An SEV-SNP report, or a TD report and padding. The latter proves nothing off its machine.
    pub hardware_report: &'a [u8],
    pub runtime: Value,
    pub runtime_digest: Vec<u8>,
    /// In bytes, without what follows it.
    pub size: usize,
}

impl<'a> Hcl<'a> {
    pub const MAGIC: &'static [u8] = b"HCLA";

    pub fn parse(bytes: &'a [u8]) -> Result<Self, Fault> {
        let malformed = || Fault::malformed("Azure's HCL report");
        let mut reader = Reader(bytes);
        let mut read = || {
            reader.take(HEADER_SIZE).filter(|header| header.starts_with(Self::MAGIC))?;
            let report = reader.take(Report::SIZE)?;
            let _size_and_version = reader.take(8)?;
            Some((report, reader.le32()?, reader.le32()?, reader.le32_sized()?))
        };
        let (hardware_report, kind, hash, claims) = read().ok_or_else(malformed)?;
        let hash = match (kind, hash) {
            (SNP | TDX, 1) => Hash::Sha256,
            (SNP | TDX, 2) => Hash::Sha384,
            (SNP | TDX, 3) => Hash::Sha512,
            _ => {
                return Err(Fault::Unsupported(format!(
                    "an HCL report of type {kind} with hash type {hash}"
                )));
            }
        };
        let runtime = serde_json::from_slice(claims).map_err(|_| malformed())?;
        let silicon = if kind == TDX { Silicon::Tdx } else { Silicon::SevSnp };
        let size = bytes.len() - reader.0.len();
        Ok(Self { silicon, hardware_report, runtime, runtime_digest: hash.of(claims), size })
    }

    /// Writes one whose claims are hashed with SHA-256.
    pub fn write(silicon: Silicon, hardware_report: &[u8], claims: &[u8]) -> Vec<u8> {
        let words =
            |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
        let size = claims.len() as u32;
        let kind = if silicon == Silicon::Tdx { TDX } else { SNP };
        let data = [words(&[size + 20, 1, kind, 1, size]), claims.into()].concat();
        let total = (HEADER_SIZE + Report::SIZE + data.len()) as u32;
        let mut report =
            [Self::MAGIC, &words(&[2, total, 2, 0, 0, 0, 0]), hardware_report].concat();
        report.resize(HEADER_SIZE + Report::SIZE, 0);
        [report, data].concat()
    }

    /// The runtime claims that name `ak`, an RSA key's modulus in base64url.
    pub fn claims(ak: &str, user_data: &[u8; 64]) -> Vec<u8> {
        let claims = serde_json::json!({
            "keys": [{ "kid": AK_NAME, "key_ops": ["sign"], "kty": "RSA", "e": "AQAB", "n": ak }],
            "vm-configuration": { "console-enabled": false, "secure-boot": true, "tpm-enabled": true },
            "user-data": const_hex::encode_upper(user_data),
        });
        claims.to_string().into()
    }

    pub fn attestation_key(&self) -> Option<PublicKey> {
        let keys = self.runtime.get("keys")?.as_array()?;
        PublicKey::from_jwk(keys.iter().find(|key| key["kid"] == AK_NAME)?)
    }

    pub fn user_data(&self) -> Option<Vec<u8>> {
        const_hex::decode(self.runtime.get("user-data")?.as_str()?).ok()
    }
}
