//! A network of endpoints with a stand-in platform: evidence is a profile and its user data.

use std::sync::Arc;
use std::time::Duration;

use crate::hash::hash256;
use crate::*;

pub(crate) const START: Timestamp = Timestamp::from_secs(1_800_000_000);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);
const ROOT: Fingerprint = Fingerprint::from_bytes([7; 32]);

pub(crate) fn schemas() -> Vec<Schema> {
    let mut schema = Schema::new(Platform::SEV_SNP);
    schema.vendor_roots = vec![ROOT];
    schema.claims = vec![
        ClaimSpec::new("measurement", ClaimKind::Bytes(vec![1])).code(),
        ClaimSpec::new("instance", ClaimKind::Number).omittable(),
    ];
    schema.workload = vec![vec!["measurement".into()]];
    vec![schema]
}

pub(crate) fn profile(code: u8) -> Profile {
    Profile::new(Platform::SEV_SNP, ROOT, false, [("measurement", Claim::Bytes(vec![code]))])
        .unwrap()
}

pub(crate) fn operator() -> Identity {
    Identity::from_seed(&[0xee; 32])
}

/// Lets the codes in `vouch` vouch, and trusts those in `trust`. `top` goes above the rules.
pub(crate) fn policy(vouch: &[u8], trust: &[u8], top: &str) -> Arc<Policy> {
    let mut text =
        format!("network = \"test\"\noperators = \"{}\"\n{top}\n", operator().public_key());
    for (code, vouch) in
        vouch.iter().map(|code| (code, true)).chain(trust.iter().map(|code| (code, false)))
    {
        text += &format!(
            "[[allow]]\nplatform = \"sev-snp\"\nmeasurement = \"{code:02x}\"\nvouch = {vouch}\n"
        );
    }
    Arc::new(Policy::parse(&text, &schemas()).unwrap())
}

struct Shown(Profile, Option<HardwareId>, Vec<u8>);

impl Appraisal for Shown {
    fn profile(&self) -> &Profile {
        &self.0
    }

    fn hardware(&self) -> Option<HardwareId> {
        self.1
    }

    fn is_bound_to(&self, user_data: &[u8; 64]) -> bool {
        self.2 == user_data
    }
}

#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) endpoint: Endpoint,
    pub(crate) profile: Profile,
    /// Its hardware ID, and its member's ID.
    pub(crate) machine: [u8; 16],
}

impl Node {
    pub(crate) fn work(&self, task: Task) -> Outcome {
        match task {
            Task::ProveMembership { binding } => {
                Outcome::Credential([&self.machine[..], &binding].concat())
            }
            Task::CheckMembership { credential, binding } if credential[16..] == binding => {
                Outcome::Member(MemberId::from_bytes(*credential.first_chunk().unwrap()))
            }
            Task::CheckMembership { .. } => Outcome::Rejected("not bound".into()),
            Task::MakeChallenge { .. } => Outcome::Challenge(Vec::new()),
            Task::MakeEvidence { user_data, .. } => Outcome::Evidence {
                evidence: user_data.to_vec(),
                endorsements: vec![self.profile.as_bytes().to_vec(), self.machine.to_vec()],
            },
            Task::CheckEvidence { evidence, endorsements, .. } => {
                let profile = Profile::from_bytes(&endorsements[0]).unwrap();
                Outcome::Verified(Arc::new(Shown(
                    profile,
                    HardwareId::of(&endorsements[1]),
                    evidence,
                )))
            }
        }
    }
}

/// Both ends of one connection; the dialler comes first.
#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) nodes: [usize; 2],
    pub(crate) ends: [Meeting; 2],
    pub(crate) errors: [Option<MeetingError>; 2],
    pub(crate) events: [Vec<Event>; 2],
}

impl Link {
    pub(crate) fn sync_bytes(&self) -> u64 {
        self.ends.iter().map(|end| end.traffic().sync).sum()
    }
}

#[derive(Clone)]
pub(crate) struct Net {
    pub(crate) nodes: Vec<Node>,
    pub(crate) now: Timestamp,
    connections: u64,
}

impl Net {
    pub(crate) fn new() -> Self {
        Self { nodes: Vec::new(), now: START, connections: 0 }
    }

    pub(crate) fn add(&mut self, code: u8, policy: &Arc<Policy>) -> usize {
        self.add_with(code, policy, |_| {})
    }

