//! Logs that replay correctly and still lie: relabelled, reordered or added to after the boot.

use crate::boot::{self, HANDOVER, Registers, secure_boot_variable};
use crate::formats::digest::Hash;
use crate::formats::event_log::runtime::{dstack_data, dstack_event};
use crate::formats::event_log::{Event, Family, Log, RTMR};

const BANK: Hash = Hash::Sha384;

fn plain(index: u32, data: &[u8]) -> Event {
    Event::new(index, 0xd, BANK, data, data)
}

fn grub(prefix: &str, text: &str) -> Event {
    Event::new(8, 0xd, BANK, text.as_bytes(), format!("{prefix}: {text}\0").as_bytes())
}

fn hidden(event: Event) -> Event {
    Event { data: Vec::new(), ..event }
}

/// One claim from a log that replays to registers of which `unquoted` are left out.
fn claim_without(unquoted: &[u32], family: Family, events: Vec<Event>, name: &str) -> String {
    let log = Log { family, events };
    let mut values = log.replay(BANK).unwrap();
    for index in 1..14 {
        values.entry(index).or_insert(vec![0; 48]);
    }
    values.retain(|index, _| !unquoted.contains(index));
    match boot::examine(&[log], &Registers { family, bank: BANK, values }) {
        Ok(found) => {
            found.claims.iter().find(|it| it.0 == name).map_or("none".into(), |it| it.1.to_string())
        }
        Err(fault) => fault.code().into(),
    }
}

fn claim(family: Family, events: Vec<Event>, name: &str) -> String {
    claim_without(&[], family, events, name)
}

#[test]
fn a_root_user_cannot_pass_off_another_command_line() {
    let line = |events| claim(Family::Pcr, events, "kernel_cmdline");
    let boot =
        |text: &str| vec![grub("grub_cmd", &format!("linux {text}")), grub("kernel_cmdline", text)];
    assert_eq!(line(boot("evil")), "evil");
    assert_eq!(
        line([boot("evil"), vec![plain(5, HANDOVER)], boot("good")].concat()),
        "event-log-mismatch"
    );
    let relabelled = vec![grub("grub_cmd", "linux evil"), grub("grub_cmd", "evil")];
    assert_eq!(line([relabelled, boot("good")].concat()), "none");
    assert_eq!(line(boot("evil").into_iter().map(hidden).chain(boot("good")).collect()), "none");
    assert_eq!(line([vec![plain(5, HANDOVER)], boot("late")].concat()), "none");

    // It extends PCR 12 as systemd-boot would, and leaves GRUB's PCR out of the quote.
    let utf16 = Vec::from_iter("good\0".encode_utf16().flat_map(u16::to_le_bytes));
    let events = [vec![plain(4, b"loader"), plain(12, &utf16)], boot("evil")].concat();
    assert_eq!(claim_without(&[8], Family::Pcr, events, "kernel_cmdline"), "none");
}

#[test]
fn secure_boot_is_read_by_digest_and_only_before_the_separator() {
    let state = |events| claim(Family::Pcr, events, "secure_boot");
    let [off, on] = [0, 1].map(|value| plain(7, &secure_boot_variable(&[value])));
    assert_eq!(state(vec![Event { kind: 99, ..hidden(off.clone()) }, on.clone()]), "false");
    assert_eq!(state(vec![plain(7, &[0; 4]), on.clone()]), "none");
    assert_eq!(state(vec![Event { data: on.data, ..off }]), "event-log-mismatch");
}

#[test]
fn an_app_cannot_name_itself() {
    let hash = |events| claim(Family::Rtmr, events, "compose_hash");
    let [evil, good] = [1, 2].map(|byte| dstack_event("compose-hash", &[byte]));
    let ready = dstack_event("system-ready", &[]);
    assert_eq!(hash(vec![evil.clone(), ready.clone()]), "01");
    assert_eq!(hash(vec![evil.clone(), ready.clone(), good.clone()]), "event-log-mismatch");
    assert_eq!(hash(vec![hidden(evil.clone()), hidden(ready.clone()), good.clone()]), "none");
    assert_eq!(hash(vec![ready, good]), "none");
    assert_eq!(
        hash(vec![Event { data: dstack_data("compose-hash", &[2]), ..evil }]),
        "event-log-mismatch"
    );
}

#[test]
fn the_boot_digest_leaves_out_only_a_true_partition_table_and_names_its_registers() {
    let digest = |extra: Vec<Event>| {
        let boot = vec![plain(RTMR[1], b"MZ loader"), plain(RTMR[2], b"kernel")];
        claim(Family::Rtmr, [extra, boot].concat(), "boot_digest")
    };
    assert_eq!(digest(vec![]), digest(vec![plain(RTMR[1], b"EFI PART of any size")]));
    let posing =
        Event { data: b"EFI PART".into(), kind: 0x8000_0006, ..plain(RTMR[1], b"MZ rogue") };
    assert_ne!(digest(vec![]), digest(vec![posing]));

    let boot = vec![plain(4, b"MZ loader"), plain(9, b"initrd")];
    let rogue = [boot.clone(), vec![plain(12, b"init=/bin/sh")]].concat();
    assert_ne!(
        claim(Family::Pcr, boot, "boot_digest"),
        claim_without(&[12], Family::Pcr, rogue, "boot_digest")
    );
}

#[test]
fn dstacks_second_form_of_event_is_hashed_as_canonical_json() {
    let json = r#"[{"imr":3,"event_type":134217729,"event":"compose-hash","event_payload":"abcd","version":2}]"#;
    let (log, _) = Log::parse(json.as_bytes()).unwrap();
    let digest = const_hex::encode(log.events[0].digest(BANK).unwrap());
    assert!(digest.starts_with("9dde1673f544") && digest.ends_with("ad7b"), "{digest}");
    assert_eq!(claim(Family::Rtmr, log.events, "compose_hash"), "abcd");
}

#[test]
fn a_boot_whose_initrd_nothing_measured_has_no_digest() {
    let events = vec![plain(4, b"MZ loader"), grub("grub_cmd", "linux ro")];
    assert_eq!(claim(Family::Pcr, events, "boot_digest"), "none");
}

#[test]
fn a_hardware_root_of_trust_starts_pcr_0_from_locality_4() {
    let event = Event { kind: 0x8000_0010, ..plain(0, b"HCRTM") };
    let expected = BANK.extend(&[&[0; 47][..], &[4]].concat(), event.digest(BANK).unwrap());
    assert_eq!(
        Log { family: Family::Pcr, events: vec![event] }.replay(BANK).unwrap()[&0],
        expected
    );
}
