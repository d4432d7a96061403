//! Verification of real evidence against the sev crate and dcap-qvl, in one run.
//!
//!     cargo bench -p careful-whisper-evidence --features bench-peers
//!
//! Each contender starts from the bytes of the evidence and its endorsements. They take turns, and
//! are timed in this thread's CPU time, so that other load on the machine falls on all alike.
#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[allow(dead_code)]
#[path = "../tests/evidence/corpus.rs"]
mod corpus;

use std::hint::black_box;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, KeyPair, RsaKeyPair, UnparsedPublicKey};
use careful_whisper_core::Timestamp;
use careful_whisper_evidence::{Anchors, Context, Evidence, Registry};
use corpus::Case;
use rustix::time::{ClockId, clock_gettime};
use sev::certs::snp::{Chain, Verifiable};
use sev::firmware::guest::AttestationReport;
use sev::parser::ByteParser;

const ROUNDS: usize = 301;

fn microseconds(work: impl FnOnce()) -> f64 {
    let now = || {
        let time = clock_gettime(ClockId::ThreadCPUTime);
        time.tv_sec as f64 * 1e6 + time.tv_nsec as f64 / 1e3
    };
    let start = now();
    work();
    now() - start
}

fn compare(case: &Case, peer_name: &str, peer: impl Fn()) {
    let (files, anchors) = (case.files(), Anchors::new());
    let evidence = Evidence::from_files(&files.evidence, &files.endorsements).unwrap();
    let context = Context::new(case.text("verify_at").parse().unwrap(), &anchors);
    let ours = |registry: &Registry| drop(black_box(registry.verify(&evidence, &context).unwrap()));
    let warm = Registry::built_in();
    ours(&warm);

    report(&case.name, peer_name, || {
        let empty = Registry::built_in();
        [microseconds(&peer), microseconds(|| ours(&empty)), microseconds(|| ours(&warm))]
    });
}

/// The least that SEV-SNP can cost with aws-lc: two RSA-4096 signatures for the chain, and one on
/// P-384 for the report.
fn signatures_alone(peer: impl Fn()) {
    let (message, random, mut by_rsa) = ([7; 672], SystemRandom::new(), [0; 512]);
    let rsa = RsaKeyPair::generate(KeySize::Rsa4096).unwrap();
    rsa.sign(&lc::RSA_PSS_SHA384, &random, &message, &mut by_rsa).unwrap();
    let ecdsa = EcdsaKeyPair::generate(&lc::ECDSA_P384_SHA384_ASN1_SIGNING).unwrap();
    let by_ecdsa = ecdsa.sign(&random, &message).unwrap();
    let check = |algorithm, key: &[u8], signature: &[u8]| {
        UnparsedPublicKey::new(algorithm, key).verify(&message, signature).unwrap();
    };
    let link = || check(&lc::RSA_PSS_2048_8192_SHA384, rsa.public_key().as_ref(), &by_rsa);
    let cached =
        || check(&lc::ECDSA_P384_SHA384_ASN1, ecdsa.public_key().as_ref(), by_ecdsa.as_ref());
    let cold = || {
        link();
        link();
        cached();
    };
    report("  its signatures alone", "sev", || {
        [microseconds(&peer), microseconds(cold), microseconds(cached)]
    });
}

/// Prints the median times of the peer, cold and cached, and the medians of each round's ratios.
fn report(name: &str, peer_name: &str, round: impl Fn() -> [f64; 3]) {
    let rounds: Vec<[f64; 3]> = (0..ROUNDS).map(|_| round()).collect();
    let median = |figure: fn(&[f64; 3]) -> f64| {
        let mut figures: Vec<_> = rounds.iter().map(figure).collect();
        figures.sort_by(f64::total_cmp);
        figures[ROUNDS / 2]
    };
    println!(
        "{name:<24} {peer_name:<9} {:>8.0} {:>8.0} {:>9.0} {:>9.2}x {:>11.2}x",
        median(|it| it[0]),
        median(|it| it[1]),
        median(|it| it[2]),
        median(|it| it[0] / it[1]),
        median(|it| it[0] / it[2]),
    );
}

fn main() {
    println!(
        "case                     peer       peer µs  cold µs cached µs  peer/cold  peer/cached"
    );
    for case in ["sev-snp/genoa-v3-vcek", "sev-snp/turin-v5-vcek"].map(Case::named) {
        let files = case.files();
        let [ark, ask, vcek] = &files.endorsements[..] else {
            panic!("expected three certificates")
        };
        let peer = || {
            let chain = Chain::from_pem(ark, ask, vcek).unwrap();
            let report = AttestationReport::from_bytes(&files.evidence).unwrap();
            (&chain, &report).verify().unwrap();
        };
        compare(&case, "sev", peer);
        signatures_alone(peer);
    }
    for case in
        ["tdx/v4-up-to-date", "tdx/v4-padded-to-8000", "sgx/v3-processor-ca"].map(Case::named)
    {
        let files = case.files();
        let time = case.text("verify_at").parse::<Timestamp>().unwrap().as_secs();
        // dcap-qvl is given its collateral already parsed, while ours is timed reading the JSON.
        let collateral = serde_json::from_slice(&files.endorsements[0]).unwrap();
        compare(&case, "dcap-qvl", || {
            black_box(dcap_qvl::verify::ring::verify(&files.evidence, &collateral, time).unwrap());
        });
    }
}
