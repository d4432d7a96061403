//! The attestation report (SEV-SNP Firmware ABI, `ATTESTATION_REPORT`), versions 2 to 5.

use std::ops::Range;

use crate::Fault;
use crate::formats::digest::Hash;
use crate::formats::reader::{is_zero, little_endian, padded};
use crate::formats::x509::Signature;
use crate::needs::{Product, Tcb};

/// Where the fields lie.
pub(crate) mod at {
    use super::Range;

    pub const VERSION: Range<usize> = 0x00..0x04;
    pub const GUEST_SVN: Range<usize> = 0x04..0x08;
    pub const POLICY: Range<usize> = 0x08..0x10;
    pub const FAMILY_ID: Range<usize> = 0x10..0x20;
    pub const IMAGE_ID: Range<usize> = 0x20..0x30;
    pub const VMPL: Range<usize> = 0x30..0x34;
    pub const ALGORITHM: Range<usize> = 0x34..0x38;
    pub const CURRENT_TCB: Range<usize> = 0x38..0x40;
    pub const PLATFORM_INFO: Range<usize> = 0x40..0x48;
    pub const KEY_INFO: Range<usize> = 0x48..0x4c;
    pub const REPORT_DATA: Range<usize> = 0x50..0x90;
    pub const MEASUREMENT: Range<usize> = 0x90..0xc0;
    pub const HOST_DATA: Range<usize> = 0xc0..0xe0;
    pub const ID_KEY_DIGEST: Range<usize> = 0xe0..0x110;
    pub const AUTHOR_KEY_DIGEST: Range<usize> = 0x110..0x140;
    pub const REPORT_ID: Range<usize> = 0x140..0x160;
    pub const REPORT_ID_MA: Range<usize> = 0x160..0x180;
    pub const REPORTED_TCB: Range<usize> = 0x180..0x188;
    pub const CPUID: Range<usize> = 0x188..0x18b;
    pub const CHIP_ID: Range<usize> = 0x1a0..0x1e0;
    pub const COMMITTED_TCB: Range<usize> = 0x1e0..0x1e8;
    pub const LAUNCH_TCB: Range<usize> = 0x1f0..0x1f8;
    pub const SIGNED: Range<usize> = 0..0x2a0;
    pub const R: Range<usize> = 0x2a0..0x2e8;
    pub const S: Range<usize> = 0x2e8..0x330;
}

pub(crate) const POLICY_MIGRATE: u64 = 1 << 18;
pub(crate) const POLICY_DEBUG: u64 = 1 << 19;

#[derive(Clone, Copy)]
pub(crate) struct Report<'a>(&'a [u8; Report::SIZE]);

impl<'a> Report<'a> {
    pub const SIZE: usize = 0x4a0;

    /// Reads the report at the start of `bytes`, and gives what follows it too.
    pub fn parse(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Fault> {
        let (report, rest) = bytes.split_first_chunk().ok_or_else(|| {
            let found = bytes.len();
            let size = Self::SIZE;
            Fault::Malformed(format!("the SEV-SNP report is truncated: {found} of {size} bytes"))
        })?;
        let report = Self(report);
        match report.number(at::VERSION) {
            2..=5 => Ok((report, rest)),
            version => Err(Fault::Unsupported(format!("SEV-SNP report version {version}"))),
        }
    }

    pub fn bytes(self, field: Range<usize>) -> &'a [u8] {
        &self.0[field]
    }

    pub fn number(self, field: Range<usize>) -> u64 {
        little_endian(self.bytes(field))
    }

    pub fn tcb(self, field: Range<usize>, product: Product) -> Tcb {
        match (product, padded(self.bytes(field))) {
            (Product::Turin, [fmc, bootloader, tee, snp, _, _, _, microcode]) => {
                Tcb { fmc, bootloader, tee, snp, microcode }
            }
            (_, [bootloader, tee, _, _, _, _, snp, microcode]) => {
                Tcb { fmc: 0, bootloader, tee, snp, microcode }
            }
        }
    }

    /// The product that the CPUID fields name. Version 2 has none, and a new model may be unknown.
    pub fn product(self) -> Option<Product> {
        match self.bytes(at::CPUID) {
            [0x19, 0x00..=0x0f, _] => Some(Product::Milan),
            [0x19, 0x10..=0x1f | 0xa0..=0xaf, _] => Some(Product::Genoa),
            [0x1a, 0x00..=0x1f, _] => Some(Product::Turin),
            _ => None,
        }
    }

    /// The processor that the CPUID fields name, if it is none whose root and TCB layout are known.
    pub fn unknown_processor(self) -> Option<String> {
        match *self.bytes(at::CPUID) {
            _ if self.product().is_some() => None,
            [0x1a, 0x50..=0x5f | 0x90..=0xaf | 0xc0..=0xcf, _] => Some("AMD's Venice".into()),
            [family @ 1..=0xff, model, _] => {
                Some(format!("an AMD processor of family {family:#x} and model {model:#x}"))
            }
            _ => None,
        }
    }

    pub fn is_from_vmpl0(self) -> bool {
        self.number(at::VMPL) == 0
    }

    /// Whether a VLEK signed it, and not a VCEK.
    pub fn is_by_vlek(self) -> Result<bool, Fault> {
        let key_info = self.number(at::KEY_INFO);
        match (key_info >> 2 & 7, key_info & 2) {
            (0, 0) => Ok(false),
            (1, _) => Ok(true),
            _ => Err(Fault::Invalid("the report is signed by neither a VCEK nor a VLEK".into())),
        }
    }

    /// `None` unless it is ECDSA P-384 with SHA-384, padded with zeros.
    pub fn signature(self) -> Option<Signature> {
        let big_endian = |field| self.bytes(field).iter().rev().copied().collect::<Vec<_>>();
        (self.number(at::ALGORITHM) == 1 && is_zero(&self.0[at::S.end..]))
            .then(|| Signature::ecdsa(Hash::Sha384, &big_endian(at::R), &big_endian(at::S)))
    }
}
