//! The text forms in which bytes get saved: hex, base64 and PEM.

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use careful_whisper_core::text;
use serde_json::Value;

/// Hex of base64 is as deep as saved files go.
const MAX_LAYERS: usize = 2;

/// Undoes how a file was saved: hex or base64, in UTF-8 or UTF-16. Other text comes back as plain
/// UTF-8, and binary as it is.
pub(crate) fn unwrap(content: &[u8]) -> Vec<u8> {
    let mut content = content.to_vec();
    for _ in 0..=MAX_LAYERS {
        let Some(text) = as_text(&content) else { break };
        match hex_or_base64(text.trim().trim_matches('"')) {
            Some(inner) => content = inner,
            // Intel's issuer chains, saved straight from a header.
            None if text.contains("-----BEGIN%20") => {
                return percent_encoding::percent_decode_str(&text).collect();
            }
            None => return text.into_bytes(),
        }
    }
    content
}

pub(crate) fn as_text(content: &[u8]) -> Option<String> {
    let text = text::decode(content).ok()?;
    // Binary often passes for UTF-16, but then it does not come out as mostly ASCII.
    let plain = text.chars().filter(|c| c.is_ascii_graphic() || c.is_ascii_whitespace()).count();
    let has_controls = text.chars().any(|c| c.is_control() && !c.is_whitespace());
    (!has_controls && plain * 10 >= text.chars().count() * 9).then_some(text)
}

pub(crate) fn hex_or_base64(text: &str) -> Option<Vec<u8>> {
    let hex = const_hex::decode(text).ok().or_else(|| text::parse_hex(text).ok());
    hex.or_else(|| from_base64(text)).filter(|bytes| !bytes.is_empty())
}

/// Standard or URL-safe, padded or not, on any number of lines.
pub(crate) fn from_base64(text: &str) -> Option<Vec<u8>> {
    let decode = |compact: &str| {
        let digits = compact.trim_end_matches('=');
        STANDARD_NO_PAD.decode(digits).or_else(|_| URL_SAFE_NO_PAD.decode(digits)).ok()
    };
    // Finding line ends alone is several times faster than finding all white space.
    let mut joined = String::with_capacity(text.len());
    joined.extend(text.split('\n'));
    decode(&joined).or_else(|| decode(&joined.split_ascii_whitespace().collect::<String>()))
}

/// Bytes in JSON: hex, base64 or an array of numbers.
pub(crate) fn json_bytes(value: &Value) -> Option<Vec<u8>> {
    match value {
        Value::String(text) => hex_or_base64(text),
        Value::Array(items) => items.iter().map(|item| item.as_u64()?.try_into().ok()).collect(),
        _ => None,
    }
}

/// The content of each undamaged PEM block, whatever its label.
pub(crate) fn pem_blocks(mut text: &str) -> impl Iterator<Item = Vec<u8>> {
    let bodies = std::iter::from_fn(move || {
        let (_label, rest) = text.split_once("-----BEGIN ")?.1.split_once("-----")?;
        let body;
        (body, text) = rest.split_at(rest.find('-')?);
        Some(text.starts_with("-----END ").then_some(body))
    });
    bodies.flatten().filter_map(from_base64)
}

pub(crate) fn to_pem(certificates: &[&[u8]]) -> Vec<u8> {
    let mut pem = Vec::new();
    for der in certificates {
        pem.extend(b"-----BEGIN CERTIFICATE-----\n");
        for line in STANDARD.encode(der).as_bytes().chunks(64) {
            pem.extend(line);
            pem.push(b'\n');
        }
        pem.extend(b"-----END CERTIFICATE-----\n");
    }
    pem
}
