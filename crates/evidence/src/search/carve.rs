//! Recognises evidence and endorsements by their own first bytes, and finds where they end.

use super::item::Kind;
use super::trees::cbor_size;
use crate::Evidence;
use crate::formats::cose::Sign1;
use crate::formats::event_log::tcg;
use crate::formats::reader::{Reader, is_zero, little_endian};
use crate::formats::tpm2;
use crate::formats::x509::asn1::Nodes;
use crate::formats::x509::{Certificate, Crl, PublicKey};
use crate::platforms::azure::Hcl;
use crate::platforms::snp::{self, at};
use crate::platforms::{cca, intel, nvidia, tpm};

/// The start of a `COSE_Sign1` whose header names ES384 alone, as Nitro's does.
const ES384_SIGN1: &[u8] = &[0x84, 0x44, 0xa1, 0x01, 0x38, 0x22];
/// Set in every SEV-SNP guest policy.
const POLICY_RESERVED_ONE: u64 = 1 << 17;

pub(super) fn starts_cbor_evidence(bytes: &[u8]) -> bool {
    bytes.starts_with(ES384_SIGN1) || (cca::CCA.recognises)(bytes)
}

/// What starts here, going by a few bytes. It is quick, as it is asked at every offset.
pub(super) fn guess(bytes: &[u8]) -> Option<Kind> {
    Some(match bytes {
        [0xff, b'T', b'C', b'G', 0x80, 0x18, ..] => Kind::TpmQuote,
        [b'H', ..] if bytes.starts_with(Hcl::MAGIC) => Kind::HclReport,
        [0x11, ..] if bytes.starts_with(&nvidia::REQUEST) => Kind::NvidiaReport,
        [0x84, ..] if bytes.starts_with(ES384_SIGN1) => Kind::NitroDocument,
        [0xd9 | 0xa2, ..] if (cca::CCA.recognises)(bytes) => Kind::CcaToken,
        [0 | 1, 0, 0, 0, 3, 0, 0, 0, ..] if tcg::has_header(bytes) => Kind::EventLog,
        [3..=9, 0, 2 | 3, 0, ..] if bytes.get(12..28)? == intel::QE_VENDOR.to_be_bytes() => {
            Kind::IntelQuote
        }
        [2..=9, 0, 0, 0, ..] if is_snp_report(bytes) => Kind::SnpReport,
        [0, 0x14 | 0x16, 0, 4 | 0x0b..=0x0d, 1 | 2, 0 | 0x80, ..]
        | [0, 0x18, 0, 4 | 0x0b..=0x0d, 0, 0x20 | 0x30, ..] => Kind::TpmSignature,
        [0x30, 0x82, _, _, 0x30, ..]
        | [0x30, 0x81, _, 0x30, ..]
        | [0x30, 0x59 | 0x76, 0x30, ..] => Kind::Der,
        _ => return None,
    })
}

/// An RSA signature has no mark of its own, so this goes by a length of 256 before it, as bincode,
/// MessagePack and SCALE write that.
pub(super) fn bare_signature(bytes: &[u8]) -> Option<&[u8]> {
    match bytes {
        [0, 1, 0, 0, 0, 0, 0, 0, rest @ ..] | [0xc5, 1, 0, rest @ ..] | [1, 4, rest @ ..] => {
            rest.get(..256)
        }
        _ => None,
    }
}

/// A report has no magic number, so this goes by the fields that have one possible value.
fn is_snp_report(bytes: &[u8]) -> bool {
    bytes.len() >= snp::Report::SIZE
        && little_endian(&bytes[at::ALGORITHM]) == 1
        && little_endian(&bytes[at::POLICY]) & POLICY_RESERVED_ONE != 0
        && little_endian(&bytes[at::VMPL]) < 4
        && !is_zero(&bytes[at::R])
        && is_zero(&bytes[at::S.end..snp::Report::SIZE])
}

/// The size of what [`guess`] took for `kind`, or `None` if it is no such thing.
pub(super) fn size(kind: Kind, bytes: &[u8]) -> Option<usize> {
    let bytes =
        if kind == Kind::EventLog { bytes } else { &bytes[..bytes.len().min(Evidence::MAX_BYTES)] };
    let before = |rest: &[u8]| bytes.len() - rest.len();
    // Where the first bytes leave no doubt, a damaged piece is kept for its verifier to explain.
    let or_damaged = |size: Option<usize>| size.or(Some(bytes.len()));
    match kind {
        Kind::SnpReport => Some(snp::Report::SIZE),
        Kind::IntelQuote => or_damaged(intel::Quote::parse(bytes).ok().map(|quote| quote.size)),
        Kind::TpmQuote => or_damaged(tpm::Quote::parse(bytes).ok().map(|(_, rest)| before(rest))),
        Kind::NvidiaReport => {
            or_damaged(nvidia::Report::parse(bytes).ok().map(|(_, rest)| before(rest)))
        }
        Kind::HclReport => Hcl::parse(bytes).ok().map(|hcl| hcl.size),
        Kind::NitroDocument => {
            Sign1::parse(bytes, "").ok()?.claims.get("module_id")?;
            cbor_size(bytes)
        }
        Kind::CcaToken => cbor_size(bytes).filter(|&size| size > 256),
        Kind::EventLog => tcg::parse_start(bytes).ok().map(|(_, size)| size),
        Kind::TpmSignature => {
            let mut reader = Reader(bytes.get(4..)?);
            let mut ends = (0..2).map_while(|_| reader.be16_sized().map(|_| before(reader.0)));
            ends.find(|&end| tpm2::signature(&bytes[..end]).is_some())
        }
        Kind::Der => {
            let der = Nodes(bytes).next()?.raw;
            let is_known = Certificate::parse(der).is_some()
                || Crl::parse(der).is_some()
                || PublicKey::from_spki(der).is_some();
            is_known.then_some(der.len())
        }
        Kind::Document | Kind::Blob => None,
    }
}

/// The most bytes that [`size`] looks at before it gives `None`.
pub(super) fn cost_of_miss(kind: Kind, bytes: &[u8]) -> usize {
    /// However soon a parser gives up, it has allocated something.
    const LEAST: usize = 64;
    LEAST
        + match kind {
            Kind::TpmSignature => 512,
            Kind::Der => Nodes(bytes).next().map_or(0, |node| node.raw.len()),
            Kind::EventLog => bytes.len(),
            _ => bytes.len().min(Evidence::MAX_BYTES),
        }
}
