//! What the credential check and the generator refuse, which no well-behaved node would send.

use std::time::{Duration, SystemTime};

use careful_whisper_core::ibs::EpochKey;
use careful_whisper_core::{Channel, Identity, NodeKey, Outcome, Role};

use super::{Consortium, Terms};
use crate::Timestamp;
use crate::member::Credentials;
use crate::member::wire::{self, Reply, Request};

const HOUR: Duration = Duration::from_secs(3600);

fn now() -> Timestamp {
    SystemTime::now().into()
}

fn founded() -> (Consortium, Credentials) {
    let consortium = Consortium::in_memory(Terms::new("test")).unwrap();
    let credentials = consortium.credentials("acme").unwrap();
    (consortium, credentials)
}

fn channel(node: u8, exporter: u8) -> Channel {
    let key = NodeKey::new("test", Identity::from_seed(&[node; 32]).public_key()).unwrap();
    Channel::new(key, Role::Listener, [exporter; 48])
}

fn request(
    consortium: &Consortium,
    member: &Credentials,
    network: &str,
    channel: &Channel,
) -> Vec<u8> {
    let (node, generator) = (channel.peer.public_key(), consortium.generator_key());
    let credential = member.prove(&wire::binding(network, node, generator, &channel.exporter));
    Request { network, credential: &credential.unwrap() }.encode()
}

fn refusal(outcome: Outcome) -> String {
    match outcome {
        Outcome::Rejected(why) => why,
        _ => panic!("it was not rejected"),
    }
}

#[test]
fn a_credential_holds_only_for_its_own_connection() {
    let (_, member) = founded();
    let credential = member.prove(&[1; 64]).unwrap();
    assert!(
        matches!(member.check(&credential, &[1; 64], now()), Outcome::Membership(found) if (found.member, found.until) == (member.member(), member.expires_at()))
    );
    assert!(refusal(member.check(&credential, &[2; 64], now())).contains("did not sign"));
}

#[test]
fn a_credential_that_is_cut_short_or_changed_anywhere_is_rejected() {
    let (_, member) = founded();
    let credential = member.prove(&[1; 64]).unwrap();
    for at in 0..credential.len() {
        let mut changed = credential.clone();
        changed[at] ^= 1;
        refusal(member.check(&changed, &[1; 64], now()));
        refusal(member.check(&credential[..at], &[1; 64], now()));
    }
}

#[test]
fn a_certificate_counts_from_a_little_before_its_start_until_its_end() {
    let (_, member) = founded();
    let check = |time| member.check(&member.prove(&[1; 64]).unwrap(), &[1; 64], time);
    assert!(matches!(check(now() - HOUR / 30), Outcome::Membership(_)));
    assert!(refusal(check(now() - HOUR)).contains("is not valid until"));
    assert!(refusal(check(member.expires_at() + HOUR)).contains("expired at"));
}

#[test]
fn a_member_is_its_name_under_one_ca_whatever_its_key() {
    let ((consortium, member), (_, namesake)) = (founded(), founded());
    assert_eq!(consortium.credentials("acme").unwrap().member(), member.member());
    assert_ne!(consortium.credentials("other").unwrap().member(), member.member());
    assert_ne!(namesake.member(), member.member());
}

#[test]
fn the_window_runs_from_the_present_epoch_to_the_last_that_begins_within_the_prefetch() {
    let mut terms = Terms::new("test");
    (terms.epoch, terms.prefetch) = (Duration::from_secs(10), Duration::from_secs(25));
    let window = |millis| -> (Vec<u64>, u128) {
        let now = Timestamp::from_millis(millis);
        (
            terms.window(now).map(|epoch| epoch.start.as_secs()).collect(),
            terms.next_opening(now).as_millis(),
        )
    };
    assert_eq!(window(100_000), (vec![100, 110, 120], 5000));
    assert_eq!(window(104_999), (vec![100, 110, 120], 1));
    assert_eq!(window(105_000), (vec![100, 110, 120, 130], 10_000));
    assert_eq!(window(110_000), (vec![110, 120, 130], 5000));
}

