//! One device: its report's signature, its chain and its firmware ID.

use serde_json::{Value, json};

use super::{MAX_DEVICES, ROOTS, Report};
use crate::Fault;
use crate::checks::{Check, MAX_CANDIDATES, Root, Trust};
use crate::endorsements::Endorsements;
use crate::formats::x509::asn1::{Nodes, OCTET_STRING, Oid};
use crate::formats::x509::{Certificate, Curve, oid};

/// DICE's `TcbInfo`, under Hopper's identifier and under Blackwell's.
pub(super) const TCB_INFO: [Oid; 2] =
    [Oid::new_unwrap("2.23.133.5.4.1"), Oid::new_unwrap("2.23.133.5.4.1.1")];
const CONSTRUCTED: u8 = 0x20;
/// How deep in that extension the firmware ID may be.
const FWID_DEPTH: usize = 4;

pub(super) struct Device {
    pub root: Root,
    /// Stands for its boot ROM's key. The key above the leaf outlasts firmware updates.
    pub identity: [u8; 32],
    pub nonce: [u8; 32],
    pub is_gpu: bool,
    pub driver: String,
    pub vbios: String,
    pub measurements: [u8; 32],
    pub shown: Value,
}

impl Device {
    /// `bytes` is a report, and then any certificates of its own. Without, `shared` has them.
    pub fn verify(
        check: &mut Check<'_>,
        bytes: &[u8],
        shared: &[Certificate],
    ) -> Result<Self, Fault> {
        let (report, rest) = Report::parse(bytes)?;
        let own = Endorsements::parse(rest)?;
        let (pool, tries) = match &own.certificates[..] {
            [] => (shared, MAX_DEVICES),
            own => (own, MAX_CANDIDATES),
        };
        let remedy = "NVML gives the device's chain with nvmlDeviceGetConfComputeGpuCertificate";
        let mut leaves = pool.iter().filter(|it| is_firmwares(it)).take(tries).peekable();
        leaves.peek().ok_or_else(|| Fault::missing("the NVIDIA device's certificate", remedy))?;
        let leaf = leaves.find(|leaf| leaf.key.verifies(report.signed, &report.signature));
        let leaf = leaf.ok_or_else(|| Fault::Signature("the NVIDIA report".into()))?;
        let chain =
            Trust { vendor_roots: &ROOTS, pool, max_length: 5, remedy }.chain(check, leaf)?;
        let [_, boot_rom, _, ..] = chain.certificates[..] else {
            return Err(Fault::Invalid(format!("{leaf} is not issued by a device's boot ROM")));
        };
        if report.fwid().is_some_and(|fwid| Some(fwid) != certified_fwid(leaf)) {
            return Err(Fault::Binding(format!("the report's FWID is not that of {leaf}")));
        }
        check.rely_until(chain.period.until);

        let mut shown = json!({
            "kind": if report.is_gpu() { "gpu" } else { "switch" },
            "nonce": const_hex::encode(report.nonce),
            "chain": Vec::from_iter(chain.certificates.iter().map(|it| &it.name)),
            "leaf_serial": const_hex::encode(&leaf.serial),
            "driver_version": report.driver(),
            "fwid": report.fwid().map(const_hex::encode),
            "measurement_blocks": report.blocks,
            "measurements_digest": const_hex::encode(report.measurements_digest()),
        });
        shown[if report.is_gpu() { "vbios_version" } else { "bios_version" }] =
            report.vbios().into();
        Ok(Self {
            root: chain.root,
            identity: *boot_rom.key.fingerprint().as_bytes(),
            nonce: *report.nonce,
            is_gpu: report.is_gpu(),
            driver: report.driver().unwrap_or_default(),
            vbios: report.vbios().unwrap_or_default(),
            measurements: report.measurements_digest(),
            shown,
        })
    }
}

/// As against a RIM's signer, whose certificate often lies in the same folder.
fn is_firmwares(certificate: &Certificate) -> bool {
    let has_mark = certificate.name.ends_with(" LF") || certified_fwid(certificate).is_some();
    has_mark && !certificate.is_ca() && certificate.key.curve == Some(Curve::P384)
}

fn certified_fwid(leaf: &Certificate) -> Option<&[u8]> {
    TCB_INFO.iter().find_map(|id| first_fwid(Nodes(leaf.extension(id)?), FWID_DEPTH))
}

/// The first digest that follows SHA-384's identifier. Each generation nests it differently.
fn first_fwid(mut nodes: Nodes<'_>, depth: usize) -> Option<&[u8]> {
    while let Some(node) = nodes.next() {
        let found = if node.is(&oid::SHA384) {
            nodes.tagged(OCTET_STRING).map(|digest| digest.value)
        } else if node.raw[0] & CONSTRUCTED != 0 {
            first_fwid(node.children(), depth.checked_sub(1)?)
        } else {
            None
        };
        if found.is_some() {
            return found;
        }
    }
    None
}
