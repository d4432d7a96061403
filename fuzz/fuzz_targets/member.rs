//! A member's certificate, key and CA files, which go through the checks that a peer's chain does.
//!
//! The first byte picks the file that the rest replaces.

#![no_main]

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use base64::prelude::*;
use careful_whisper_fuzz::{assert_printable, seed};
use careful_whisper_node::membership::{Consortium, Credentials, MemberId, Terms};

/// The three good files, and their member. They are kept, as the corpus is signed under them.
static GOOD: LazyLock<([PathBuf; 3], MemberId)> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/consortium");
    let [config, certificate, key] =
        ["consortium.toml", "member.pem", "member.key"].map(|name| folder.join(name));
    if !config.exists() {
        let made =
            Consortium::open(Consortium::create(&folder, &Terms::new("fuzz"), None).unwrap());
        let validity = Duration::from_secs(3650 * 86_400);
        made.unwrap().enrol("acme", validity, &certificate, &key).unwrap();
    }
    let ca = Consortium::open(config).unwrap().authorities()[0].clone();
    let member = Credentials::load(&certificate, &key, [&ca]).unwrap().member();
    ([certificate, key, ca], member)
});

/// The certificate without its version field, which makes it one of version 1.
fn version_1(der: &[u8]) -> Option<Vec<u8>> {
    let at = der.windows(5).position(|field| field == b"\xa0\x03\x02\x01\x02")?;
    let mut der = [&der[..at], &der[at + 5..]].concat();
    for length_ends in [3, at - 1] {
        der[length_ends] = der[length_ends].checked_sub(5)?;
    }
    Some(der)
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (which, path) in (0..).zip(&GOOD.0) {
        let pem = fs::read_to_string(path).unwrap();
        let body: String = pem.lines().filter(|line| !line.starts_with('-')).collect();
        let der = BASE64_STANDARD.decode(body).unwrap();
        let forms = version_1(&der).into_iter().chain([der, pem.into_bytes()]);
        seeds.extend(forms.map(|form| [vec![which], form].concat()));
    }
    seeds
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    let [which, content @ ..] = input else { return };
    let (mut files, which) = (GOOD.0.clone(), usize::from(which % 3));
    files[which].set_file_name("input");
    fs::write(&files[which], content).unwrap();
    match Credentials::load(&files[0], &files[1], [&files[2]]) {
        // The fuzzer cannot sign, so under the true CA there is only the one member.
        Ok(credentials) => assert!(which == 2 || credentials.member() == GOOD.1),
        Err(error) => assert_printable(error),
    }
});
