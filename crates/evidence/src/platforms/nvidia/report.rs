//! An SPDM 1.1 `GET_MEASUREMENTS` request with its signed response, as NVIDIA's devices give them.

use careful_whisper_core::text::printable;

use crate::Fault;
use crate::formats::digest::{Hash, sha256};
use crate::formats::reader::{Reader, little_endian};
use crate::formats::x509::Signature;

/// Version 1.1, `GET_MEASUREMENTS`, signed, all blocks.
pub(crate) const REQUEST: [u8; 4] = [0x11, 0xe0, 0x01, 0xff];
/// Version 1.1, `MEASUREMENTS`.
pub(super) const RESPONSE: [u8; 2] = [0x11, 0x60];

/// The types of the opaque fields.
pub(super) mod field {
    pub const DRIVER: u16 = 3;
    pub const VBIOS: u16 = 6;
    pub const FWID: u16 = 20;
}

pub(crate) struct Report<'a> {
    pub nonce: &'a [u8; 32],
    pub blocks: u8,
    measurements: &'a [u8],
    fields: Vec<(u16, &'a [u8])>,
    pub signed: &'a [u8],
    pub signature: Signature,
}

impl<'a> Report<'a> {
    /// Reads the report at the start of `bytes`, and gives what follows it too.
    pub fn parse(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Fault> {
        Self::read(bytes).ok_or_else(|| Fault::malformed("the NVIDIA report"))
    }

    fn read(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let mut reader = Reader(bytes.strip_prefix(&REQUEST)?);
        let nonce = reader.array()?;
        let _slot = reader.take(1)?;
        reader.take(4).filter(|header| header.starts_with(&RESPONSE))?;
        let &[blocks] = reader.array()?;
        let length = little_endian(reader.take(3)?);
        let measurements = reader.take(length as usize)?;
        let _device_nonce = reader.take(32)?;
        let length = reader.le16()?;
        let mut opaque = Reader(reader.take(length.into())?);
        let signed = &bytes[..bytes.len() - reader.0.len()];
        let signature = Signature::ecdsa_fixed(Hash::Sha384, reader.take(96)?);
        let mut fields = Vec::new();
        while !opaque.0.is_empty() {
            let kind = opaque.le16()?;
            let length = opaque.le16()?;
            fields.push((kind, opaque.take(length.into())?));
        }
        Some((Self { nonce, blocks, measurements, fields, signed, signature }, reader.0))
    }

    fn field(&self, kind: u16) -> Option<&'a [u8]> {
        self.fields.iter().find(|(found, _)| *found == kind).map(|&(_, value)| value)
    }

    /// A switch's report names no driver.
    pub fn is_gpu(&self) -> bool {
        self.field(field::DRIVER).is_some()
    }

    pub fn driver(&self) -> Option<String> {
        self.field(field::DRIVER).map(text)
    }

    /// As `nvidia-smi` prints it. A GPU gives it as bytes, and a switch as text.
    pub fn vbios(&self) -> Option<String> {
        match *self.field(field::VBIOS)? {
            [a, b, c, d, e, ..] if self.is_gpu() => {
                Some([d, c, b, a, e].map(|byte| format!("{byte:02X}")).join("."))
            }
            ref version => Some(text(version)),
        }
    }

    /// Older firmware leaves it out.
    pub fn fwid(&self) -> Option<&'a [u8]> {
        self.field(field::FWID)
    }

    pub fn measurements_digest(&self) -> [u8; 32] {
        sha256(self.measurements)
    }
}

fn text(bytes: &[u8]) -> String {
    printable(String::from_utf8_lossy(bytes).trim_end_matches('\0'))
}
