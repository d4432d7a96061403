//! Signed policies, for a policy that lies outside the measured image (trust rule 10).
//!
//! Each signature is a comment at the end, and signs all the text above it. So a signed policy is
//! still one valid TOML file, and a node of the first release reads the last signature. It covers
//! the decoded text, and so survives a change of line ends.

use super::PolicyError;
use crate::hash::hash512;
use crate::id::{Identity, PublicKey};
use crate::seal::Seal;
use crate::text::parse_hex_array;

const MARK: &str = "# signature:";
/// Names the key of the signature below it, so that the next signer can tell if that still holds.
const SIGNER_MARK: &str = "# signer:";
/// The most signatures on a policy. Each costs a pass over the text.
pub const MAX_SIGNATURES: usize = 8;

/// One signature line.
struct Line<'a> {
    /// All the text above it.
    above: &'a str,
    /// `None` if the line is damaged.
    signature: Option<[u8; 64]>,
    signer: Option<PublicKey>,
}

impl Line<'_> {
    fn seal(&self) -> Option<Seal> {
        Some(Seal { digest: digest(self.above), signature: self.signature? })
    }
}

/// The text above its last line, and what follows `mark` on that line.
fn last_line<'a>(text: &'a str, mark: &str) -> Option<(&'a str, &'a str)> {
    let (above, last) = text.rsplit_once('\n').unwrap_or(("", text));
    Some((above.trim_end(), last.trim_start().strip_prefix(mark)?))
}

/// The text without its signatures, and those, the last one first.
fn split(text: &str) -> (&str, Vec<Line<'_>>) {
    let mut rest = text.trim_end();
    let mut lines = Vec::new();
    while lines.len() < MAX_SIGNATURES
        && let Some((above, signature)) = last_line(rest, MARK)
    {
        let named = last_line(above, SIGNER_MARK);
        let named = named.and_then(|(above, key)| Some((above, key.trim().parse().ok()?)));
        let signer = named.map(|(_, key)| key);
        lines.push(Line { above, signature: parse_hex_array(signature).ok(), signer });
        rest = named.map_or(above, |(above, _)| above);
    }
    (rest, lines)
}

/// The policy itself, which stays the same whoever signs it.
pub(super) fn content(text: &str) -> &str {
    split(text).0
}

fn digest(body: &str) -> [u8; 64] {
    hash512("policy", &[body.as_bytes()])
}

fn signature_line(above: &str, operator: &Identity) -> String {
    format!("{MARK} {}\n", hex::encode(operator.sign(&digest(above))))
}

/// Returns `text` signed by `operator`, in place of any signature that it had.
pub fn sign(text: &str, operator: &Identity) -> String {
    let body = content(text);
    format!("{body}\n\n{}", signature_line(body, operator))
}

/// Returns `text` with `operator`'s signature beside the others. If the text has changed since
/// those were made, they go.
pub fn add(text: &str, operator: &Identity) -> Result<String, PolicyError> {
    let key = operator.public_key();
    let (content, lines) = split(text);
    let holds_for = |line: &Line<'_>, key: &PublicKey| line.seal().is_some_and(|it| it.is_by(key));
    let is_stale = |line: &Line<'_>| {
        line.signature.is_none() || line.signer.is_some_and(|signer| !holds_for(line, &signer))
    };
    let kept = if lines.iter().any(is_stale) {
        content
    } else if lines.iter().any(|line| holds_for(line, &key)) {
        return Ok(text.into());
    } else if lines.len() == MAX_SIGNATURES {
        return Err(PolicyError::whole(format_args!(
            "a policy takes {MAX_SIGNATURES} signatures at most"
        )));
    } else {
        text.trim_end()
    };
    let above = format!("{kept}\n\n{SIGNER_MARK} {key}");
    Ok(format!("{above}\n{}", signature_line(&above, operator)))
}

/// Its signatures. There are none if one is damaged, as such a line could hold anything.
pub fn seals(text: &str) -> Vec<Seal> {
    let (content, lines) = split(text);
    // Anybody can add lines. Enough of them would turn a true signature into content, and so make
    // a second policy of the same version.
    if last_line(content, MARK).is_some() {
        return Vec::new();
    }
    lines.iter().map(Line::seal).collect::<Option<_>>().unwrap_or_default()
}

/// Checks that one of `keys` signed `text` as it stands.
pub fn verify(text: &str, keys: &[PublicKey]) -> Result<(), PolicyError> {
    verify_threshold(text, keys, 1)
}

/// Checks that `threshold` distinct ones of `keys` signed `text` as it stands.
pub fn verify_threshold(
    text: &str,
    keys: &[PublicKey],
    threshold: usize,
) -> Result<(), PolicyError> {
    if split(text).1.is_empty() {
        return Err(PolicyError::whole(
            "the policy is not signed; sign it with `careful-whisper policy sign`",
        ));
    }
    verify_seals(&seals(text), keys, threshold)
}

/// As [`verify_threshold`], for a policy whose text has yet to come.
pub fn verify_seals(
    seals: &[Seal],
    keys: &[PublicKey],
    threshold: usize,
) -> Result<(), PolicyError> {
    match Seal::count_signers(&seals[..seals.len().min(MAX_SIGNATURES)], keys) {
        0 => Err(PolicyError::whole(
            "the policy changed after signing, or a key that the configuration does not name signed it",
        )),
        count if count < threshold => Err(PolicyError::whole(format_args!(
            "the policy has {count} of the {threshold} signatures that `policy_threshold` asks for; \
             have another operator run `careful-whisper policy sign`"
        ))),
        _ => Ok(()),
    }
}
