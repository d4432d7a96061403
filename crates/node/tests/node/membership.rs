//! The permissioned and hardened modes, with real nodes and a real key generator.

use std::time::{Duration, Instant, SystemTime};

use careful_whisper_node::membership::{Consortium, KeyGenerator, Terms};
use careful_whisper_node::{Address, Builder, Node, Policy, Revocation, Target, Timestamp};
use tokio::io::AsyncReadExt;

use crate::support::{PATIENCE, all_trust, builder, operator, policy, until};

const SECOND: Duration = Duration::from_secs(1);

fn now() -> Timestamp {
    SystemTime::now().into()
}

fn consortium() -> Consortium {
    Consortium::in_memory(Terms::new("test")).unwrap()
}

struct Hardened {
    consortium: Consortium,
    address: Address,
    policy: Policy,
}

impl Hardened {
    /// The times are in seconds.
    async fn found(epoch: u32, prefetch: u32, lifetime: u32) -> (Self, KeyGenerator) {
        let mut terms = Terms::new("test");
        (terms.epoch, terms.prefetch) = (SECOND * epoch, SECOND * prefetch);
        let consortium = Consortium::in_memory(terms).unwrap();
        let generator = consortium.serve(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
        let policy = policy(&format!("lifetime = \"{lifetime}s\""), &["app"]);
        (Self { consortium, address: generator.address().clone(), policy }, generator)
    }

    fn member(&self, name: &str, seeds: &[&Node]) -> Builder {
        builder("app", &self.policy, seeds)
            .hardened(self.consortium.credentials(name).unwrap(), self.consortium.master_key())
            .key_generator([self.address.clone()], self.consortium.generator_key())
    }

    /// One node for each name, all trusting each other.
    async fn network(&self, names: &[&str]) -> Vec<Node> {
        let mut nodes: Vec<Node> = Vec::new();
        for name in names {
            nodes.push(self.member(name, &Vec::from_iter(nodes.first())).start().await.unwrap());
        }
        until("all trust each other", || all_trust(&nodes)).await;
        nodes
    }
}

async fn failure(dialler: &Node, listener: &Node) -> String {
    dialler.meet(&listener.addresses()[0]).await.unwrap_err().to_string()
}

#[tokio::test]
async fn members_meet_and_others_are_dropped_before_any_attestation() {
    let (ours, policy) = (consortium(), policy("", &["app"]));
    let start = async |credentials| {
        builder("app", &policy, &[])
            .without_gossip()
            .permissioned(credentials)
            .start()
            .await
            .unwrap()
    };
    let denied = ours.credentials("denied").unwrap();
    let revoked = ours.credentials("revoked").unwrap();
    let host = start(ours.credentials("host").unwrap().deny([denied.member()])).await;
    let target = [Target::Member(revoked.member())];
    host.revoke(Revocation::sign(&operator(), "test", target, false, now()).unwrap())
        .await
        .unwrap();

    let outsider = consortium().credentials("host").unwrap();
    for (credentials, why) in [
        (outsider, "none of the `authorities`"),
        (denied, "is denied"),
        (revoked, "has revoked member"),
    ] {
        let stranger = start(credentials).await;
        for error in [failure(&stranger, &host).await, failure(&host, &stranger).await] {
            assert!(error.contains(why), "{error}");
        }
        assert_eq!(stranger.status().attestations_verified, 0);
    }
    assert_eq!(host.status().attestations_verified, 0);

    let member = start(ours.credentials("member").unwrap()).await;
    member.meet(&host.addresses()[0]).await.unwrap();
    assert!(all_trust(&[host, member]));
}

#[tokio::test]
async fn a_mismatch_of_modes_is_named_on_both_sides() {
    let (hardened, _generator) = Hardened::found(3600, 3600, 3600).await;
    let plain = || builder("app", &hardened.policy, &[]);
    let permissioned = plain().permissioned(hardened.consortium.credentials("a").unwrap());
    let nodes = [
        ("open", plain().start().await.unwrap()),
        ("permissioned", permissioned.start().await.unwrap()),
        ("hardened", hardened.member("b", &[]).start().await.unwrap()),
    ];
    for (ours, node) in &nodes {
        for (theirs, other) in nodes.iter().filter(|(theirs, _)| theirs != ours) {
            let error = failure(node, other).await;
            assert!(
                error.contains(&format!("this node is {ours} and the peer is {theirs}")),
                "{error}"
            );
        }
        assert_eq!(node.trusted_count(), 0);
    }
}

#[tokio::test]
async fn a_meeting_at_the_very_start_waits_for_the_first_keys() {
    let (hardened, _generator) = Hardened::found(3600, 3600, 3600).await;
    let first = hardened.member("a", &[]).start().await.unwrap();
    let second = hardened.member("b", &[]).start().await.unwrap();
    second.meet(&first.addresses()[0]).await.unwrap();
    assert!(first.refusals().is_empty() && second.refusals().is_empty());
    let member = hardened.consortium.credentials("b").unwrap().member();
    assert_eq!(first.peer(second.id()).unwrap().member, Some(member));
}

#[tokio::test]
async fn nodes_start_while_the_generator_is_down_and_join_once_it_is_up() {
    let (hardened, generator) = Hardened::found(3600, 3600, 3600).await;
    generator.shutdown().await;
    let first = hardened.member("a", &[]).start().await.unwrap();
    let nodes = [hardened.member("b", &[&first]).start().await.unwrap(), first];
    until("an attestation fails for want of a key", || {
        nodes[0].refusals().iter().any(|refusal| refusal.reasons[0].contains("no signing key"))
    })
    .await;
    assert_eq!(nodes[0].trusted_count() + nodes[1].trusted_count(), 0);
    let _generator = hardened.consortium.serve(&hardened.address).await.unwrap();
    until("both trust each other", || all_trust(&nodes)).await;
}

#[tokio::test]
async fn a_generator_that_does_not_prove_the_pinned_key_is_not_used() {
    let (hardened, _generator) = Hardened::found(3600, 3600, 3600).await;
    let host = hardened.member("a", &[]).start().await.unwrap();
    let pinned = consortium().generator_key();
    let node = hardened.member("b", &[&host]).key_generator([hardened.address.clone()], pinned);
    let node = node.start().await.unwrap();
    until("it is refused for want of a key", || {
        host.refusals().iter().any(|refusal| refusal.reasons[0].contains("it has no signing key"))
    })
    .await;
    assert!(!host.is_trusted(node.id()));
}

#[tokio::test]
async fn a_hardened_node_with_no_generator_does_not_start() {
    let ours = consortium();
    let node = builder("app", &policy("", &["app"]), &[])
        .hardened(ours.credentials("a").unwrap(), ours.master_key());
    assert!(node.start().await.unwrap_err().to_string().contains("`generator`"));
}

#[tokio::test]
async fn trust_has_no_gap_across_epochs_while_the_generator_is_down() {
    let (epoch, lifetime) = (2, 12);
    let (hardened, generator) = Hardened::found(epoch, 600, lifetime).await;
    let nodes = hardened.network(&["a", "b", "c", "d"]).await;
    let mut changes: Vec<_> = nodes.iter().map(Node::subscribe).collect();
    generator.shutdown().await;

    // Every record from before the outage has expired by then, and six epochs have ended.
    let late = now() + SECOND * lifetime;
    until("every record is signed with a key that was fetched ahead", || {
        assert!(all_trust(&nodes));
        nodes.iter().flat_map(Node::peers).all(|peer| peer.attested_at >= late)
    })
    .await;
    for changes in &mut changes {
        assert!(changes.try_recv().is_err(), "trust changed");
    }
}

#[tokio::test]
async fn a_denied_member_is_trusted_by_nobody_once_its_keys_and_last_record_run_out() {
    let (epoch, prefetch, lifetime) = (1, 4, 6);
    let (hardened, _generator) = Hardened::found(epoch, prefetch, lifetime).await;
    let nodes = hardened.network(&["a", "b", "c", "denied"]).await;
    let (honest, denied) = (&nodes[..3], nodes[3].id());
    let reborn = hardened.member("denied", &[&nodes[0]]);
    let member = hardened.consortium.credentials("denied").unwrap().member();
    hardened.consortium.deny(member).unwrap();
    let end = now() + SECOND * (prefetch + epoch + lifetime);

    // A renewed certificate and a new node key do not help it.
    let reborn = reborn.start().await.unwrap();
    until("the window has passed, and the others have renewed since", || {
        for node in honest {
            assert!(node.peer(denied).is_none_or(|peer| peer.expires_at <= end));
            assert!(!node.is_trusted(reborn.id()));
        }
        let renewed = honest.iter().flat_map(Node::peers).all(|peer| peer.attested_at >= end);
        renewed && all_trust(honest)
    })
    .await;
    for node in honest {
        nodes[3].meet(&node.addresses()[0]).await.unwrap();
        assert!(!node.is_trusted(denied));
        assert!(node.check(denied).reasons.concat().contains("no signing key"));
    }
}

#[tokio::test]
async fn a_revoked_member_is_dropped_at_once_with_the_records_that_it_issued() {
    let (hardened, _generator) = Hardened::found(3600, 3600, 3600).await;
    let nodes = hardened.network(&["a", "b", "revoked", "revoked"]).await;
    // Only the revoked member ever attests this node.
    let vouched = hardened.member("c", &[]).without_gossip().start().await.unwrap();
    vouched.meet(&nodes[2].addresses()[0]).await.unwrap();
    vouched.shutdown().await.unwrap();
    until("its record has spread", || nodes.iter().all(|node| node.is_trusted(vouched.id()))).await;

    let target = [Target::Member(hardened.consortium.credentials("revoked").unwrap().member())];
    let revocation = Revocation::sign(&operator(), "test", target, false, now()).unwrap();
    nodes[0].revoke(revocation).await.unwrap();
    let has_dropped = |node: &Node| {
        [&nodes[2], &nodes[3], &vouched].iter().all(|gone| !node.is_trusted(gone.id()))
    };
    assert!(has_dropped(&nodes[0]));
    until("the revocation has spread", || has_dropped(&nodes[1]) && all_trust(&nodes[..2])).await;
}

#[tokio::test]
async fn the_generator_turns_away_connections_past_its_limit_and_ends_silent_ones() {
    let folder = tempfile::tempdir().unwrap();
    let config = Consortium::create(folder.path(), &Terms::new("test"), None).unwrap();
    let text = std::fs::read_to_string(&config).unwrap();
    let closed = async |limits: &str, count: usize| {
        std::fs::write(&config, format!("{text}[limits]\n{limits}")).unwrap();
        let loopback = "127.0.0.1:0".parse().unwrap();
        let generator = Consortium::open(&config).unwrap().serve(&loopback).await.unwrap();
        let mut streams = Vec::new();
        for _ in 0..count {
            streams.push(
                tokio::net::TcpStream::connect(generator.address().to_string()).await.unwrap(),
            );
        }
        let mut last = streams.pop().unwrap();
        tokio::time::timeout(PATIENCE, last.read(&mut [0])).await.unwrap().unwrap() == 0
    };
    assert!(closed("handshakes_per_source = 2\ntimeout = \"1h\"", 3).await);
    let began = Instant::now();
    assert!(closed("timeout = \"200ms\"", 1).await && began.elapsed() >= SECOND / 5);
}
