//! A TPM's responses, served on a unix socket to the TPM and Azure attesters.
//!
//! The first byte picks the attester. The rest is the bodies of responses, each behind its length.

#![no_main]

use std::io::{Read, Write};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::{LazyLock, Mutex};

use careful_whisper_core::Platform;
use careful_whisper_evidence::hardware::{self, Options};
use careful_whisper_fuzz::{assert_printable, cases, seed};

static SCRIPT: Mutex<Vec<u8>> = Mutex::new(Vec::new());
static OPTIONS: LazyLock<Options> = LazyLock::new(|| {
    let path = std::env::temp_dir().join("careful-whisper-fuzz-tpm.sock");
    serve(&path);
    let mut options = Options::default();
    (options.tpm, options.pcrs) = (Some(path), Some("sha256:0".into()));
    options
});

fn next_response() -> Option<Vec<u8>> {
    let mut script = SCRIPT.lock().unwrap();
    let end = 2 + usize::from(u16::from_be_bytes(*script.first_chunk()?));
    let size = 8 + end as u32;
    let response = [&[0x80, 1], &size.to_be_bytes()[..], &[0; 4], script.get(2..end)?].concat();
    script.drain(..end);
    Some(response)
}

fn serve(path: &Path) {
    let _ = std::fs::remove_file(path);
    let listener = UnixListener::bind(path).unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            while matches!(stream.read(&mut [0; 4096]), Ok(1..))
                && next_response().is_some_and(|response| stream.write_all(&response).is_ok())
            {
            }
        }
    });
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}

/// The parameters of a response to a command that had a session.
fn parameters(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let case = cases::all().into_iter().find(|case| case.evidence.platform == Platform::TPM);
    let evidence = case.unwrap().evidence;
    let pcr = [&b"\0\0\0\0\0\0\0\x01\0\x0b\x03\x01\0\0\0\0\0\x01"[..], &sized(&[0; 32])].concat();
    // A restricted ECDSA key on P-256.
    let head = b"\0\x23\0\x0b\0\x05\x04\x72\0\0\0\x10\0\x18\0\x0b\0\x03\0\x10";
    let public = [&head[..], &sized(&[1; 32]), &sized(&[2; 32])].concat();
    let key = [vec![0x80, 0, 0, 0], parameters(&sized(&public))].concat();
    let quote = parameters(&[sized(&evidence.bytes), evidence.endorsements[0].clone()].concat());
    let (flushed, nv_public) = (Vec::new(), sized(&[0, 0, 0, 8]));
    let tpm = [&pcr, &key, &flushed, &key, &quote, &pcr].map(|body| sized(body)).concat();
    let azure = [sized(&nv_public), sized(&parameters(&sized(b"HCLA\x01\0\0\0")))].concat();
    vec![[vec![0], tpm].concat(), [vec![1], azure].concat()]
}

libfuzzer_sys::fuzz_target!(init: seed(seeds), |input: &[u8]| {
    let [which, script @ ..] = input else { return };
    *SCRIPT.lock().unwrap() = script.to_vec();
    let outcome = match which % 2 {
        0 => hardware::open(Some(&Platform::TPM), &OPTIONS)
            .and_then(|tpm| tpm.attest(&[0; 64], &[]).map(drop)),
        // Only opened, as attesting on TDX would go on to call a quoting service.
        _ => hardware::open(Some(&Platform::AZURE), &OPTIONS).map(drop),
    };
    outcome.unwrap_or_else(assert_printable);
});
