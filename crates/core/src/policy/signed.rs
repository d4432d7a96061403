//! Signed policies, for a policy that lies outside the measured image (trust rule 10).
//!
//! The signature is a comment on the last line, so a signed policy is still one valid TOML file
//! and is replaced in one step. It covers the decoded text, and so survives a change of line ends.

use super::PolicyError;
use crate::hash::hash512;
use crate::id::{Identity, PublicKey};
use crate::text::parse_hex_array;

const MARK: &str = "# signature:";

fn split(text: &str) -> (&str, Option<&str>) {
    let text = text.trim_end();
    let (body, last) = text.rsplit_once('\n').unwrap_or(("", text));
    match last.trim_start().strip_prefix(MARK) {
        Some(signature) => (body.trim_end(), Some(signature)),
        None => (text, None),
    }
}

/// The text that a signature covers.
pub(super) fn content(text: &str) -> &str {
    split(text).0
}

fn digest(body: &str) -> [u8; 64] {
    hash512("policy", &[body.as_bytes()])
}

/// Returns `text` signed by `operator`, in place of any signature that it had.
pub fn sign(text: &str, operator: &Identity) -> String {
    let body = content(text);
    format!("{body}\n\n{MARK} {}\n", hex::encode(operator.sign(&digest(body))))
}

/// Checks that one of `keys` signed `text` as it stands.
pub fn verify(text: &str, keys: &[PublicKey]) -> Result<(), PolicyError> {
    let (body, signature) = split(text);
    let signature = signature.ok_or_else(|| {
        PolicyError::whole("the policy is not signed; sign it with `careful-whisper policy sign`")
    })?;
    let digest = digest(body);
    match parse_hex_array(signature) {
        Ok(signature) if keys.iter().any(|key| key.verifies(&digest, &signature)) => Ok(()),
        _ => Err(PolicyError::whole(
            "the policy changed after signing, or a key that the configuration does not name signed it",
        )),
    }
}