#[test]
fn the_widest_window_fits_one_message() {
    let mut terms = Terms::new("test");
    terms.prefetch = terms.epoch * 398;
    let (consortium, channel) = (Consortium::in_memory(terms.clone()).unwrap(), channel(1, 1));
    let request = request(&consortium, &consortium.credentials("acme").unwrap(), "test", &channel);
    assert!(
        consortium.grant(&channel, &request, now()).unwrap().encode().len()
            <= wire::MAX_FRAME_BYTES
    );
    terms.prefetch += Duration::from_millis(1);
    assert!(terms.check().unwrap_err().to_string().contains("398 epochs"));
}

#[test]
fn keys_are_for_the_node_that_the_connection_proves_and_no_other() {
    let ((consortium, member), ours, theirs) = (founded(), channel(1, 1), channel(2, 1));
    let request = request(&consortium, &member, "test", &ours);
    let reply = consortium.grant(&ours, &request, now()).unwrap().encode();
    let Some(Reply::Granted { keys, .. }) = Reply::decode(&reply) else { panic!("no keys") };
    assert_eq!(keys.len(), 25);
    for (epoch, bytes) in &keys {
        let fits = |node| {
            EpochKey::from_bytes(
                consortium.master_key(),
                "test",
                member.member(),
                node,
                *epoch,
                bytes,
            )
            .is_some()
        };
        assert!(fits(ours.peer.id()) && !fits(theirs.peer.id()));
    }
    for other in [theirs, channel(1, 2)] {
        assert!(consortium.grant(&other, &request, now()).err().unwrap().contains("did not sign"));
    }
}

#[test]
fn outsiders_other_networks_and_denied_members_get_no_keys() {
    let ((consortium, member), (_, outsider)) = (founded(), founded());
    let renewed = consortium.credentials("acme").unwrap();
    let why = |member, network, node| {
        let request = request(&consortium, member, network, &channel(node, 1));
        consortium.grant(&channel(node, 1), &request, now()).err().unwrap_or_default()
    };
    assert!(why(&outsider, "test", 1).contains("none of the `authorities`"));
    assert!(why(&member, "other", 1).contains("serves \"test\""));
    assert_eq!(why(&member, "test", 1), "");
    consortium.deny(member.member()).unwrap();
    assert!(why(&member, "test", 1).contains("is denied"));
    assert!(why(&renewed, "test", 2).contains("is denied"));
}

#[test]
fn no_key_is_issued_for_an_epoch_after_the_certificate_ends() {
    let ((consortium, member), channel) = (founded(), channel(1, 1));
    let request = request(&consortium, &member, "test", &channel);
    let reply = consortium.grant(&channel, &request, member.expires_at() - 3 * HOUR);
    let Ok(Reply::Granted { keys, .. }) = reply else { panic!("no keys") };
    assert_eq!(keys.len(), 4);
}

#[test]
fn a_denylist_that_has_gone_missing_stops_all_keys() {
    let folder = tempfile::tempdir().unwrap();
    let config = Consortium::create(folder.path(), &Terms::new("test"), None).unwrap();
    let (consortium, channel) = (Consortium::open(&config).unwrap(), channel(1, 1));
    let request = request(&consortium, &consortium.credentials("acme").unwrap(), "test", &channel);
    assert!(consortium.grant(&channel, &request, now()).is_ok());
    std::fs::remove_dir(folder.path().join("consortium/denied")).unwrap();
    assert!(consortium.grant(&channel, &request, now()).err().unwrap().contains("denylist"));
    assert!(Consortium::open(&config).unwrap_err().to_string().contains("denylist"));
}

#[tokio::test]
async fn a_message_past_the_limit_is_refused_at_its_length() {
    let length = (wire::MAX_FRAME_BYTES as u32 + 1).to_be_bytes();
    let error = wire::receive(&mut length.as_slice()).await.unwrap_err();
    assert!(error.to_string().contains("past the limit"));
}
