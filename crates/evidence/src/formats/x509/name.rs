//! Distinguished names. Each function takes the content of a name's DER.

use careful_whisper_core::text::printable;

use super::asn1::{Node, Nodes, OID, Oid};

pub(crate) const COMMON_NAME: Oid = Oid::new_unwrap("2.5.4.3");
pub(super) const ORGANISATION: Oid = Oid::new_unwrap("2.5.4.10");
const LABELS: [(Oid, &str); 7] = [
    (COMMON_NAME, "CN"),
    (Oid::new_unwrap("2.5.4.5"), "SERIALNUMBER"),
    (Oid::new_unwrap("2.5.4.6"), "C"),
    (Oid::new_unwrap("2.5.4.7"), "L"),
    (Oid::new_unwrap("2.5.4.8"), "ST"),
    (ORGANISATION, "O"),
    (Oid::new_unwrap("2.5.4.11"), "OU"),
];
/// How much of a name from outside goes into a message.
const MAX_SHOWN: usize = 128;

/// One part of a name, without the ASN.1 types.
#[derive(Debug, Clone, Copy)]
pub struct Attribute<'a> {
    /// The content of its OID.
    pub kind: &'a [u8],
    /// The content of its string.
    pub value: &'a [u8],
}

/// Every attribute, in DER's order; `None` if any part of the name is malformed.
pub fn attributes(name: &[u8]) -> Option<Vec<Attribute<'_>>> {
    let mut attributes = Vec::new();
    for set in whole(Nodes(name))? {
        let mut members = whole(set.children())?;
        members.sort_by_key(|member| member.raw);
        for member in members {
            let mut parts = member.children();
            attributes
                .push(Attribute { kind: parts.tagged(OID)?.value, value: parts.next()?.value });
        }
    }
    Some(attributes)
}

fn whole(mut nodes: Nodes<'_>) -> Option<Vec<Node<'_>>> {
    let all = nodes.by_ref().collect();
    nodes.is_empty().then_some(all)
}

/// The name as RFC 4514 orders it, escaped and cut to a length fit for a message.
pub fn describe(name: &[u8]) -> String {
    let describe = |Attribute { kind, value }| {
        let label = LABELS.iter().find(|(oid, _)| oid.as_bytes() == kind);
        let label = label.map(|(_, label)| (*label).to_owned());
        let label = label.or_else(|| Some(Oid::from_bytes(kind).ok()?.to_string()));
        format!("{}={}", label.unwrap_or_default(), String::from_utf8_lossy(value))
    };
    let parts =
        Vec::from_iter(attributes(name).unwrap_or_default().into_iter().rev().map(describe));
    printable(&String::from_iter(parts.join(",").chars().take(MAX_SHOWN)))
}

/// Escaped, and cut to a length fit for a message.
pub(super) fn common_name(name: &[u8]) -> String {
    let value = Nodes(name).flat_map(Node::children).find_map(|attribute| {
        let mut parts = attribute.children();
        parts.tagged(OID).filter(|oid| oid.is(&COMMON_NAME)).and_then(|_| parts.next())
    });
    let value = value.map_or(&[][..], |node| node.value);
    printable(&String::from_utf8_lossy(&value[..value.len().min(MAX_SHOWN)]))
}
