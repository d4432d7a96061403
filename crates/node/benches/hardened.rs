//! The CPU time and bytes of a relayed hardened record, against a direct SEV-SNP attestation.
//!
//!     cargo bench -p careful-whisper-node --bench hardened
//!
//! The evidence is EMULATED, and goes through the production verifier. Both ends are counted, in
//! the CPU time of the whole process, since a node verifies on worker threads.
#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use careful_whisper_core::ibs::{Epoch, MasterSecret};
use careful_whisper_core::{
    Channel, Config, Endpoint, Facts, HardwareId, Identity, Meeting, MemberId, Mode, NodeId,
    Outcome, Platform, Policy, Profile, Proof, Record, Role, Task, Timestamp,
};
use careful_whisper_evidence::Registry;
use careful_whisper_evidence::emulate::{Guest, Vendor};
use careful_whisper_node::{Node, files};
use rustix::time::{ClockId, clock_gettime};

const ROUNDS: usize = 41;
const BATCHES: [usize; 4] = [1, 16, 200, 1024];
const HOUR: Duration = Duration::from_secs(3600);
const MEMBER: MemberId = MemberId::from_bytes([1; 16]);

fn microseconds() -> f64 {
    let time = clock_gettime(ClockId::ProcessCPUTime);
    time.tv_sec as f64 * 1e6 + time.tv_nsec as f64 / 1e3
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// Two endpoints that trust each other, with a meeting between them kept open in memory.
struct Link {
    ends: [(Endpoint, Meeting); 2],
    master: MasterSecret,
    profile: Profile,
    now: Timestamp,
}

impl Link {
    fn open(mode: Mode, policy: &Policy, profile: &Profile) -> Self {
        let (master, now) = (MasterSecret::from_seed(&[7; 32]), SystemTime::now().into());
        let mut config = Config::default();
        (config.mode, config.master_key) = (mode, Some(master.public()));
        let endpoints = [1, 2].map(|seed| {
            let key = Identity::from_seed(&[seed; 32]).public_key();
            Endpoint::new(key, Arc::new(policy.clone()), config.clone(), [seed; 32]).unwrap()
        });
        let keys = endpoints.each_ref().map(Endpoint::key);
        let ends = [(0, Role::Dialler), (1, Role::Listener)].map(|(side, role)| {
            let mut endpoint = endpoints[side].clone();
            for key in keys {
                endpoint.restore(record(mode, &master, profile, key.id(), now), now).unwrap();
            }
            let mut channel = Channel::new(keys[1 - side], role, [3; 48]);
            channel.keep = true;
            let meeting = Meeting::new(&mut endpoint, channel, now);
            (endpoint, meeting)
        });
        let mut link = Self { ends, master, profile: profile.clone(), now };
        link.settle();
        assert!(link.ends.iter().all(|(_, meeting)| meeting.is_link()));
        link
    }

    /// Passes bytes until both ends are silent, and returns how many.
    fn settle(&mut self) -> usize {
        let (mut bytes, mut total, mut silent) = (Vec::new(), 0, 0);
        for side in (0..2).cycle() {
            let (endpoint, meeting) = &mut self.ends[side];
            meeting.handle_bytes(endpoint, &std::mem::take(&mut bytes), self.now).unwrap();
            // Membership is checked once, as the link opens, and is not timed.
            while let Some(task) = meeting.poll_task() {
                let outcome = match task {
                    Task::ProveMembership { .. } => Outcome::Credential(vec![0]),
                    Task::CheckMembership { .. } => Outcome::Member(MEMBER, Timestamp::NEVER),
                    other => panic!("relaying should not need {other:?}"),
                };
                meeting.handle_outcome(endpoint, outcome, self.now).unwrap();
            }
            meeting.poll_transmit(endpoint, &mut bytes, self.now).unwrap();
            total += bytes.len();
            silent = if bytes.is_empty() { silent + 1 } else { 0 };
            if silent == 2 {
                break;
            }
        }
        total
    }

    /// The microseconds and bytes that each of `count` new records takes to become trusted.
    fn relay(&mut self, count: usize) -> (f64, f64) {
        let (sender, now) = (&mut self.ends[0].0, self.now);
        for _ in 0..count {
            let subject = NodeId::from_bytes(*files::random().unwrap());
            let record = record(sender.config().mode, &self.master, &self.profile, subject, now);
            sender.restore(record, now).unwrap();
        }
        let (before, began) = (self.ends[1].0.trusted_count(), microseconds());
        let bytes = self.settle();
        let spent = microseconds() - began;
        assert_eq!(self.ends[1].0.trusted_count(), before + count);
        (spent / count as f64, bytes as f64 / count as f64)
    }
}

/// A record with a machine, an address and an issuer of its own.
fn record(
    mode: Mode,
    master: &MasterSecret,
    profile: &Profile,
    subject: NodeId,
    now: Timestamp,
) -> Record {
    let facts = Facts::new(subject, HardwareId::of(subject.as_bytes()), now, HOUR);
    let mut record = Record::new(facts, profile.clone());
    record.address = Some("192.0.2.1:7400".parse().unwrap());
    record.proof = (mode == Mode::Hardened).then(|| {
        let issuer = NodeId::from_bytes(subject.as_bytes().map(|byte| !byte));
        let epoch = Epoch { start: now - HOUR, end: now + HOUR };
        let [ours, theirs] = [subject, issuer].map(|id| master.extract("bench", MEMBER, id, epoch));
        Proof::sign(&facts, profile.id(), &ours, issuer, &theirs)
    });
    record
}

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let (vendor, guest) = (Vendor::generate(&Platform::SEV_SNP).unwrap(), Guest::new("app", "one"));
    let text = format!("network = \"bench\"\n[[allow]]\n{}", vendor.allow_rule(&guest).unwrap());
    let policy = Policy::parse(&text, &Registry::built_in().schemas()).unwrap();
    let attester = vendor.attester(&guest).unwrap();
    let start = async || {
        let builder = Node::builder(policy.clone()).attester(attester.clone()).without_gossip();
        builder.listen("127.0.0.1:0".parse().unwrap()).start().await.unwrap()
    };
    let (verifier, prover) = (start().await, start().await);
    verifier.meet(&prover.addresses()[0]).await.unwrap();
    let profile = verifier.peer(prover.id()).unwrap().profile;

    // The cheapest direct attestation: open mode, one way, with the whole chain already cached.
    let direct = async || {
        let (before, began) = (verifier.status().attestations_verified, microseconds());
        assert!(verifier.reattest(prover.id()).await.unwrap().trusted);
        let met = microseconds();
        // On hardware the firmware signs the report, so the emulator's signing is taken off.
        attester.attest(&[0; 64], &[]).unwrap();
        let spent = (met - began) - (microseconds() - met);
        assert_eq!(verifier.status().attestations_verified, before + 1);
        spent
    };

    println!("batch  direct µs  hardened µs  hardened/direct  open µs  hardened bytes  open bytes");
    for count in BATCHES {
        let mut links =
            [Mode::Hardened, Mode::Open].map(|mode| Link::open(mode, &policy, &profile));
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push((direct().await, links[0].relay(count), links[1].relay(count)));
        }
        println!(
            "{count:>5} {:>10.0} {:>12.1} {:>16.3} {:>8.1} {:>15.0} {:>11.0}",
            median(rounds.iter().map(|(direct, ..)| *direct)),
            median(rounds.iter().map(|(_, hardened, _)| hardened.0)),
            median(rounds.iter().map(|(direct, hardened, _)| hardened.0 / direct)),
            median(rounds.iter().map(|(.., open)| open.0)),
            median(rounds.iter().map(|(_, hardened, _)| hardened.1)),
            median(rounds.iter().map(|(.., open)| open.1)),
        );
    }
}
