//! Reading text as people really save and type it, and printing text that came from outside.

use std::time::Duration;

/// Why a piece of text could not be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum TextError {
    #[error("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")]
    Encoding { line: usize },
    #[error("{0:?} is not a hex digit")]
    HexDigit(char),
    #[error("hex needs an even number of digits, and this has {0}")]
    HexOdd(usize),
    #[error("expected {} hex digits, found {}", expected * 2, found * 2)]
    HexLength { expected: usize, found: usize },
    #[error("\"{0}\" is not a duration; write it like 90s, 15m, 1h or 7d")]
    Duration(String),
    #[error("\"{0}\" is not an RFC 3339 time; write it like 2026-01-31T12:00:00Z")]
    Time(String),
}

/// Decodes a text file: UTF-8 or UTF-16, with or without a byte-order mark. Lines end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        // Text starts with an ASCII character, so a zero byte beside it shows unmarked UTF-16.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(error) => return Err(bad_encoding(&bytes[..error.valid_up_to()])),
        },
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, rest) = bytes.as_chunks::<2>();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(character) if character != '\0' => text.push(character),
            _ => return Err(bad_encoding(text.as_bytes())),
        }
    }
    if rest.is_empty() { Ok(text) } else { Err(bad_encoding(text.as_bytes())) }
}

fn bad_encoding(good: &[u8]) -> TextError {
    TextError::Encoding { line: 1 + good.iter().filter(|&&byte| byte == b'\n').count() }
}

/// Parses hex in either case, with an optional `0x`, ignoring white space and colons.
pub fn parse_hex(text: &str) -> Result<Vec<u8>, TextError> {
    let text = text.trim();
    let text = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")).unwrap_or(text);
    let digits = text
        .chars()
        .filter(|c| !c.is_whitespace() && *c != ':')
        .map(|c| c.to_digit(16).map(|digit| digit as u8).ok_or(TextError::HexDigit(c)))
        .collect::<Result<Vec<u8>, _>>()?;
    match digits.as_chunks::<2>() {
        (pairs, []) => Ok(pairs.iter().map(|[high, low]| high << 4 | low).collect()),
        _ => Err(TextError::HexOdd(digits.len())),
    }
}

/// Parses exactly `N` bytes of hex, as [`parse_hex`] does.
pub fn parse_hex_array<const N: usize>(text: &str) -> Result<[u8; N], TextError> {
    let bytes = zeroize::Zeroizing::new(parse_hex(text)?);
    bytes
        .as_slice()
        .try_into()
        .map_err(|_| TextError::HexLength { expected: N, found: bytes.len() })
}

const UNITS: [(&str, u64); 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// Parses a duration such as `90s`, `1h` or `1h30m`.
pub fn parse_duration(text: &str) -> Result<Duration, TextError> {
    let compact = text.split_whitespace().collect::<String>().to_ascii_lowercase();
    let sum = || {
        let mut total = None::<u64>;
        let mut rest = compact.as_str();
        while !rest.is_empty() {
            let (count, tail) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
            let (unit, tail) =
                tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
            let (_, scale) = UNITS.iter().find(|(name, _)| *name == unit)?;
            let part = count.parse::<u64>().ok()?.checked_mul(*scale)?;
            total = Some(total.unwrap_or(0).checked_add(part)?);
            rest = tail;
        }
        total
    };
    sum().map(Duration::from_millis).ok_or_else(|| TextError::Duration(printable(text)))
}

/// Writes a duration, to the millisecond, as [`parse_duration`] reads it.
pub fn format_duration(duration: Duration) -> String {
    let mut left = u64::try_from(duration.as_millis()).unwrap_or(u64::MAX);
    let mut text = String::new();
    for (unit, scale) in UNITS {
        if left >= scale {
            text += &format!("{}{unit}", left / scale);
            left %= scale;
        }
    }
    if text.is_empty() { "0s".into() } else { text }
}

/// Makes outside text safe for one line of a log or terminal, by escaping all that is not plain.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '"' | '\'' | '\\' => safe.push(character),
            _ => safe.extend(character.escape_debug()),
        }
    }
    safe
}

/// The number and the printable text of the line of `text` that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> (usize, String) {
    let index = text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
    let line: String = text.lines().nth(index).unwrap_or("").trim().chars().take(160).collect();
    (index + 1, printable(&line))
}

/// The entry of `known` most like `word`.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.chars().take(64).flat_map(char::to_lowercase).collect();
    // One measure favours a shared start, and the other sees swapped letters in short words.
    let likeness = |candidate: &str| {
        let candidate = candidate.to_lowercase();
        strsim::jaro_winkler(&word, &candidate)
            + strsim::normalized_damerau_levenshtein(&word, &candidate)
    };
    known.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

/// Serialises a type by its `Display`, and deserialises it by its `FromStr`.
macro_rules! serde_as_text {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.trim().parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

pub(crate) use serde_as_text;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_encoding_decodes_alike() {
        let saved = "\u{feff}a = \"é\"\r\nb\r\n";
        let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [saved.as_bytes(), &little, &big, &little[2..], &big[2..]] {
            assert_eq!(decode(bytes).unwrap(), "a = \"é\"\nb\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_named_with_its_line() {
        assert_eq!(decode(b"a\n# caf\xe9\n"), Err(TextError::Encoding { line: 2 }));
    }

    #[test]
    fn hex_is_read_as_people_paste_it() {
        assert_eq!(parse_hex(" 0xAB:cd\n01 ").unwrap(), [0xab, 0xcd, 1]);
        assert_eq!(parse_hex("abc"), Err(TextError::HexOdd(3)));
        assert_eq!(parse_hex("zz"), Err(TextError::HexDigit('z')));
    }

    #[test]
    fn durations_round_trip_and_need_a_unit() {
        for text in ["1h30m", "250ms", "7d", "0s"] {
            assert_eq!(format_duration(parse_duration(text).unwrap()), text);
        }
        for text in ["", "90", "h", "1.5h", "-1s", "99999999999999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn control_characters_are_escaped() {
        assert_eq!(printable("a\n\u{1b}[2J\u{202e}\"é\""), "a\\n\\u{1b}[2J\\u{202e}\"é\"");
    }
}
