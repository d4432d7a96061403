//! AMD SEV-SNP.

pub(crate) mod emulate;
mod report;
mod verify;

use careful_whisper_core::{Claim, Fingerprint, Platform, Schema};

use crate::check::spec::{bytes, flag, guarded, number, set, word};
use crate::pki::pinned;
use crate::reader::{Reader, is_zero};
pub use report::{Product, Tcb};
pub(crate) use report::{Report, at};
pub(crate) use verify::{is_vcek_for, needs, verify};

/// The ARKs of Milan, Genoa and Turin, in the order of [`Product::ALL`].
const ROOTS: [Fingerprint; 3] = [
    pinned("69d063b45344d26a2e94e1f4210de49ef555308287d4c174445c95639a540bcd"),
    pinned("4c6598d19c18719c5dfd4a7d335f674e5bfe1d8f800cea2cf270c10d103db2f1"),
    pinned("1f084161a44bb6d93778a904877d4819cafa5d05ef4193b2ded9dd9c73dd3f6a"),
];

pub(crate) fn schema() -> Schema {
    let mut schema = Schema::new(Platform::SEV_SNP);
    schema.vendor_roots = ROOTS.into();
    schema.claims = vec![
        bytes("measurement", &[48]).code(),
        bytes("host_data", &[32]).omittable(),
        bytes("id_key_digest", &[48]),
        bytes("author_key_digest", &[48]),
        number("guest_svn"),
        number("policy"),
        flag("debug"),
        // A migration agent can read the guest, and is not in its measurement.
        guarded("migratable", false),
        // Code at a higher VMPL is loaded after launch, so the measurement need not cover it.
        number("vmpl").defaults([Claim::Number(0)]),
        word("product", &Product::ALL.map(Product::name)),
        word("signer", &["vcek", "vlek"]),
        flag("smt_enabled"),
        flag("alias_checked"),
        flag("crl_checked"),
    ];
    for group in ["tcb", "launch_tcb"] {
        let parts = Tcb::default().parts();
        schema.claims.extend(parts.map(|(part, _)| number(&format!("{group}.{part}"))));
    }
    schema.workload = vec![set(&["measurement"])];
    schema
}

/// The entries of a certificate table (GHCB specification, "SNP Extended Guest Request"), or none
/// if `table` is not one.
pub(crate) fn certificate_table(table: &[u8]) -> Vec<&[u8]> {
    const MAX_ENTRIES: usize = 16;
    let read = || {
        let (mut reader, mut entries, mut room) = (Reader(table), Vec::new(), table.len());
        while entries.len() <= MAX_ENTRIES {
            if is_zero(reader.take(16)?) {
                return Some(entries);
            }
            let (offset, length) = (reader.le32()? as usize, reader.le32()? as usize);
            // Entries that overlap could multiply the bytes to parse and remember.
            room = room.checked_sub(length)?;
            entries.push(table.get(offset..)?.get(..length)?);
        }
        None
    };
    read().unwrap_or_default()
}
