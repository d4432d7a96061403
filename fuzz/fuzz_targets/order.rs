//! What a stranger brings to the door: a request, and a policy as it travels.
//!
//! The door's parser is private, so its files are compiled in here, over a stream in memory.

#![no_main]

#[allow(dead_code)]
#[path = "../../crates/node/src/services/door/wire.rs"]
mod door;
#[allow(dead_code)]
#[path = "../../crates/node/src/services/orders/terms.rs"]
mod terms;
mod services {
    pub(crate) use crate::terms as orders;
}

use careful_whisper_core::policy::{PolicyOrder, signed};
use careful_whisper_fuzz::{assert_printable, seed, world};
use futures_util::FutureExt;

fn seeds() -> Vec<Vec<u8>> {
    let request = br#"{"order":{"kind":"policy","delivery":"guarded","seals":["00"],"size":9}}"#;
    vec![world::order(1).to_bytes(), [&(request.len() as u32).to_be_bytes(), &request[..]].concat()]
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    let _ = door::read::<door::Request>(&mut &*input, door::MAX_REQUEST_BYTES).now_or_never().unwrap();
    let order = match PolicyOrder::from_bytes(input, None) {
        Ok(order) => order,
        Err(error) => return assert_printable(error),
    };
    assert_eq!(order.to_bytes(), input);
    if PolicyOrder::from_bytes(input, Some(&world::terms())).is_ok() {
        assert_eq!(order.id(), world::order(1).id(), "a forged policy counts");
    } else if let Ok(text) = signed::add(order.text(), &world::operator()) {
        signed::verify(&text, &world::terms().keys).unwrap();
    }
});
