//! Walking and writing DER.

use careful_whisper_core::Timestamp;
use der::asn1::{AnyRef, GeneralizedTime, UtcTime};
pub(crate) use der::oid::ObjectIdentifier as Oid;
use der::{Decode, Reader, SliceReader};

pub(crate) const BOOLEAN: u8 = 0x01;
pub(crate) const INTEGER: u8 = 0x02;
pub(crate) const BIT_STRING: u8 = 0x03;
pub(crate) const OCTET_STRING: u8 = 0x04;
pub(crate) const NULL: u8 = 0x05;
pub(crate) const OID: u8 = 0x06;
pub(crate) const UTF8_STRING: u8 = 0x0c;
pub(crate) const IA5_STRING: u8 = 0x16;
pub(crate) const UTC_TIME: u8 = 0x17;
pub(crate) const GENERALIZED_TIME: u8 = 0x18;
pub(crate) const SEQUENCE: u8 = 0x30;
pub(crate) const SET: u8 = 0x31;

/// The tag of an explicit `[number]`.
pub(crate) const fn explicit(number: u8) -> u8 {
    0xa0 | number
}

/// One element.
#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    /// With its tag and length.
    pub raw: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> Node<'a> {
    pub fn children(self) -> Nodes<'a> {
        Nodes(self.value)
    }

    pub fn number(self) -> Option<u64> {
        u64::from_der(self.raw).ok()
    }

    pub fn is(self, oid: &Oid) -> bool {
        self.value == oid.as_bytes()
    }

    /// The content of a bit string of whole bytes.
    pub fn bits(self) -> Option<&'a [u8]> {
        self.value.strip_prefix(&[0])
    }
}

/// Elements laid end to end. Iteration stops at the first that is malformed.
#[derive(Clone, Copy)]
pub(crate) struct Nodes<'a>(pub &'a [u8]);

impl<'a> Nodes<'a> {
    /// The next element if it has this tag. Otherwise nothing is consumed.
    pub fn tagged(&mut self, tag: u8) -> Option<Node<'a>> {
        if self.0.first() == Some(&tag) { self.next() } else { None }
    }

    pub fn sequence(&mut self) -> Option<Self> {
        self.tagged(SEQUENCE).map(Node::children)
    }

    pub fn time(&mut self) -> Option<Timestamp> {
        let since_epoch = match self.tagged(UTC_TIME) {
            Some(node) => UtcTime::from_der(node.raw).ok()?.to_unix_duration(),
            None => GeneralizedTime::from_der(self.tagged(GENERALIZED_TIME)?.raw)
                .ok()?
                .to_unix_duration(),
        };
        Some(Timestamp::from_secs(since_epoch.as_secs()))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'a> Iterator for Nodes<'a> {
    type Item = Node<'a>;

    fn next(&mut self) -> Option<Node<'a>> {
        let mut reader = SliceReader::new(self.0).ok()?;
        let value = AnyRef::decode(&mut reader).ok()?.value();
        let raw = self.0.split_off(..usize::try_from(reader.position()).ok()?)?;
        Some(Node { raw, value })
    }
}

/// Writes one element.
pub(crate) fn element(tag: u8, value: &[u8]) -> Vec<u8> {
    let length = value.len().to_be_bytes();
    let length = without_leading_zeros(&length);
    match value.len() {
        short @ 0..0x80 => [&[tag, short as u8], value].concat(),
        _ => [&[tag, 0x80 | length.len() as u8], length, value].concat(),
    }
}

pub(crate) fn sequence(elements: &[Vec<u8>]) -> Vec<u8> {
    element(SEQUENCE, &elements.concat())
}

pub(crate) fn object(oid: &Oid) -> Vec<u8> {
    element(OID, oid.as_bytes())
}

pub(crate) fn bit_string(bytes: &[u8]) -> Vec<u8> {
    element(BIT_STRING, &[&[0], bytes].concat())
}

/// Writes an unsigned big-endian number.
pub(crate) fn integer(big_endian: &[u8]) -> Vec<u8> {
    match without_leading_zeros(big_endian) {
        digits @ [1..0x80, ..] => element(INTEGER, digits),
        digits => element(INTEGER, &[&[0], digits].concat()),
    }
}

fn without_leading_zeros(bytes: &[u8]) -> &[u8] {
    &bytes[bytes.iter().take_while(|&&byte| byte == 0).count()..]
}
