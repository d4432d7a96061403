//! One node's side of the protocol: all the state that its meetings share.

mod config;
mod intake;
mod memo;
mod renewal;
mod snapshot;
mod view;

use std::collections::VecDeque;
use std::sync::Arc;

pub use config::{Config, Mode};
pub(crate) use intake::Intake;
pub use view::{Explanation, PeerInfo, Refusal, Reliance};

use crate::hash::Entropy;
use crate::ibs::EpochKey;
use crate::id::{NodeId, PublicKey, WeakKey};
use crate::policy::{Policy, Standing};
use crate::record::Facts;
use crate::revocation::{Revocation, RevocationError, Revocations};
use crate::sync::Salt;
use crate::table::Table;
use crate::time::Timestamp;
use crate::wire::Summary;

/// A node's key, checked to be strong, with the ID that it has in one network.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct NodeKey {
    pub(crate) key: PublicKey,
    pub(crate) id: NodeId,
}

impl NodeKey {
    /// Refuses a weak key (trust rule 5).
    pub fn new(network: &str, key: PublicKey) -> Result<Self, WeakKey> {
        key.check_strong().map(|()| Self { key, id: NodeId::of(network, &key) })
    }

    /// The node's ID.
    pub fn id(&self) -> NodeId {
        self.id
    }

    /// The node's key.
    pub fn public_key(&self) -> PublicKey {
        self.key
    }
}

/// A node has become trusted, or has ceased to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Change {
    /// The node.
    pub id: NodeId,
    /// What it is now.
    pub trusted: bool,
}

/// The new policy is for another network, in which every ID would differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the policy names another network; restart the node to change networks")]
pub struct OtherNetwork;

/// A node, without its connections.
///
/// Give it to each [`Meeting`](crate::Meeting) call. Call [`Self::handle_timeout`] at
/// [`Self::deadline`], and poll the open meetings then and whenever [`Self::revision`] has moved.
#[derive(Clone)]
pub struct Endpoint {
    pub(crate) me: NodeKey,
    pub(crate) config: Config,
    pub(crate) table: Table,
    pub(crate) revocations: Revocations,
    pub(crate) memos: memo::Memos,
    pub(crate) entropy: Entropy,
    renewal: renewal::Renewal,
    epoch_keys: Vec<EpochKey>,
    refusals: VecDeque<Refusal>,
    /// The refused nodes whose records this node has put about, and when those expire.
    spread_refusals: Vec<(NodeId, Timestamp)>,
    /// When a list of revocations that is dated ahead begins to count.
    next_list_at: Timestamp,
    spot_check_salt: Salt,
    attestations_verified: u64,
}

impl Endpoint {
    /// `seed` must be secret and fresh at every start: nonces come from it.
    pub fn new(
        key: PublicKey,
        policy: Arc<Policy>,
        config: Config,
        seed: [u8; 32],
    ) -> Result<Self, WeakKey> {
        let me = NodeKey::new(policy.network(), key)?;
        let mut entropy = Entropy::new(seed);
        let mut table =
            Table::new(me.id, policy, &config, [entropy.draw_u64(), entropy.draw_u64()]);
        let revocations = Revocations::default();
        table.fresh_until = revocations.fresh_until(&table.policy, Timestamp::default());
        Ok(Self {
            me,
            config,
            table,
            revocations,
            memos: memo::Memos::default(),
            renewal: renewal::Renewal::new(entropy.draw_u64()),
            epoch_keys: Vec::new(),
            refusals: VecDeque::new(),
            spread_refusals: Vec::new(),
            next_list_at: Timestamp::NEVER,
            spot_check_salt: Salt::new(crate::hash::hash128("spot-check", &[&entropy.draw()])),
            attestations_verified: 0,
            entropy,
        })
    }

    /// This node's ID.
    pub fn id(&self) -> NodeId {
        self.me.id
    }

    /// This node's key, as its peers see it.
    pub fn key(&self) -> NodeKey {
        self.me
    }

    /// Its settings.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The policy in force.
    pub fn policy(&self) -> &Arc<Policy> {
        &self.table.policy
    }

    /// How far `id` is trusted.
    pub fn standing(&self, id: NodeId, now: Timestamp) -> Standing {
        self.table.standing(id, now)
    }

    /// How many other nodes are trusted, as of the last time that the endpoint was given.
    pub fn trusted_count(&self) -> usize {
        self.table.trusted
    }

    /// How many records the table holds, whether they count or not.
    pub fn record_count(&self) -> usize {
        self.table.shelf.len()
    }

    /// How many times a peer's evidence has been checked here and found genuine and bound.
    pub fn attestations_verified(&self) -> u64 {
        self.attestations_verified
    }

    /// Rises whenever there may be something new to tell a peer or to store.
    pub fn revision(&self) -> u64 {
        self.table.revision + self.revocations.arrivals()
    }

    /// The next change in who is trusted, if [`Config::report_changes`] is set.
    pub fn poll_change(&mut self) -> Option<Change> {
        self.table.changes.as_mut()?.pop_front()
    }

    /// When something next expires.
    pub fn deadline(&self) -> Timestamp {
        self.table.next_due.min(self.next_list_at)
    }

