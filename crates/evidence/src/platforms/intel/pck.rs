//! What a PCK certificate says of its platform (Intel SGX PCK Certificate and CRL Profile).

use crate::formats::x509::Certificate;
use crate::formats::x509::asn1::{Node, Nodes, OID, Oid};
use crate::needs::PckCa;

pub(super) const SGX_EXTENSION: Oid = Oid::new_unwrap("1.2.840.113741.1.13.1");
pub(super) const PPID: u8 = 1;
pub(super) const TCB: u8 = 2;
pub(super) const PCE_ID: u8 = 3;
pub(super) const FMSPC: u8 = 4;
/// Under `TCB`, after the sixteen components.
pub(super) const PCE_SVN: u8 = 17;

pub(crate) struct Pck {
    pub ca: PckCa,
    pub ppid: Vec<u8>,
    pub components: [u8; 16],
    pub pce_svn: u64,
    pub pce_id: Vec<u8>,
    pub fmspc: [u8; 6],
}

impl Pck {
    pub fn of(certificate: &Certificate) -> Option<Self> {
        let fields = numbered(Nodes(certificate.extension(&SGX_EXTENSION)?).sequence()?, &[]);
        let field = |number: u8| fields[usize::from(number)];
        let tcb = numbered(field(TCB)?.children(), &[TCB]);
        let mut components = [0; 16];
        for (node, component) in tcb[1..].iter().zip(&mut components) {
            *component = (*node)?.number()?.try_into().ok()?;
        }
        let by_processor_ca = certificate.issuer_name.contains("Processor");
        Some(Self {
            ca: if by_processor_ca { PckCa::Processor } else { PckCa::Platform },
            ppid: field(PPID)?.value.to_vec(),
            components,
            pce_svn: tcb[usize::from(PCE_SVN)]?.number()?,
            pce_id: field(PCE_ID)?.value.to_vec(),
            fmspc: field(FMSPC)?.value.try_into().ok()?,
        })
    }
}

/// The values by the last arc of their OIDs, which start with the extension's and then `arcs`.
fn numbered<'a>(fields: Nodes<'a>, arcs: &[u8]) -> [Option<Node<'a>>; PCE_SVN as usize + 1] {
    let mut values = [None; _];
    for mut parts in fields.map(Node::children) {
        let oid =
            parts.tagged(OID).and_then(|oid| oid.value.strip_prefix(SGX_EXTENSION.as_bytes()));
        if let Some([last @ 0..=PCE_SVN]) = oid.and_then(|oid| oid.strip_prefix(arcs)) {
            values[usize::from(*last)] = parts.next();
        }
    }
    values
}
