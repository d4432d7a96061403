//! A node's side of membership: its own certificate, and the check of other members'.

pub(crate) mod authorities;
pub(crate) mod certificate;
mod credentials;
pub(crate) mod pem;
mod version1;
pub(crate) mod wire;

use std::time::Duration;

use careful_whisper_core::Timestamp;
pub use credentials::Credentials;
pub(crate) use credentials::denial;
use tokio::sync::watch;

/// One running node's membership.
pub(crate) struct Member {
    pub(crate) credentials: Credentials,
    /// `None` unless the node signs records, which an observer does not.
    pub(crate) epoch_keys: Option<KeysHeld>,
}

/// When a node's last epoch key ends. Cheap to clone.
#[derive(Clone, Default)]
pub(crate) struct KeysHeld(watch::Sender<Option<Timestamp>>);

impl KeysHeld {
    /// `None` until the node has had a key.
    pub(crate) fn until(&self) -> Option<Timestamp> {
        *self.0.borrow()
    }

    pub(crate) fn set_until(&self, until: Timestamp) {
        self.0.send_replace(Some(until));
    }

    /// Waits for the node's first keys, no longer than `patience`.
    pub(crate) async fn await_first(&self, patience: Duration) {
        if self.until().is_none() {
            let mut keys = self.0.subscribe();
            let _ = tokio::time::timeout(patience, keys.wait_for(Option::is_some)).await;
        }
    }
}
