//! Text as people save it, and every small value that is parsed from text.

#![no_main]

use std::fmt::{Debug, Display};
use std::str::FromStr;

use careful_whisper_core::ibs::MasterKey;
use careful_whisper_core::{Address, Mode, NodeId, Platform, Timestamp, text};
use careful_whisper_fuzz::{assert_printable, seed};

fn seeds() -> Vec<Vec<u8>> {
    let id = "0xAB:".to_owned() + &"cd".repeat(31);
    let texts = [
        "192.0.2.1:7400",
        "[2001:db8::1]:1",
        "node.example:7400",
        "vsock:any:1",
        "1d2h30m1s250ms",
        "2026-01-31T12:00:00.5+01:00",
        "hardened",
        "\u{feff}a\r\nb",
        &id,
    ];
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    texts.iter().flat_map(|text| [text.as_bytes().to_vec(), utf16(text)]).collect()
}

fn round_trip<T: FromStr<Err: Display + Debug> + Display + PartialEq + Debug>(text: &str) {
    match text.parse::<T>() {
        Ok(value) => assert_eq!(value.to_string().parse::<T>().unwrap(), value),
        Err(error) => assert_printable(error),
    }
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    let Ok(text) = text::decode(input) else { return };
    assert!(!text::printable(&text).contains(char::is_control));
    round_trip::<Address>(&text);
    round_trip::<Timestamp>(&text);
    round_trip::<NodeId>(&text);
    round_trip::<MasterKey>(&text);
    round_trip::<Platform>(&text);
    round_trip::<Mode>(&text);
    if let Ok(duration) = text::parse_duration(&text) {
        assert_eq!(text::parse_duration(&text::format_duration(duration)), Ok(duration));
    }
    assert_printable(text::line_at(&text, input.len() / 2).1);
    assert!(text::nearest(&text, ["measurement", "lifetime"]).is_some());
});
