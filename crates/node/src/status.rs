//! A node's report on itself.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use careful_whisper_core::text::format_duration;
use careful_whisper_core::{Address, Mode, NodeId, Platform, ProfileId, Timestamp};
use serde::{Deserialize, Serialize};

use crate::shared::Shared;

const DAY: Duration = Duration::from_secs(86_400);
/// Vendors' documents last about a month and are fetched again half way through.
const COLLATERAL_NOTICE: Duration = DAY.saturating_mul(7);
const CERTIFICATE_NOTICE: Duration = DAY.saturating_mul(14);
/// How often a warning that still stands is logged again.
const REMINDER: Duration = Duration::from_secs(3600);

/// About a running node.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// Its ID.
    pub id: NodeId,
    /// How many other nodes it trusts.
    pub trusted: usize,
    /// How often since it started it has checked a peer's evidence and found it genuine.
    pub attestations_verified: u64,
    /// How many attestations here ended in trust.
    pub attestations_accepted: u64,
    /// How many ended in a refusal, or could not be checked.
    pub attestations_refused: u64,
    /// The network's name.
    pub network: String,
    /// The network's mode.
    pub mode: Mode,
    /// The platforms on which it attests.
    pub platforms: Vec<Platform>,
    /// Whether those are emulated.
    pub emulated: bool,
    /// Where it listens.
    pub addresses: Vec<Address>,
    /// When its own record expires; `None` if it knows none that its policy accepts.
    pub expires_at: Option<Timestamp>,
    /// The connections that it keeps open for news.
    pub links: usize,
    /// The records that it holds, whether they count or not.
    pub records: usize,
    /// The revocations that it holds.
    pub revocations: usize,
    /// Until when its list of revocations is recent enough, if the policy needs one.
    pub revocation_list_expires_at: Option<Timestamp>,
    /// The `version` of the policy in force.
    pub policy_version: u64,
    /// Whether it has a store, or keeps trust in memory only.
    pub persistent: bool,
    /// The protocol bytes that it has sent, evidence included and TLS not.
    pub bytes_sent: u64,
    /// The profiles whose word its trust in other nodes rests on.
    pub relies_on: Vec<Reliance>,
    /// The release of Careful Whisper that it runs.
    pub version: String,
    /// The digest of the policy in force, in hex.
    pub policy_digest: String,
    /// What it needs that will expire.
    pub expiries: Vec<Expiry>,
}

/// Something that a node needs, and that lasts only so long.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Expiring {
    /// The record by which others trust it.
    OwnRecord,
    /// The operators' list of revocations, where the policy asks for a recent one.
    RevocationList,
    /// The vendor's documents that go with its evidence.
    Collateral,
    /// Its member certificate.
    MemberCertificate,
    /// The last of its signing keys, in hardened mode.
    EpochKeys,
}

impl fmt::Display for Expiring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::OwnRecord => "own_record",
            Self::RevocationList => "revocation_list",
            Self::Collateral => "collateral",
            Self::MemberCertificate => "member_certificate",
            Self::EpochKeys => "epoch_keys",
        })
    }
}

/// When something expires.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Expiry {
    /// What does.
    pub what: Expiring,
    /// When; the start of 1970 if the node lacks it altogether.
    pub at: Timestamp,
    /// What is wrong and what to do, once the time is near or past.
    pub warning: Option<String>,
}

impl Expiry {
    fn new(what: Expiring, at: Timestamp, notice: Duration, now: Timestamp) -> Self {
        let (name, advice) = match what {
            Expiring::OwnRecord => ("this node's record", "no peer has renewed it"),
            Expiring::RevocationList => (
                "the list of revocations",
                "nobody is trusted without one, so sign one with `careful-whisper revoke --list`",
            ),
            Expiring::Collateral => (
                "the collateral for this node's evidence",
                "check that the vendor's service can be reached, or supply newer files",
            ),
            Expiring::MemberCertificate => {
                ("the member certificate", "install a new one and restart the node")
            }
            Expiring::EpochKeys => {
                ("this node's signing key", "check that the key generator can be reached")
            }
        };
        let warning = (at.since(now) < notice).then(|| match at.since(now).as_secs() {
            _ if at == Timestamp::default() => format!("{name} is missing; {advice}"),
            _ if at <= now => format!("{name} expired at {at}; {advice}"),
            left => {
                let left = if left < 3600 { left } else { left - left % 3600 };
                let left = format_duration(Duration::from_secs(left));
                format!("{name} expires in {left}; {advice}")
            }
        });
        Self { what, at, warning }
    }
}

