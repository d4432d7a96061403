//! Event logs in every form: reading, replaying, and deriving claims.

#![no_main]

use careful_whisper_core::ATTACHMENT_PREFIX;
use careful_whisper_evidence::Replay;
use careful_whisper_fuzz::{assert_printable, cases, seed};

fn seeds() -> Vec<Vec<u8>> {
    let attachments = cases::with_attachments().into_iter().flat_map(|it| it.evidence.endorsements);
    let logs = attachments.filter_map(|it| Some(it.strip_prefix(ATTACHMENT_PREFIX)?[1..].to_vec()));
    let dstack = br#"[{"imr":3,"event_type":134217729,"event":"app-id","event_payload":"ab"}]"#;
    let agent = b"INIT sha384/00\nimage-rs CreateContainer alpine";
    logs.chain(cases::published_files()).chain([dstack.into(), agent.into()]).collect()
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    match Replay::of(input, None) {
        Ok(replay) => {
            replay.reasons.iter().chain(&replay.warnings).for_each(assert_printable);
            replay.events.iter().filter_map(|it| it["text"].as_str()).for_each(assert_printable);
        }
        Err(fault) => assert_printable(fault),
    }
});
