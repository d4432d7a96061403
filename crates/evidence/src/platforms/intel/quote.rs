//! ECDSA quotes, versions 3 to 5 (Intel's SGX and TDX DCAP Quoting Library API, "Quote Format").

use std::ops::Range;

use crate::Fault;
use crate::boot::Registers;
use crate::formats::digest::Hash;
use crate::formats::event_log::{Family, RTMR};
use crate::formats::reader::Reader;
use crate::needs::Tee;

/// The fields of an SGX report body.
pub(crate) mod sgx {
    use super::Range;

    pub const SIZE: usize = 384;
    pub const MISCSELECT: Range<usize> = 16..20;
    pub const ATTRIBUTES: Range<usize> = 48..64;
    pub const MRENCLAVE: Range<usize> = 64..96;
    pub const MRSIGNER: Range<usize> = 128..160;
    pub const CONFIG_ID: Range<usize> = 192..256;
    pub const ISV_PROD_ID: Range<usize> = 256..258;
    pub const ISV_SVN: Range<usize> = 258..260;
    pub const REPORT_DATA: Range<usize> = 320..384;
    pub const DEBUG: u8 = 0x02;
}

/// The fields of a TD report body.
pub(crate) mod td {
    use super::Range;

    pub const SIZE: usize = 584;
    pub const TEE_TCB_SVN: Range<usize> = 0..16;
    pub const MRSEAM: Range<usize> = 16..64;
    pub const MRSIGNERSEAM: Range<usize> = 64..112;
    pub const SEAM_ATTRIBUTES: Range<usize> = 112..120;
    pub const ATTRIBUTES: Range<usize> = 120..128;
    pub const XFAM: Range<usize> = 128..136;
    pub const MRTD: Range<usize> = 136..184;
    pub const MRCONFIGID: Range<usize> = 184..232;
    pub const MROWNER: Range<usize> = 232..280;
    pub const MROWNERCONFIG: Range<usize> = 280..328;
    pub const RTMRS: Range<usize> = 328..520;
    pub const REPORT_DATA: Range<usize> = 520..584;
    /// This and the next are only in the bodies of TDX 1.5.
    pub const TEE_TCB_SVN2: Range<usize> = 584..600;
    pub const MRSERVICETD: Range<usize> = 600..648;

    /// Any attribute of the "TD under debug" group, profiling included, lets the host look in.
    pub const UNDER_DEBUG: u64 = 0xff;
    pub const SERVTD_EXT: u64 = 1 << 17;
    pub const SEPT_VE_DISABLE: u64 = 1 << 28;
    pub const MIGRATABLE: u64 = 1 << 29;
}

pub(crate) const HEADER_SIZE: usize = 48;
/// In every header, at byte 12.
pub(crate) const QE_VENDOR: u128 = 0x939a7233_f79c4ca9_940a0db3_957f0607;
pub(crate) const KEY_P256: u16 = 2;
pub(crate) const TEE_TDX: u32 = 0x81;
pub(crate) const DATA_PCK_CHAIN: u16 = 5;
pub(crate) const DATA_QE_REPORT: u16 = 6;

pub(crate) struct Quote<'a> {
    pub version: u16,
    pub tee: Tee,
    /// From version 5.
    pub body_type: Option<u16>,
    /// At least `sgx::SIZE` or `td::SIZE` bytes, as `tee` says.
    pub body: &'a [u8],
    /// The header and the body.
    pub signed: &'a [u8],
    pub signature: &'a [u8; 64],
    pub attestation_key: &'a [u8; 64],
    pub qe_report: &'a [u8; sgx::SIZE],
    pub qe_signature: &'a [u8; 64],
    pub qe_auth_data: &'a [u8],
    /// In PEM. `None` if the quote names its platform in another way, such as an encrypted PPID.
    pub pck_chain: Option<&'a [u8]>,
    /// In bytes, without what follows it.
    pub size: usize,
}

impl<'a> Quote<'a> {
    /// Reads by the declared lengths, and ignores whatever follows.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Fault> {
        let malformed = || Fault::malformed("the Intel quote");
        let mut header = Reader(bytes);
        let fields = (header.le16(), header.le16(), header.le32());
        let (Some(version), Some(key), Some(tee)) = fields else { return Err(malformed()) };
        let tee = match (version, key, tee) {
            (3..=5, KEY_P256, 0) => Tee::Sgx,
            (4..=5, KEY_P256, TEE_TDX) => Tee::Tdx,
            _ => {
                return Err(Fault::Unsupported(format!(
                    "an Intel quote of version {version}, key type {key} and TEE type {tee:#x}"
                )));
            }
        };
        Self::parse_rest(bytes, version, tee).ok_or_else(malformed)
    }

    fn parse_rest(bytes: &'a [u8], version: u16, tee: Tee) -> Option<Self> {
        let mut reader = Reader(bytes.get(HEADER_SIZE..)?);
        let (body_type, body) = match (version, tee) {
            (5, _) => (Some(reader.le16()?), reader.le32_sized()?),
            (_, Tee::Sgx) => (None, reader.take(sgx::SIZE)?),
            (_, Tee::Tdx) => (None, reader.take(td::SIZE)?),
        };
        match (tee, body_type, body.len()) {
            (_, None, _)
            | (Tee::Sgx, Some(1), sgx::SIZE)
            | (Tee::Tdx, Some(2), td::SIZE)
            | (Tee::Tdx, Some(3), 648)
            | (Tee::Tdx, Some(4), 885) => {}
            _ => return None,
        }
        let signed = &bytes[..bytes.len() - reader.0.len()];

        let signature_data = reader.le32_sized()?;
        let size = bytes.len() - reader.0.len();
        let mut reader = Reader(signature_data);
        let signature = reader.array()?;
        let attestation_key = reader.array()?;
        if version > 3 {
            reader.le16().filter(|&kind| kind == DATA_QE_REPORT)?;
            reader = Reader(reader.le32_sized()?);
        }
        let qe_report = reader.array()?;
        let qe_signature = reader.array()?;
        let auth_size = reader.le16()?;
        let qe_auth_data = reader.take(auth_size.into())?;
        let pck_chain = match (reader.le16()?, reader.le32_sized()?) {
            (DATA_PCK_CHAIN, chain) => Some(chain),
            (1..=3, _) => None,
            _ => return None,
        };
        Some(Self {
            version,
            tee,
            body_type,
            body,
            signed,
            signature,
            attestation_key,
            qe_report,
            qe_signature,
            qe_auth_data,
            pck_chain,
            size,
        })
    }

    /// An enclave has none.
    pub fn registers(&self) -> Option<Registers> {
        let rtmrs = self.body.get(td::RTMRS).filter(|_| self.tee == Tee::Tdx)?;
        let values = RTMR.into_iter().zip(rtmrs.chunks(48).map(Vec::from)).collect();
        Some(Registers { family: Family::Rtmr, bank: Hash::Sha384, values })
    }

    pub fn report_data(&self) -> &'a [u8] {
        &self.body[if self.tee == Tee::Sgx { sgx::REPORT_DATA } else { td::REPORT_DATA }]
    }
}
