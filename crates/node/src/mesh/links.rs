//! The connections that are kept open for news: one for each neighbour, and only so many.

use std::collections::BTreeMap;
use std::sync::Arc;

use careful_whisper_core::{NodeId, Role};
use tokio::sync::Notify;

/// Rung to tell a connection that it is no longer wanted as a link. It also tells two apart.
pub(super) type Release = Arc<Notify>;

#[derive(Default)]
pub(super) struct Links(BTreeMap<NodeId, (Role, Release)>);

impl Links {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn contains(&self, peer: NodeId) -> bool {
        self.0.contains_key(&peer)
    }

    pub(super) fn peers(&self) -> impl Iterator<Item = NodeId> {
        self.0.keys().copied()
    }

    /// Returns whether the connection may stay as the link to `peer`.
    pub(super) fn claim(
        &mut self,
        me: NodeId,
        peer: NodeId,
        role: Role,
        release: &Release,
        max_inbound: usize,
    ) -> bool {
        let may_stay = match self.0.get(&peer) {
            // Both dialled at once. Each end keeps the one that the lower ID dialled.
            Some((held, _)) if *held != role => (role == Role::Dialler) == (me < peer),
            // The peer dialled again, so it has given up on the old one.
            Some(_) => true,
            None => {
                role == Role::Dialler
                    || self.0.values().filter(|(role, _)| *role == Role::Listener).count()
                        < max_inbound
            }
        };
        if may_stay && let Some((_, replaced)) = self.0.insert(peer, (role, release.clone())) {
            replaced.notify_one();
        }
        may_stay
    }

    pub(super) fn remove(&mut self, peer: NodeId, release: &Release) {
        if self.0.get(&peer).is_some_and(|(_, held)| Arc::ptr_eq(held, release)) {
            self.0.remove(&peer);
        }
    }
}
