//! What a node needs that lasts only so long.

use std::fmt;
use std::time::Duration;

use careful_whisper_core::Timestamp;
use careful_whisper_core::text::format_duration;
use serde::{Deserialize, Serialize};

use super::Reporter;

const DAY: Duration = Duration::from_secs(86_400);
/// Vendors' documents last about a month and are fetched again half way through.
const COLLATERAL_NOTICE: Duration = DAY.saturating_mul(7);
/// Long enough to have a certificate renewed by another company.
const CERTIFICATE_NOTICE: Duration = DAY.saturating_mul(14);
/// How often a warning that still stands is logged again.
const REMINDER: Duration = Duration::from_secs(3600);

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

/// A warning that has been logged.
struct Logged {
    what: Expiring,
    had_expired: bool,
    at: Timestamp,
}

impl Reporter {
    /// All that expires and that the node cannot work without. That leaves out collateral, since a
    /// verifier may have its own.
    pub(super) fn essentials(&self) -> Vec<Expiry> {
        let endpoint = self.trust.lock();
        let policy = endpoint.policy();
        let mut expiries = Vec::new();
        let mut add = |what, at, notice| expiries.push(Expiry::new(what, at, notice, endpoint.now));
        if let Some(own) = endpoint.peer(endpoint.id(), endpoint.now) {
            // Renewal starts with a quarter of a record's life left, or sooner.
            add(Expiring::OwnRecord, own.expires_at, own.expires_at.since(own.attested_at) / 8);
        }
        let list = endpoint.revocation_list_expires_at().zip(policy.revocation_list_max_age());
        if let Some((at, max_age)) = list {
            add(Expiring::RevocationList, at, max_age / 4);
        }
        if let Some(member) = self.mesh.workers().member() {
            add(Expiring::MemberCertificate, member.credentials.expires_at(), CERTIFICATE_NOTICE);
            if let Some(keys) = &member.epoch_keys {
                add(Expiring::EpochKeys, keys.until().unwrap_or_default(), policy.lifetime());
            }
        }
        expiries
    }

    pub(super) fn collateral_expiry(&self) -> Option<Expiry> {
        let attesters = self.mesh.workers().attesters();
        let at = attesters.iter().filter_map(|it| it.collateral_expires_at()).min()?;
        Some(Expiry::new(Expiring::Collateral, at, COLLATERAL_NOTICE, self.trust.now()))
    }

    /// Logs each warning when it arises, when the time passes, and hourly while it stands.
    pub(super) async fn log_expiries(&self) {
        let mut logged: Vec<Logged> = Vec::new();
        loop {
            // The pause comes first, since a node that has just started has yet to hear from others.
            tokio::time::sleep(self.mesh.repair_interval()).await;
            let now = self.trust.now();
            let mut expiries = self.essentials();
            // Epoch keys are logged by their fetcher, which knows more of the cause.
            expiries.retain(|it| matches!(it.what, Expiring::OwnRecord | Expiring::RevocationList));
            let mut before = std::mem::take(&mut logged);
            before.retain(|last| now.since(last.at) < REMINDER);
            for Expiry { what, at, warning } in expiries {
                let Some(warning) = warning else { continue };
                let had_expired = at <= now;
                let recent =
                    before.iter().find(|it| it.what == what && it.had_expired == had_expired);
                if recent.is_none() {
                    tracing::warn!(%what, %at, "{warning}");
                }
                logged.push(Logged { what, had_expired, at: recent.map_or(now, |it| it.at) });
            }
        }
    }

    /// Logs once a day, from the start, in the member certificate's last days.
    pub(super) async fn log_certificate_expiry(&self) {
        let Some(member) = self.mesh.workers().member() else { return };
        let expires_at = member.credentials.expires_at();
        loop {
            if expires_at.since(self.trust.now()) < CERTIFICATE_NOTICE {
                tracing::warn!(
                    "peers refuse this node's member certificate from {expires_at}; renew it and \
                     restart the node"
                );
            }
            tokio::time::sleep(DAY).await;
        }
    }
}