    /// Drops what has expired. Cheap when nothing has.
    pub fn handle_timeout(&mut self, now: Timestamp) {
        if now >= self.next_list_at {
            self.apply_revocations(now);
        }
        self.table.expire(now);
    }

    /// Says that the wall clock, which should read `from`, reads `to`. Call it before passing the
    /// new time anywhere else: records cut short by a mistaken leap can then return after it.
    pub fn handle_clock_step(&mut self, from: Timestamp, to: Timestamp) {
        self.handle_timeout(from);
        if to < from {
            self.memos.clear();
            self.renewal.reset();
            self.spread_refusals.clear();
        }
        self.date_lists(to);
        self.table.step_clock(from, to);
    }

    /// Puts a new policy in force, and judges the whole table again, custody included.
    pub fn set_policy(&mut self, policy: Arc<Policy>, now: Timestamp) -> Result<(), OtherNetwork> {
        if policy.network() != self.policy().network() {
            return Err(OtherNetwork);
        }
        self.revocations.reindex(&policy);
        self.table.set_policy(policy, now);
        self.shorten_witnessed();
        self.memos.clear();
        self.apply_revocations(now);
        Ok(())
    }

    /// Takes a revocation from an operator whom the policy names. Returns whether it was news.
    pub fn revoke(
        &mut self,
        revocation: Revocation,
        now: Timestamp,
    ) -> Result<bool, RevocationError> {
        if !self.is_operator(&revocation) {
            return Err(RevocationError::UnknownSigner(revocation.signer()));
        }
        let is_news = self.add_revocation(revocation, now)?;
        if is_news {
            self.apply_revocations(now);
        }
        Ok(is_news)
    }

    /// All the revocations held, oldest first, whoever signed them.
    pub fn revocations(&self) -> impl Iterator<Item = &Revocation> {
        self.revocations.since(0).map(|(_, revocation)| revocation)
    }

    /// Rises whenever a revocation is added.
    pub fn revocations_revision(&self) -> u64 {
        self.revocations.arrivals()
    }

    pub(crate) fn is_operator(&self, revocation: &Revocation) -> bool {
        self.policy().operators().contains(&revocation.signer())
    }

    /// Returns whether it was news. It has no effect on the table until it is applied.
    pub(crate) fn add_revocation(
        &mut self,
        revocation: Revocation,
        now: Timestamp,
    ) -> Result<bool, RevocationError> {
        self.revocations.add(revocation, &self.table.policy, now + self.config.skew, true)
    }

    fn date_lists(&mut self, now: Timestamp) {
        let (policy, skew) = (&self.table.policy, self.config.skew);
        let next = self.revocations.list_dates(policy).filter(|&date| date > now + skew).min();
        self.next_list_at = next.map_or(Timestamp::NEVER, |date| date - skew);
        self.table.fresh_until = self.revocations.fresh_until(policy, now + skew);
    }

    pub(crate) fn apply_revocations(&mut self, now: Timestamp) {
        self.date_lists(now);
        let (policy, revocations) = (self.table.policy.clone(), &self.revocations);
        self.table.retain(now, |facts, rated, copy| {
            let mut profiles = copy.custody.profiles.iter().chain([&rated.profile]);
            revocations.bars_record(facts, copy.proof.as_deref()).is_none()
                && profiles.all(|profile| revocations.bars_profile(profile, &policy).is_none())
        });
    }

    /// Adds a signing key for hardened mode, and drops those that are used up.
    pub fn add_epoch_key(&mut self, key: EpochKey, now: Timestamp) {
        self.epoch_keys.retain(|held| {
            held.epoch() != key.epoch() && now < held.epoch().end + self.config.skew
        });
        self.epoch_keys.push(key);
    }

    pub(crate) fn epoch_key(&self, facts: &Facts) -> Option<&EpochKey> {
        self.epoch_keys.iter().filter(|key| facts.lie_in(key.epoch())).min_by_key(|key| key.epoch())
    }

    /// Whether the policy's `reattest_share` falls on `id`, and it has not been seen directly.
    /// The choice is secret and fixed, so that a subject cannot dodge it by connecting again.
    pub fn owes_spot_check(&self, id: NodeId, now: Timestamp) -> bool {
        let share = self.policy().reattest_share();
        share > 0.0
            && self.spot_check_salt.hash(&id.0) as f64 <= share * u64::MAX as f64
            && !self.table.witnessed.contains_key(&id)
            && self.can_check(id, now)
    }

    /// Whether `id` is trusted on a platform that this node verifies.
    pub(crate) fn can_check(&self, id: NodeId, now: Timestamp) -> bool {
        self.table
            .counting(id, now)
            .any(|slot| self.config.verifies.contains(slot.rated.profile.platform()))
    }

    pub(crate) fn summary(&self, salt: Salt) -> Summary {
        let shelf = &self.table.shelf;
        Summary {
            count: shelf.len() as u64,
            digest: salt.name(shelf.digest()),
            revision: self.table.revision,
        }
    }
}

impl std::fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Endpoint")
            .field("id", &self.id())
            .field("records", &self.record_count())
            .finish_non_exhaustive()
    }
}
