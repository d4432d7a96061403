//! The search through other tools' wrappers, and verifying whatever it finds.

#![no_main]

use std::time::SystemTime;

use careful_whisper_evidence::search::Search;
use careful_whisper_evidence::{Anchors, Context, Registry};
use careful_whisper_fuzz::{assert_printable, cases, seed};

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = cases::published_files();
    for case in cases::all() {
        let parts = [vec![case.evidence.bytes], case.evidence.endorsements].concat();
        let cbor =
            |part: &Vec<u8>| [&[0x59][..], &(part.len() as u16).to_be_bytes(), part].concat();
        seeds.push([vec![0x9f], parts.iter().flat_map(cbor).collect(), vec![0xff]].concat());
        seeds.push(format!("parts:\n  - {:?}\n", parts[0]).into());
        seeds.push(serde_json::json!({ "parts": parts }).to_string().into());
    }
    seeds
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    let anchors = Anchors::new();
    let search = match Search::new(input, &[], &anchors) {
        Ok(search) => search,
        Err(fault) => return assert_printable(fault),
    };
    search.pieces().into_iter().for_each(|(_, place)| assert_printable(place));
    if let Ok(piece) = search.piece(0, &[]) {
        piece.notes.iter().for_each(assert_printable);
        let context = Context::new(SystemTime::now().into(), &anchors);
        let verified = Registry::for_files().verify(&piece.evidence, &context);
        verified.map(drop).unwrap_or_else(assert_printable);
    }
});
