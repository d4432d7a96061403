//! Files that an operator supplies: evidence, endorsements and trust anchors in any encoding, and
//! an emulator's own file.

#![no_main]

use careful_whisper_evidence::emulate::Vendor;
use careful_whisper_evidence::{Anchors, Evidence};
use careful_whisper_fuzz::{assert_printable, cases, seed};

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for case in cases::all() {
        if case.is_emulated {
            let hex: String =
                case.evidence.bytes.iter().take(200).map(|byte| format!("{byte:02X}")).collect();
            seeds.push(
                format!("\u{feff}0x{hex}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            );
            seeds.extend(case.evidence.endorsements.into_iter().chain([hex.into_bytes()]));
        }
        seeds.extend(case.files);
    }
    seeds
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    Evidence::from_files(input, &[]).map(drop).unwrap_or_else(assert_printable);
    let _ = Evidence::read_endorsement(input);
    Anchors::new().add_file(input).unwrap_or_else(assert_printable);
    Vendor::from_bytes(input).map(drop).unwrap_or_else(assert_printable);
});