/// All that expires and that the node cannot work without, and the time now. That leaves out
/// collateral, since a verifier may have its own.
fn essentials(shared: &Shared) -> (Vec<Expiry>, Timestamp) {
    let state = shared.lock();
    let (endpoint, now, membership) = (&state.endpoint, state.now, shared.membership.as_ref());
    let (policy, is_hardened) = (endpoint.policy(), endpoint.config().mode == Mode::Hardened);
    // Renewal starts with a quarter of a record's life left, or sooner.
    let own = endpoint.peer(shared.id, now);
    let own = own.map(|own| (own.expires_at, own.expires_at.since(own.attested_at) / 8));
    let list_notice = policy.revocation_list_max_age().map(|age| age / 4);
    let certificate = membership.map(|it| (it.certificate_expires_at(), CERTIFICATE_NOTICE));
    let keys = membership.filter(|_| is_hardened).map(|it| it.keys_expire_at().unwrap_or_default());
    let all = [
        (Expiring::OwnRecord, own),
        (Expiring::RevocationList, endpoint.revocation_list_expires_at().zip(list_notice)),
        (Expiring::MemberCertificate, certificate),
        (Expiring::EpochKeys, keys.map(|at| (at, policy.lifetime()))),
    ];
    let expiry =
        |(what, due): (_, Option<_>)| due.map(|(at, notice)| Expiry::new(what, at, notice, now));
    (all.into_iter().filter_map(expiry).collect(), now)
}

/// The warning about something essential that is missing or has expired.
pub(crate) fn lapsed(shared: &Shared) -> Option<String> {
    let (expiries, now) = essentials(shared);
    expiries.into_iter().find(|expiry| expiry.at <= now)?.warning
}

/// Logs each warning when it arises, when the time passes, and hourly while it stands.
pub(crate) async fn warn_of_expiry(shared: Arc<Shared>) {
    let mut logged: Vec<((Expiring, bool), Timestamp)> = Vec::new();
    loop {
        // The pause comes first, since a node that has just started has yet to hear from others.
        tokio::time::sleep(shared.repair_interval()).await;
        let (mut expiries, now) = essentials(&shared);
        // Membership logs its own warnings, as collateral does, and knows more of the cause.
        expiries.retain(|it| matches!(it.what, Expiring::OwnRecord | Expiring::RevocationList));
        let before = std::mem::take(&mut logged);
        for Expiry { what, at, warning } in expiries {
            let (Some(warning), stage) = (warning, (what, at <= now)) else { continue };
            let recent = before.iter().find(|last| last.0 == stage && now.since(last.1) < REMINDER);
            logged.push(recent.copied().unwrap_or_else(|| {
                tracing::warn!(%what, %at, "{warning}");
                (stage, now)
            }));
        }
    }
}

/// A profile whose word some trust rests on. Dropping it from the policy would end that trust.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Reliance {
    /// The profile.
    pub profile: ProfileId,
    /// Its platform.
    pub platform: Platform,
    /// Its claims, by name.
    pub claims: serde_json::Map<String, serde_json::Value>,
    /// How many trusted nodes have no record that does without it.
    pub nodes: usize,
    /// Whether no node in the table has it any more.
    pub retired: bool,
}

impl Status {
    pub(crate) fn of(shared: &Shared) -> Self {
        let (mut expiries, now) = essentials(shared);
        let collateral = shared.attesters.iter().filter_map(|it| it.collateral_expires_at()).min();
        expiries.extend(
            collateral.map(|at| Expiry::new(Expiring::Collateral, at, COLLATERAL_NOTICE, now)),
        );
        let state = shared.lock();
        let (endpoint, counters) = (&state.endpoint, &shared.counters);
        let relies_on = endpoint.reliance(state.now).into_iter().map(|reliance| Reliance {
            profile: reliance.profile.id(),
            platform: reliance.profile.platform().clone(),
            claims: reliance
                .profile
                .claims()
                .map(|(name, claim)| (name.into(), serde_json::json!(claim)))
                .collect(),
            nodes: reliance.nodes,
            retired: reliance.retired,
        });
        Self {
            id: shared.id,
            trusted: endpoint.trusted_count(),
            attestations_verified: endpoint.attestations_verified(),
            attestations_accepted: counters.accepted.load(Relaxed),
            attestations_refused: counters.refused.load(Relaxed),
            network: shared.network_name.clone(),
            mode: endpoint.config().mode,
            platforms: endpoint.config().attests.clone(),
            emulated: shared.attesters.iter().any(|attester| attester.is_emulated()),
            addresses: shared.addresses.clone(),
            expires_at: endpoint.peer(shared.id, state.now).map(|own| own.expires_at),
            links: state.links.len(),
            records: endpoint.record_count(),
            revocations: endpoint.revocations().count(),
            revocation_list_expires_at: endpoint.revocation_list_expires_at(),
            policy_version: endpoint.policy().version(),
            persistent: shared.store.is_some(),
            bytes_sent: counters.bytes_sent.load(Relaxed),
            relies_on: relies_on.collect(),
            version: env!("CARGO_PKG_VERSION").into(),
            policy_digest: hex::encode(endpoint.policy().digest()),
            expiries,
        }
    }
}