    pub(crate) fn add_with(
        &mut self,
        code: u8,
        policy: &Arc<Policy>,
        adjust: impl FnOnce(&mut Config),
    ) -> usize {
        let index = self.nodes.len();
        let seed = hash256("test-node", &[&index.to_le_bytes()]);
        let mut config = Config {
            attests: vec![Platform::SEV_SNP],
            verifies: vec![Platform::SEV_SNP],
            ..Config::default()
        };
        adjust(&mut config);
        let endpoint =
            Endpoint::new(Identity::from_seed(&seed).public_key(), policy.clone(), config, seed)
                .unwrap();
        self.nodes.push(Node {
            endpoint,
            profile: profile(code),
            machine: *seed.first_chunk().unwrap(),
        });
        index
    }

    pub(crate) fn id(&self, node: usize) -> NodeId {
        self.nodes[node].endpoint.id()
    }

    pub(crate) fn trusts(&self, node: usize, other: usize) -> bool {
        self.nodes[node].endpoint.standing(self.id(other), self.now) != Standing::Untrusted
    }

    pub(crate) fn attestations(&self) -> u64 {
        self.nodes.iter().map(|node| node.endpoint.attestations_verified()).sum()
    }

    /// Puts a record straight into a node's table, as a broken TEE could.
    pub(crate) fn invent(&mut self, node: usize, subject: NodeId, code: u8) {
        let record = Record::new(Facts::new(subject, None, self.now, HOUR), profile(code));
        self.nodes[node].endpoint.restore(record, self.now).unwrap();
    }

    pub(crate) fn connect(&mut self, dialler: usize, listener: usize, keep: bool) -> Link {
        self.connections += 1;
        let exporter = *crate::hash::hash512("test-exporter", &[&self.connections.to_le_bytes()])
            .first_chunk()
            .unwrap();
        let ends = [(dialler, listener, Role::Dialler), (listener, dialler, Role::Listener)].map(
            |(node, peer, role)| {
                let channel = Channel {
                    keep,
                    ..Channel::new(self.nodes[peer].endpoint.key(), role, exporter)
                };
                Meeting::new(&mut self.nodes[node].endpoint, channel, self.now)
            },
        );
        Link {
            nodes: [dialler, listener],
            ends,
            errors: [None, None],
            events: [Vec::new(), Vec::new()],
        }
    }

    /// Gives one end `input`, does its tasks, and returns what it sends.
    pub(crate) fn step(&mut self, link: &mut Link, side: usize, input: &[u8]) -> Vec<u8> {
        let (node, end) = (&mut self.nodes[link.nodes[side]], &mut link.ends[side]);
        let _ = end.handle_bytes(&mut node.endpoint, input, self.now);
        while let Some(task) = end.poll_task() {
            let outcome = node.work(task);
            let _ = end.handle_outcome(&mut node.endpoint, outcome, self.now);
        }
        let mut output = Vec::new();
        link.errors[side] = end.poll_transmit(&mut node.endpoint, &mut output, self.now).err();
        link.events[side].extend(std::iter::from_fn(|| end.poll_event()));
        output
    }

    /// Runs a link until neither end has more to say; returns whether either said anything.
    pub(crate) fn drive(&mut self, link: &mut Link) -> bool {
        let mut to_dialler = Vec::new();
        for turn in 0..10_000 {
            let to_listener = self.step(link, 0, &to_dialler);
            to_dialler = self.step(link, 1, &to_listener);
            if to_listener.is_empty() && to_dialler.is_empty() {
                return turn > 0;
            }
        }
        panic!("the meeting does not end");
    }

    /// Runs links until all are quiet.
    pub(crate) fn settle(&mut self, links: &mut [Link]) {
        for _ in 0..1000 {
            if links.iter_mut().map(|link| self.drive(link)).filter(|&spoke| spoke).count() == 0 {
                return;
            }
        }
        panic!("the links do not fall quiet");
    }

    /// One whole meeting, which must end well.
    pub(crate) fn meet(&mut self, dialler: usize, listener: usize) -> Link {
        let mut link = self.connect(dialler, listener, false);
        self.drive(&mut link);
        assert_eq!(link.errors, [None, None]);
        assert!(link.ends.iter().all(Meeting::is_finished), "{:#?}", link.ends);
        link
    }
}
