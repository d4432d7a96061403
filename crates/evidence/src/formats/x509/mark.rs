//! The mark in every name that an emulated vendor certifies.

use super::Certificate;
use super::asn1::{Oid, SET, UTF8_STRING, element, object, sequence};
use super::name::{COMMON_NAME, ORGANISATION};

/// The organisation in every emulated name. A root's fingerprint covers it, so it cannot be shed.
const MARK: &str = "Careful Whisper emulation, no hardware";

/// Whether an emulator issued this certificate.
pub(crate) fn is_marked(certificate: &Certificate) -> bool {
    certificate.subject.starts_with(&attribute(&ORGANISATION, MARK))
}

fn attribute(oid: &Oid, value: &str) -> Vec<u8> {
    element(SET, &sequence(&[object(oid), element(UTF8_STRING, value.as_bytes())]))
}

/// The DER of a marked name.
pub(crate) fn name(common_name: &str) -> Vec<u8> {
    sequence(&[attribute(&ORGANISATION, MARK), attribute(&COMMON_NAME, common_name)])
}
