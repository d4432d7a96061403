//! The handle to a running node.

use std::sync::Arc;

use careful_whisper_core::{
    Address, Change, Explanation, NodeId, PeerInfo, Policy, Refusal, Revocation, Standing, text,
};
use tokio::sync::broadcast;

use crate::mesh::{self, Purpose};
use crate::shared::{Shared, blocking, lock};
use crate::{Builder, Error, Status, upkeep};

/// A running node. Clones are handles to the same node, which stops when the last is dropped.
#[derive(Clone)]
pub struct Node {
    pub(crate) shared: Arc<Shared>,
    /// The node's own tasks hold handles without this, or it could never be dropped.
    _owner: Option<Arc<StopOnDrop>>,
}

struct StopOnDrop(Arc<Shared>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop.send_replace(true);
    }
}

impl Node {
    /// Begins setting up a node that judges others by `policy`.
    pub fn builder(policy: Policy) -> Builder {
        Builder::new(policy)
    }

    pub(crate) fn owning(shared: Arc<Shared>) -> Self {
        Self { _owner: Some(Arc::new(StopOnDrop(shared.clone()))), shared }
    }

    pub(crate) fn borrowed(&self) -> Self {
        Self { shared: self.shared.clone(), _owner: None }
    }

    /// This node's ID.
    pub fn id(&self) -> NodeId {
        self.shared.id
    }

    /// Where it listens, with the ports that it was given.
    pub fn addresses(&self) -> &[Address] {
        &self.shared.addresses
    }

    /// Whether it trusts `id` at this moment.
    pub fn is_trusted(&self, id: NodeId) -> bool {
        let state = self.shared.lock();
        state.endpoint.standing(id, state.now) != Standing::Untrusted
    }

    /// Whether it trusts `id`, and why or why not.
    pub fn check(&self, id: NodeId) -> Explanation {
        let state = self.shared.lock();
        state.endpoint.explain(id, state.now)
    }

    /// About `id`; `None` unless it is trusted.
    pub fn peer(&self, id: NodeId) -> Option<PeerInfo> {
        let state = self.shared.lock();
        state.endpoint.peer(id, state.now)
    }

