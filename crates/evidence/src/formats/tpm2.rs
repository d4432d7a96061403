//! Structures of TPM 2.0 Part 2 that both the verifier and the device use. All are big-endian.

use super::digest::Hash;
use super::reader::Reader;
use super::x509::{Curve, PublicKey, Scheme, Signature};
use crate::Fault;

/// `TPM_ALG_ID`.
pub(crate) mod alg {
    pub const RSA: u16 = 0x01;
    pub const HMAC: u16 = 0x05;
    pub const KEYED_HASH: u16 = 0x08;
    pub const SHA256: u16 = 0x0b;
    pub const NULL: u16 = 0x10;
    pub const RSASSA: u16 = 0x14;
    pub const RSAPSS: u16 = 0x16;
    pub const ECDSA: u16 = 0x18;
    pub const ECC: u16 = 0x23;
}

/// `TPMA_OBJECT`.
pub(crate) mod object {
    pub const FIXED_TPM: u32 = 1 << 1;
    pub const FIXED_PARENT: u32 = 1 << 4;
    pub const MADE_IN_TPM: u32 = 1 << 5;
    pub const USER_WITH_AUTH: u32 = 1 << 6;
    pub const ADMIN_WITH_POLICY: u32 = 1 << 7;
    pub const NO_LOCKOUT: u32 = 1 << 10;
    pub const RESTRICTED: u32 = 1 << 16;
    pub const SIGN: u32 = 1 << 18;
}

pub(crate) const NIST_P256: u16 = 3;
const HASHES: [(u16, Hash); 4] =
    [(0x04, Hash::Sha1), (alg::SHA256, Hash::Sha256), (0x0c, Hash::Sha384), (0x0d, Hash::Sha512)];

pub(crate) fn hash_of(id: u16) -> Option<Hash> {
    HASHES.into_iter().find_map(|(known, hash)| (known == id).then_some(hash))
}

pub(crate) fn id_of(hash: Hash) -> u16 {
    HASHES[hash as usize].0
}

/// Builds a structure field by field.
#[derive(Default)]
pub(crate) struct Writer(pub Vec<u8>);

impl Writer {
    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    pub fn u16(self, value: u16) -> Self {
        self.raw(&value.to_be_bytes())
    }

    pub fn u32(self, value: u32) -> Self {
        self.raw(&value.to_be_bytes())
    }

    /// A `TPM2B`.
    pub fn sized(self, bytes: &[u8]) -> Self {
        self.u16(bytes.len() as u16).raw(bytes)
    }
}

/// Reads exactly one `TPMT_SIGNATURE`.
pub(crate) fn signature(bytes: &[u8]) -> Option<Signature> {
    let mut reader = Reader(bytes);
    let scheme = reader.be16()?;
    let hash = hash_of(reader.be16()?)?;
    let first = reader.be16_sized()?;
    let signature = match scheme {
        alg::RSASSA => Signature { scheme: Scheme::Pkcs1, hash, bytes: first.into() },
        alg::RSAPSS => Signature { scheme: Scheme::Pss, hash, bytes: first.into() },
        alg::ECDSA => Signature::ecdsa(hash, first, reader.be16_sized()?),
        _ => return None,
    };
    reader.0.is_empty().then_some(signature)
}

/// Reads exactly one `TPMT_PUBLIC` or `TPM2B_PUBLIC`, and says whether it is fit to be an AK.
pub(crate) fn public_area(bytes: &[u8]) -> Option<(PublicKey, bool)> {
    let inner = Reader(bytes).be16_sized().filter(|inner| inner.len() + 2 == bytes.len());
    let mut reader = Reader(inner.unwrap_or(bytes));
    let kind = reader.be16()?;
    let _name_hash = hash_of(reader.be16()?)?;
    let attributes = reader.be32()?;
    let _policy = reader.be16_sized()?;
    let skip_choice = |reader: &mut Reader<'_>, details| {
        let chosen = reader.be16()? != alg::NULL;
        reader.take(if chosen { details } else { 0 }).map(drop)
    };
    // The symmetric algorithm, then the signing scheme.
    skip_choice(&mut reader, 4)?;
    skip_choice(&mut reader, 2)?;
    let key = match kind {
        alg::RSA => {
            let _bits = reader.be16()?;
            let exponent = reader.be32()?;
            let exponent = if exponent == 0 { 65537 } else { exponent };
            PublicKey::from_rsa(reader.be16_sized()?, &exponent.to_be_bytes())
        }
        alg::ECC => {
            let curve = *Curve::ALL.get(usize::from(reader.be16()?.checked_sub(NIST_P256)?))?;
            skip_choice(&mut reader, 2)?;
            PublicKey::from_coordinates(curve, reader.be16_sized()?, reader.be16_sized()?)?
        }
        _ => return None,
    };
    let needed = object::RESTRICTED | object::SIGN | object::FIXED_TPM;
    reader.0.is_empty().then_some((key, attributes & needed == needed))
}

pub(crate) fn unrestricted() -> Fault {
    Fault::Invalid("the key is not a restricted signing key fixed to its TPM, so it could sign a made-up quote".into())
}
