//! Member certificates and epoch keys, for the permissioned and hardened modes.
//!
//! A node joins such a network with its [`Credentials`], through [`Builder::permissioned`] or
//! [`Builder::hardened`]. A [`Consortium`] enrols and denies members, and runs the
//! [`KeyGenerator`]. `docs/permissioned.md` gives the files and the wire formats.
//!
//! ```
//! use careful_whisper_node::evidence::emulate::{Guest, Vendor};
//! use careful_whisper_node::evidence::Registry;
//! use careful_whisper_node::membership::{Consortium, Terms};
//! use careful_whisper_node::{Node, Platform, Policy};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (vendor, guest) = (Vendor::generate(&Platform::TDX)?, Guest::new("my code", "machine"));
//! # let text = format!("network = \"example\"\n[[allow]]\n{}", vendor.allow_rule(&guest)?);
//! # let policy = Policy::parse(&text, &Registry::built_in().schemas())?;
//! let consortium = Consortium::in_memory(Terms::new("example"))?;
//! let generator = consortium.serve(&"127.0.0.1:0".parse()?).await?;
//!
//! // A member with files of its own uses `Credentials::load`.
//! let node = Node::builder(policy)
//!     .attester(vendor.attester(&guest)?)
//!     .hardened(consortium.credentials("acme")?, consortium.master_key())
//!     .key_generator([generator.address().clone()], consortium.generator_key())
//!     .start()
//!     .await?;
//! # Ok(()) }
//! ```

mod authorities;
mod certificate;
mod consortium;
mod credentials;
mod fetch;
mod generator;
mod issuer;
mod pem;
mod settings;
mod state;
mod terms;
#[cfg(test)]
mod tests;
mod version1;
mod wire;

use std::sync::Arc;
use std::time::Duration;

pub use careful_whisper_core::ibs::MasterKey;
pub use careful_whisper_core::{MemberId, PublicKey};
pub use consortium::Consortium;
pub use credentials::Credentials;
pub use generator::KeyGenerator;
pub(crate) use settings::{Settings, configure};
pub use terms::Terms;
use tokio::sync::watch;

use crate::shared::Shared;
use crate::{Address, Builder, Config, Error, Mode, Node, Timestamp};

const DAY: Duration = Duration::from_secs(86_400);
/// Long enough to have a certificate renewed by another company.
const CERTIFICATE_NOTICE: Duration = Duration::from_secs(14 * 86_400);

/// Where epoch keys come from: replicas of one generator, and the TLS key that they all prove.
#[derive(Clone)]
struct KeySource {
    addresses: Vec<Address>,
    key: PublicKey,
}

/// One running node's membership.
pub(crate) struct Membership {
    pub(crate) credentials: Credentials,
    source: Option<KeySource>,
    keys_expire_at: watch::Sender<Option<Timestamp>>,
}

impl Membership {
    fn new(credentials: Credentials, source: Option<KeySource>) -> Arc<Self> {
        Arc::new(Self { credentials, source, keys_expire_at: watch::Sender::new(None) })
    }

    /// When the last epoch key ends; `None` until the node has had one.
    pub(crate) fn keys_expire_at(&self) -> Option<Timestamp> {
        *self.keys_expire_at.borrow()
    }

    /// When the first of the certificates in the node's chain ends.
    pub(crate) fn certificate_expires_at(&self) -> Timestamp {
        self.credentials.expires_at()
    }
}

impl Builder {
    /// Runs in permissioned mode: the node shows these credentials, and meets only members.
    pub fn permissioned(mut self, credentials: Credentials) -> Self {
        (self.core.mode, self.core.master_key) = (Mode::Permissioned, None);
        self.membership = Some(Membership::new(credentials, None));
        self
    }

    /// Runs in hardened mode: as [`Self::permissioned`], and the node takes only records signed
    /// under `master_key`. Unless it is an observer, it needs [`Self::key_generator`] next.
    pub fn hardened(self, credentials: Credentials, master_key: MasterKey) -> Self {
        let mut builder = self.permissioned(credentials);
        (builder.core.mode, builder.core.master_key) = (Mode::Hardened, Some(master_key));
        builder
    }

    /// After [`Self::hardened`], says where epoch keys come from. The addresses are tried in turn,
    /// and whoever answers has to prove `key`.
    pub fn key_generator(
        mut self,
        addresses: impl IntoIterator<Item = Address>,
        key: PublicKey,
    ) -> Self {
        let source = KeySource { addresses: addresses.into_iter().collect(), key };
        self.membership =
            self.membership.map(|old| Membership::new(old.credentials.clone(), Some(source)));
        self
    }

    /// Takes `mode` and the `[membership]` table from a node's configuration, and nothing else.
    pub fn membership_of(self, config: &Config) -> Result<Self, Error> {
        configure(self, config)
    }
}

/// An observer signs nothing, so it fetches no keys.
fn needs_keys(shared: &Shared) -> bool {
    let state = shared.lock();
    state.endpoint.config().mode == Mode::Hardened && !state.endpoint.config().observer
}

pub(crate) async fn start(node: &Node) -> Result<(), Error> {
    let shared = &node.shared;
    let Some(membership) = &shared.membership else { return Ok(()) };
    if needs_keys(shared) {
        let source = membership.source.clone().filter(|source| !source.addresses.is_empty());
        let source = source.ok_or_else(|| {
            Error::Config(
                "a hardened node needs its key generator: set `generator` and `generator_key` in \
                 [membership], or call `key_generator` after `hardened`"
                    .into(),
            )
        })?;
        shared.spawn(fetch::Fetcher::new(shared, membership, source)?.run());
    }
    let (member, expires_at) =
        (membership.credentials.member(), membership.certificate_expires_at());
    tracing::info!(%member, %expires_at, "loaded the member certificate");
    shared.spawn(warn_of_expiry(shared.clone(), expires_at));
    Ok(())
}

/// Holds an attestation back for a moment if the node's first keys may be on their way, since
/// without them it can only fail.
pub(crate) async fn await_first_keys(shared: &Shared) {
    let keyless = shared.membership.as_ref().filter(|it| it.keys_expire_at().is_none());
    if let Some(membership) = keyless.filter(|_| needs_keys(shared)) {
        let mut keys = membership.keys_expire_at.subscribe();
        // A meeting may wait twice, as verifier and as prover, within its peer's timeout.
        let _ =
            tokio::time::timeout(shared.limits.timeout / 4, keys.wait_for(Option::is_some)).await;
    }
}

async fn warn_of_expiry(shared: Arc<Shared>, expires_at: Timestamp) {
    loop {
        let left = expires_at.since(shared.lock().now);
        if left < CERTIFICATE_NOTICE {
            tracing::warn!(
                "peers refuse this node's member certificate from {expires_at}; renew it and \
                 restart the node"
            );
        }
        tokio::time::sleep(DAY).await;
    }
}
