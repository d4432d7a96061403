//! An application's own platform: interactive, and checked by an external validation service.
//!
//!     cargo run -p careful-whisper-node --example custom_platform
//!
//! The made-up "token" is a device that shares a secret key with its maker. Only the maker's
//! service can check what a token says, and only for a challenge that the service gave out. Here a
//! mock of the service runs on loopback. A real verifier must authenticate its service, by TLS or
//! by a signature on each answer, since the host controls the network.

use std::collections::HashSet;
use std::error::Error;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::{digest, hmac};
use careful_whisper_core::{Claim, ClaimKind, ClaimSpec, Fingerprint, Profile, Schema};
use careful_whisper_node::evidence::{
    AttestError, Attester, Binding, Context, Evidence, Fault, Registry, Verified, Verifier,
    VerifyError,
};
use careful_whisper_node::{Node, Platform, Policy};

/// Stands for the maker in profiles. A real one would be the hash of the service's key.
const ROOT: Fingerprint = Fingerprint::from_bytes([0x70; 32]);
const PATIENCE: Duration = Duration::from_secs(60);

/// The prover's side. Its evidence is the firmware's hash, the user data, and a MAC over those and
/// the challenge.
struct Token {
    platform: Platform,
    key: hmac::Key,
    firmware: digest::Digest,
}

impl Attester for Token {
    fn platform(&self) -> Platform {
        self.platform.clone()
    }

    fn is_emulated(&self) -> bool {
        true
    }

    fn attest(&self, user_data: &[u8; 64], challenge: &[u8]) -> Result<Evidence, AttestError> {
        let statement = [self.firmware.as_ref(), user_data].concat();
        let mac = hmac::sign(&self.key, &[challenge, &statement].concat());
        Ok(Evidence::new(self.platform(), [&statement, mac.as_ref()].concat(), Vec::new()))
    }
}

/// The verifier's side. The node calls it off its I/O threads, so it may block.
struct TokenVerifier {
    platform: Platform,
    service: SocketAddr,
}

impl TokenVerifier {
    fn ask(&self, request: &str) -> Result<String, Fault> {
        let exchange = || {
            let mut stream = TcpStream::connect_timeout(&self.service, PATIENCE)?;
            stream.set_read_timeout(Some(PATIENCE))?;
            writeln!(stream, "{request}")?;
            read_line(&stream)
        };
        // No answer is "could not be checked", which is not a rejection.
        exchange().map_err(|error| Fault::Unavailable(format!("the token service: {error}")))
    }
}

impl Verifier for TokenVerifier {
    fn schema(&self) -> Schema {
        let mut schema = Schema::new(self.platform.clone());
        schema.claims = vec![ClaimSpec::new("firmware", ClaimKind::Bytes(vec![32])).code()];
        schema.workload = vec![vec!["firmware".into()]];
        schema
    }

    fn challenge(&self) -> Result<Vec<u8>, VerifyError> {
        Ok(hex::decode(self.ask("challenge")?)
            .map_err(|error| Fault::Unavailable(error.to_string()))?)
    }

    fn verify(&self, evidence: &Evidence, context: &Context<'_>) -> Result<Verified, VerifyError> {
        if evidence.bytes.len() != 32 + 64 + 32 {
            return Err(Fault::Malformed("a token's evidence has 128 bytes".into()).into());
        }
        let request =
            format!("{} {}", hex::encode(context.challenge), hex::encode(&evidence.bytes));
        if self.ask(&request)? != "genuine" {
            return Err(Fault::Signature("the token's evidence".into()).into());
        }
        let (firmware, user_data) = evidence.bytes[..96].split_at(32);
        let profile = Profile::new(
            self.platform.clone(),
            ROOT,
            true,
            [("firmware", Claim::Bytes(firmware.into()))],
        );
        let profile = profile.map_err(|error| Fault::Malformed(error.to_string()))?;
        // The node itself checks that the user data is this connection's.
        Ok(Verified::new(profile, Binding::Exact(user_data.into())))
    }
}

fn read_line(stream: &TcpStream) -> io::Result<String> {
    BufReader::new(stream).lines().next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))
}

/// The maker's service. It accepts each of its challenges once.
fn serve(listener: &TcpListener, key: &hmac::Key) -> Result<(), Box<dyn Error>> {
    let mut open = HashSet::new();
    loop {
        let (mut stream, _) = listener.accept()?;
        let answer = if let Some((challenge, evidence)) = read_line(&stream)?.split_once(' ') {
            let signed = hex::decode([challenge, evidence].concat())?;
            let (message, mac) = signed.split_at(signed.len().saturating_sub(32));
            let is_genuine = open.remove(challenge) && hmac::verify(key, message, mac).is_ok();
            if is_genuine { "genuine" } else { "forged" }.into()
        } else {
            let mut challenge = [0; 16];
            aws_lc_rs::rand::fill(&mut challenge)?;
            open.insert(hex::encode(challenge));
            hex::encode(challenge)
        };
        writeln!(stream, "{answer}")?;
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let platform: Platform = "token".parse()?;
    let new_key = || hmac::Key::generate(hmac::HMAC_SHA256, &aws_lc_rs::rand::SystemRandom::new());
    let key = new_key()?;
    let firmware = digest::digest(&digest::SHA256, b"firmware 1.0");
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let service = listener.local_addr()?;
    let makers_key = key.clone();
    std::thread::spawn(move || {
        serve(&listener, &makers_key).map_err(|error| eprintln!("service: {error}"))
    });

    let mut registry = Registry::built_in();
    registry.register(Arc::new(TokenVerifier { platform: platform.clone(), service }));
    let rule = format!(
        "platform = 'token'\nroot = '{ROOT}'\nfirmware = '{}'\nvouch = true",
        hex::encode(firmware)
    );
    let policy =
        Policy::parse(&format!("network = 'example'\n[[allow]]\n{rule}"), &registry.schemas())?;
    let node = |key| {
        let token = Token { platform: platform.clone(), key, firmware };
        Node::builder(policy.clone()).registry(registry.clone()).attester(Arc::new(token))
    };

    let first = node(key.clone()).listen("127.0.0.1:0".parse()?).start().await?;
    let second = node(key).seed(first.addresses()[0].clone()).start().await?;
    for (node, other) in [(&first, &second), (&second, &first)] {
        tokio::time::timeout(PATIENCE, node.wait_until(|node| node.is_trusted(other.id()))).await?;
        println!("{} trusts {} (emulated token)", node.id().short(), other.id().short());
    }

    let counterfeit = node(new_key()?).seed(first.addresses()[0].clone()).start().await?;
    tokio::time::timeout(PATIENCE, first.wait_until(|node| !node.refusals().is_empty())).await?;
    let verdict = first.check(counterfeit.id());
    assert!(!verdict.trusted);
    println!(
        "{} refuses {}: {}",
        first.id().short(),
        counterfeit.id().short(),
        verdict.reasons.join("; ")
    );
    Ok(())
}

#[test]
fn genuine_tokens_come_to_trust_each_other_and_a_counterfeit_is_refused()
-> Result<(), Box<dyn Error>> {
    main()
}