    /// The other nodes that it trusts, by ID.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let state = self.shared.lock();
        state.endpoint.peers(state.now)
    }

    /// How many other nodes it trusts, in constant time.
    pub fn trusted_count(&self) -> usize {
        self.shared.lock().endpoint.trusted_count()
    }

    /// The known IDs that begin with these hex digits. A whole ID stands for itself, known or not.
    pub(crate) fn ids_beginning(&self, prefix: &str) -> Result<Vec<NodeId>, Error> {
        if let Ok(id) = prefix.parse() {
            return Ok(vec![id]);
        }
        let digits = prefix.trim().to_ascii_lowercase();
        let digits = digits.strip_prefix("0x").unwrap_or(&digits);
        if !(1..64).contains(&digits.len())
            || !digits.bytes().all(|digit| digit.is_ascii_hexdigit())
        {
            return Err(Error::Api(format!(
                "\"{}\" is not a node ID: give its 64 hex digits, or the first few",
                text::printable(prefix)
            )));
        }
        let known = self.shared.lock().endpoint.known_ids();
        Ok(known.into_iter().filter(|id| id.to_string().starts_with(digits)).collect())
    }

    /// The nodes that have lately failed an attestation here, newest first.
    pub fn refusals(&self) -> Vec<Refusal> {
        self.shared.lock().endpoint.refusals().cloned().collect()
    }

    /// A report on the node.
    pub fn status(&self) -> Status {
        Status::of(&self.shared)
    }

    /// Every change from now on in who is trusted. A subscriber that falls 1,024 behind is told
    /// that it lagged, and should then read [`Self::peers`] again.
    pub fn subscribe(&self) -> broadcast::Receiver<Change> {
        self.shared.changes.subscribe()
    }

    /// Waits until `condition` holds. It is tried whenever the node's table has changed.
    pub async fn wait_until(&self, mut condition: impl FnMut(&Self) -> bool) {
        let mut news = self.shared.news.subscribe();
        while !condition(self) && news.changed().await.is_ok() {}
    }

    /// Has one meeting with whoever is at `address`, and returns its ID. That is no sign of trust.
    pub async fn meet(&self, address: &Address) -> Result<NodeId, Error> {
        self.dial(address, Purpose::Meeting).await
    }

    async fn dial(&self, address: &Address, purpose: Purpose) -> Result<NodeId, Error> {
        let met = mesh::dial(&self.shared, address, purpose, 0).await;
        met.map_err(|failure| Error::Connection(format!("{address}: {failure}")))
    }

    /// Attests `id` now, whatever the table says. If it fails, what gossip says of it stops
    /// counting; if it cannot be reached, or this node does not verify its platform, nothing
    /// changes and that is an error.
    pub async fn reattest(&self, id: NodeId) -> Result<Explanation, Error> {
        let address = self.shared.lock().endpoint.address_of(id).cloned();
        let address = address
            .ok_or_else(|| Error::Connection(format!("no address is known for {}", id.short())))?;
        match self.dial(&address, Purpose::Reattest(id)).await? {
            met if met == id => {
                let (explanation, state) = (self.check(id), self.shared.lock());
                // Refused and yet trusted: the attestation could not be made, through no fault of its.
                match state.endpoint.refusals().find(|it| it.id == id && explanation.trusted) {
                    Some(refusal) => {
                        Err(Error::Connection(format!("{address}: {}", refusal.reasons.join("; "))))
                    }
                    None => Ok(explanation),
                }
            }
            met => Err(Error::Connection(format!(
                "{address} is now node {}, and not {}",
                met.short(),
                id.short()
            ))),
        }
    }

    /// Applies and spreads an operator's revocation. It is in the store, if the node has one,
    /// when this returns.
    pub async fn revoke(&self, revocation: Revocation) -> Result<(), Error> {
        {
            let mut state = self.shared.lock();
            let now = state.now;
            state.endpoint.revoke(revocation, now)?;
        }
        upkeep::save(&self.shared).await
    }

    /// The revocations that it holds from the operators whom its policy names.
    pub fn revocations(&self) -> Vec<Revocation> {
        let endpoint = &self.shared.lock().endpoint;
        endpoint
            .revocations()
            .filter(|revocation| endpoint.policy().operators().contains(&revocation.signer()))
            .cloned()
            .collect()
    }

    /// The policy in force.
    pub fn policy(&self) -> Arc<Policy> {
        self.shared.lock().endpoint.policy().clone()
    }

    /// Puts a policy in force, and judges the whole table again.
    pub fn set_policy(&self, policy: Policy) -> Result<(), Error> {
        self.replace_policy(policy, |_, _| Ok(()))
    }

    fn replace_policy(
        &self,
        policy: Policy,
        check: impl FnOnce(&Policy, &Policy) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let mut state = self.shared.lock();
        let now = state.now;
        check(state.endpoint.policy(), &policy)?;
        state
            .endpoint
            .set_policy(Arc::new(policy), now)
            .map_err(|error| Error::Config(error.to_string()))
    }

    /// Reads the policy file again. On an error the old policy stays in force.
    pub async fn reload_policy(&self) -> Result<(), Error> {
        let node = self.borrowed();
        let reload = move || {
            let file = node
                .shared
                .policy_file
                .as_ref()
                .ok_or_else(|| Error::Config("this node has no policy file".into()))?;
            node.replace_policy(file.load(&node.shared.registry)?, |old, new| {
                match file.is_signed() {
                    true => file.check_version(
                        new,
                        old.version().saturating_add((old.digest() != new.digest()).into()),
                    ),
                    false => Ok(()),
                }
            })
        };
        blocking(reload).await.unwrap_or_else(|| {
            Err(Error::Config("reading the policy failed unexpectedly".into()))
        })?;
        if let Err(error) = upkeep::save(&self.shared).await {
            tracing::error!("the store is out of date: {error}");
        }
        Ok(())
    }

    /// Stops the node, saves its store, and returns once its ports and files are free.
    pub async fn shutdown(&self) -> Result<(), Error> {
        let was_stopped = self.shared.stop.send_replace(true);
        self.shared.stop.closed().await;
        let saved = if was_stopped { Ok(()) } else { upkeep::save(&self.shared).await };
        self.shared.store.iter().for_each(|store| lock(store).close());
        saved
    }
}

impl std::fmt::Debug for Node {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Node").field("id", &self.id()).finish_non_exhaustive()
    }
}
