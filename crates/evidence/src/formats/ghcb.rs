//! The table in which an SEV-SNP host hands certificates to its guest.

use super::reader::{Reader, is_zero};

/// The entries of a certificate table (GHCB specification, "SNP Extended Guest Request"), or none
/// if `table` is not one.
pub(crate) fn certificate_table(table: &[u8]) -> Vec<&[u8]> {
    const MAX_ENTRIES: usize = 16;
    let read = || {
        let mut reader = Reader(table);
        let mut entries = Vec::new();
        let mut room = table.len();
        while entries.len() <= MAX_ENTRIES {
            if is_zero(reader.take(16)?) {
                return Some(entries);
            }
            let offset = reader.le32()? as usize;
            let length = reader.le32()? as usize;
            // Entries that overlap could multiply the bytes to parse and remember.
            room = room.checked_sub(length)?;
            entries.push(table.get(offset..)?.get(..length)?);
        }
        None
    };
    read().unwrap_or_default()
}
