//! What `[device]` adds to a fake TDX machine's evidence.

use std::sync::Arc;

use careful_whisper_core::Platform;

use super::fake::Fake;
use crate::factory::Guest;
use crate::formats::digest::Hash;
use crate::formats::event_log::Family;
use crate::formats::x509::Curve;
use crate::hardware::attachments::TDX_LOG;
use crate::hardware::{Options, open_on};
use crate::platforms::nvidia::{self, emulate::Gpu};
use crate::tests::{SECRETS, USER_DATA, root, vendor, verify};
use crate::{Evidence, formats::attachment::Attachment, formats::digest::sha256};

fn log_of(guest: &Guest) -> Vec<u8> {
    let mut log = guest.boot(Family::Rtmr, Hash::Sha384).unwrap().log();
    log.resize(Evidence::MAX_BYTES, 0xff);
    log
}

fn machine(guest: &Guest) -> Fake {
    let vendor = vendor(&Platform::TDX);
    Fake { tee: Some(vendor.attester(guest).unwrap()), ..Fake::of(&vendor) }
}

fn refusal(fake: Fake, options: Options) -> String {
    open_on(Arc::new(fake), None, &options).err().unwrap().to_string()
}

#[test]
fn the_firmwares_log_is_read_once_and_sent_without_its_padding() {
    let guest = Guest::new("api", "one").kernel_cmdline("/vmlinuz quiet");
    let fake = Arc::new(machine(&guest));
    fake.set(TDX_LOG, &log_of(&guest));
    let attester =
        open_on(fake.clone(), None, &Options { event_log: true, ..Options::default() }).unwrap();
    fake.files.lock().unwrap().remove(TDX_LOG);

    let mut evidence = attester.attest(&USER_DATA, &[]).unwrap();
    assert!(evidence.size() < 8192, "{}", evidence.size());
    let vendor = vendor(&Platform::TDX);
    let plain =
        vendor.attester(&Guest::new("api", "one")).unwrap().attest(&USER_DATA, &[]).unwrap();
    evidence.endorsements.extend(plain.endorsements);
    assert_eq!(
        verify(&evidence, vendor.root()).unwrap().claims()["kernel_cmdline"],
        "/vmlinuz quiet"
    );
}

#[test]
fn a_node_does_not_start_without_what_it_is_told_to_send() {
    let guest = Guest::new("api", "one").event_log(true);
    let with_log = || Options { event_log: true, ..Options::default() };
    assert!(refusal(machine(&guest), with_log()).contains(TDX_LOG));
    for (log, words) in [
        (log_of(&guest.clone().kernel_cmdline("x")), "does not replay"),
        (log_of(&guest)[..500].into(), "truncated"),
    ] {
        let fake = machine(&guest);
        fake.set(TDX_LOG, &log);
        assert!(refusal(fake, with_log()).contains(words), "{words}");
    }
    assert!(refusal(Fake::of(&vendor(&Platform::SGX)), with_log()).contains("no registers"));
    assert!(
        refusal(machine(&guest), Options { gpus: true, ..Options::default() }).contains("no GPU")
    );
    assert!(
        refusal(machine(&guest), Options { cpu_report: true, ..Options::default() })
            .contains("for gce")
    );
}

#[test]
fn a_runtime_log_is_read_anew_for_each_attestation() {
    let guest = Guest::new("api", "one").app("shop");
    let fake = Arc::new(machine(&guest));
    let hash = const_hex::encode(sha256(b"shop"));
    let event = |name: &str, payload: &str| serde_json::json!({ "imr": 3, "event_type": 0x0800_0001, "event": name, "event_payload": payload });
    let mut events =
        vec![event("app-id", &hash[..40]), event("compose-hash", &hash), event("system-ready", "")];
    fake.set("/run/events", &serde_json::to_vec(&events).unwrap());
    let options = Options { runtime_log: Some("/run/events".into()), ..Options::default() };
    let attester = open_on(fake.clone(), None, &options).unwrap();
    events.push(event("later", "01"));
    let log = serde_json::to_vec(&events).unwrap();
    fake.set("/run/events", &log);
    assert_eq!(
        attester.attest(&USER_DATA, &[]).unwrap().endorsements,
        [Attachment::EventLog.write(&log)]
    );
}

#[test]
fn each_gpu_answers_for_the_user_data_and_brings_its_chain() {
    let guest = Guest::new("api", "one");
    let (root, _) = root("NVIDIA", Curve::P384);
    let gpus = (0..2).map(|slot| Gpu::new(&root, &SECRETS, &guest, slot).unwrap()).collect();
    let options = Options { gpus: true, ..Options::default() };
    let attester = open_on(Arc::new(Fake { gpus, ..machine(&guest) }), None, &options).unwrap();
    let endorsements = attester.attest(&USER_DATA, &[]).unwrap().endorsements;
    assert_eq!(endorsements.len(), 2);
    for endorsement in endorsements {
        let (report, chain) =
            nvidia::Report::parse(Attachment::read(&endorsement).unwrap().1).unwrap();
        assert_eq!(*report.nonce, sha256(&USER_DATA));
        assert!(chain.starts_with(&[0x30, 0x82]) && chain.ends_with(&root.certificate));
    }
}
