//! The small messages outside a meeting: a member's credential, GetKey, and a tunnel's opening.
//!
//! Their parsers are private, so their files are compiled in here, over a stream in memory.

#![no_main]

#[allow(dead_code)]
#[path = "../../crates/node/src/member/wire.rs"]
mod membership;
#[allow(dead_code)]
#[path = "../../crates/node/src/services/tunnel/wire.rs"]
mod tunnel;

use std::io;

use careful_whisper_fuzz::{assert_printable, seed};
use futures_util::FutureExt;
use membership::{Credential, Reply, Request};
use tunnel::Version;

fn seeds() -> Vec<Vec<u8>> {
    let credential = Credential { scheme: 0x0807, signature: &[1; 64], chain: vec![&[2; 9]; 2] };
    let request = Request { network: "fuzz", credential: &credential.encode() }.encode();
    let framed = [&(request.len() as u32).to_be_bytes(), &request[..]].concat();
    vec![credential.encode(), request, framed, vec![0; 89], b"\x02db\x00\x01c\0\0\x27\x10".into()]
}

/// Whatever is read must be written back as the very bytes that it came from.
async fn read_streams(input: &[u8], version: Version) -> io::Result<()> {
    let mut outputs: [Vec<u8>; 3] = Default::default();
    if let Ok(body) = membership::receive(&mut &*input).await {
        membership::send(&mut outputs[0], &body).await?;
    }
    if let Ok((service, greeting)) = tunnel::read_request(&mut &*input, version).await
        && !service.contains(char::REPLACEMENT_CHARACTER)
    {
        tunnel::ask(&mut outputs[1], &service, &greeting).await?;
    }
    if let Ok((status, greeting)) = tunnel::read_answer(&mut &*input, version).await {
        tunnel::answer(&mut outputs[2], status, &greeting).await?;
    }
    assert!(outputs.iter().all(|output| input.starts_with(output)));
    Ok(())
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    assert!(Credential::decode(input).is_none_or(|credential| credential.encode() == input));
    assert!(Request::decode(input).is_none_or(|request| request.encode() == input));
    match Reply::decode(input) {
        Some(Reply::Refused(why)) => assert_printable(why),
        Some(granted) => assert_eq!(*granted.encode(), input),
        None => {}
    }
    for version in [Version::Plain, Version::Framed] {
        read_streams(input, version).now_or_never().unwrap().unwrap();
    }
});
