//! Lists in a store's rows: each item stands behind its 32-bit big-endian length.

pub(crate) fn join(items: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut list = Vec::new();
    for item in items {
        list.extend_from_slice(&(item.as_ref().len() as u32).to_be_bytes());
        list.extend_from_slice(item.as_ref());
    }
    list
}

/// `None` if the list is cut short, or `read` fails on an item.
pub(crate) fn split<T>(mut list: &[u8], read: impl Fn(&[u8]) -> Option<T>) -> Option<Vec<T>> {
    let mut items = Vec::new();
    while !list.is_empty() {
        let (len, rest) = list.split_first_chunk()?;
        let (item, rest) = rest.split_at_checked(u32::from_be_bytes(*len) as usize)?;
        items.push(read(item)?);
        list = rest;
    }
    Some(items)
}
