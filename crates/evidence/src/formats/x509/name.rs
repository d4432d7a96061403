//! Distinguished names. Each function takes the content of a name's DER.

use careful_whisper_core::text::printable;

use super::asn1::{Node, Nodes, OID, Oid, SEQUENCE, SET};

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
    for set in all_tagged(Nodes(name), SET)? {
        let mut members = all_tagged(set.children(), SEQUENCE)?;
        members.sort_by_key(|member| member.raw);
        for member in members {
            let mut parts = member.children();
            let kind = parts.tagged(OID)?.value;
            let value = parts.next().filter(|_| parts.is_empty())?.value;
            attributes.push(Attribute { kind, value });
        }
    }
    Some(attributes)
}

/// `None` if any element is malformed or has another tag.
fn all_tagged(mut nodes: Nodes<'_>, tag: u8) -> Option<Vec<Node<'_>>> {
    let all = std::iter::from_fn(|| nodes.tagged(tag)).collect();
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

#[cfg(test)]
mod tests {
    use super::attributes;

    #[test]
    fn a_name_has_one_encoding() {
        let name = [0x31, 10, 0x30, 8, 6, 3, 0x55, 4, 3, 12, 1, b'a'];
        assert_eq!(attributes(&name).map(|all| all[0].value), Some(&b"a"[..]));
        for (at, other_tag) in [(0, 0x30), (2, 0x31)] {
            let mut changed = name;
            changed[at] = other_tag;
            assert!(attributes(&changed).is_none());
        }
        let with_a_third_part = [0x31, 12, 0x30, 10, 6, 3, 0x55, 4, 3, 12, 1, b'a', 5, 0];
        assert!(attributes(&with_a_third_part).is_none());
    }
}
