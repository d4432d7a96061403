//! Make-believe GPUs, under the root of the emulated machine that they are in.

use super::device::TCB_INFO;
use super::report::{REQUEST, RESPONSE, field};
use crate::AttestError;
use crate::factory::{Authority, Guest, Key, Secrets, Subject};
use crate::formats::digest::Hash;
use crate::formats::x509::asn1::{OCTET_STRING, element, object, sequence};
use crate::formats::x509::{Curve, oid};

const DRIVER: &[u8] = b"580.0.0\0";
/// Reads as 96.00.00.00.01.
const VBIOS: [u8; 8] = [0, 0, 0, 0x96, 1, 0, 0, 0];

pub(crate) struct Gpu {
    key: Key,
    fwid: Vec<u8>,
    /// In DER, end to end.
    chain: Vec<u8>,
}

impl Gpu {
    /// The one in `slot` of the guest's machine.
    pub fn new(
        root: &Authority,
        secrets: &Secrets,
        guest: &Guest,
        slot: u8,
    ) -> Result<Self, AttestError> {
        let machine = guest.machine_id::<32>("gpu");
        let key = |role: &[u8]| secrets.key(Curve::P384, &[role, &machine, &[slot]]);
        let boot_rom = root.delegate("GSP BROM", key(b"gpu boot rom")?)?;
        let key = key(b"gpu firmware")?;
        let fwid = Hash::Sha384.of(&VBIOS);
        let mut subject = Subject::leaf("GSP FMC LF", &key);
        let digest = sequence(&[object(&oid::SHA384), element(OCTET_STRING, &fwid)]);
        subject.extend(&TCB_INFO[0], &sequence(&[digest]));
        let chain =
            [&boot_rom.issue(&subject)?[..], &boot_rom.certificate, &root.certificate].concat();
        Ok(Self { key, fwid, chain })
    }

    /// A report, and then the chain.
    pub fn report(&self, nonce: &[u8; 32]) -> Result<Vec<u8>, AttestError> {
        let sized = |bytes: &[u8]| [&(bytes.len() as u16).to_le_bytes(), bytes].concat();
        let fields = [(field::DRIVER, DRIVER), (field::VBIOS, &VBIOS), (field::FWID, &self.fwid)];
        let fields =
            fields.map(|(kind, value)| [kind.to_le_bytes().to_vec(), sized(value)].concat());
        // One block in DMTF's form: its index, the form, and a digest with its type.
        let block = [vec![1, 1], sized(&[vec![1], sized(&self.fwid)].concat())].concat();
        let request = [&REQUEST[..], nonce, &[0]].concat();
        let counts = [0, 0, 1, block.len() as u8, 0, 0];
        let response =
            [&RESPONSE[..], &counts, &block, &[0; 32], &sized(&fields.concat())].concat();
        let signed = [request, response].concat();
        Ok([&signed[..], &self.key.sign(&signed)?, &self.chain].concat())
    }
}
