//! Setting a node up and starting it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use careful_whisper_core::{Address, Endpoint, Identity, Platform, Policy, text};
use careful_whisper_evidence::{Attester, Registry};
use tokio::sync::{Notify, broadcast, watch};

use crate::clock::{self, Clock, WallClock};
use crate::membership::{self, Membership};
use crate::mesh::{self, Gate, Links};
use crate::net::{self, Listener, Network};
use crate::shared::{Counters, Shared, State, blocking};
use crate::store::{Contents, Store};
use crate::tls::{self, Tls};
use crate::{Config, Error, Limits, Node, PolicyFile, api, discovery, files, tunnel, upkeep};

/// The changes that a slow subscriber may fall behind by.
const CHANGES_KEPT: usize = 1024;

/// The settings of a node that has yet to start. [`Node::builder`] gives one.
#[must_use]
pub struct Builder {
    policy: Policy,
    policy_file: Option<PolicyFile>,
    registry: Option<Registry>,
    limits: Limits,
    pub(crate) socket: Option<PathBuf>,
    pub(crate) core: careful_whisper_core::Config,
    pub(crate) attesters: Vec<Arc<dyn Attester>>,
    pub(crate) verifies: Option<Vec<Platform>>,
    pub(crate) listen: Vec<Address>,
    pub(crate) seeds: Vec<Address>,
    pub(crate) state: Option<PathBuf>,
    pub(crate) membership: Option<Arc<Membership>>,
    pub(crate) tunnels: tunnel::Tunnels,
    pub(crate) api: api::Options,
    pub(crate) mdns: bool,
    pub(crate) network: Arc<dyn Network>,
    pub(crate) clock: WallClock,
    /// Where the node's key and randomness come from, if not from the system: for seeded tests.
    pub(crate) seed: Option<[u8; 32]>,
}

impl Builder {
    pub(crate) fn new(policy: Policy) -> Self {
        Self {
            policy,
            policy_file: None,
            registry: None,
            limits: Limits::default(),
            socket: None,
            core: careful_whisper_core::Config::default(),
            attesters: Vec::new(),
            verifies: None,
            listen: Vec::new(),
            seeds: Vec::new(),
            state: None,
            membership: None,
            tunnels: tunnel::Tunnels::default(),
            api: api::Options::default(),
            mdns: false,
            network: Arc::new(net::System),
            clock: clock::system(),
            seed: None,
        }
    }

    /// The settings in a `node.toml`, with the built-in platforms.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        Config::load(path)?.builder(Registry::built_in())
    }

    /// Adds a platform on which the node attests. Verifiers prefer those added first.
    pub fn attester(mut self, attester: Arc<dyn Attester>) -> Self {
        self.attesters.push(attester);
        self
    }

    /// Sets the verifiers, in place of the built-in ones.
    pub fn registry(mut self, registry: Registry) -> Self {
        self.registry = Some(registry);
        self
    }

    /// Checks the evidence of these platforms only. Others that the policy accepts are then
    /// trusted through bridges.
    pub fn verify_only(mut self, platforms: impl IntoIterator<Item = Platform>) -> Self {
        self.verifies = Some(platforms.into_iter().collect());
        self
    }

    /// Adds an address to listen on. Port 0 takes a free one.
    pub fn listen(mut self, address: Address) -> Self {
        self.listen.push(address);
        self
    }

    /// Sets the address that others are told, if it is not the first one listened on.
    pub fn advertise(mut self, address: Address) -> Self {
        self.core.address = Some(address);
        self
    }

    /// Adds a node to join through. A name is resolved again at each use.
    pub fn seed(mut self, address: Address) -> Self {
        self.seeds.push(address);
        self
    }

    /// Keeps a sealed store in this folder, where the platform can seal.
    pub fn state(mut self, folder: impl Into<PathBuf>) -> Self {
        self.state = Some(folder.into());
        self
    }

    /// Serves the local API on this unix socket, which only its owner can open.
    pub fn socket(mut self, path: impl Into<PathBuf>) -> Self {
        self.socket = Some(path.into());
        self
    }

    /// Says where the policy came from, for [`Node::reload_policy`].
    pub fn policy_file(mut self, file: PolicyFile) -> Self {
        self.policy_file = Some(file);
        self
    }

    /// Asks verifiers to leave these claims out of the node's profile.
    pub fn omit(mut self, claims: impl IntoIterator<Item = String>) -> Self {
        self.core.omit = claims.into_iter().collect();
        self
    }

    /// Gives the table to auditors, who pass no check.
    pub fn serve_observers(mut self, serve: bool) -> Self {
        self.core.serve_observers = serve;
        self
    }

    /// Sets how far another node's clock may be ahead.
    pub fn clock_skew(mut self, skew: Duration) -> Self {
        self.core.skew = skew;
        self
    }

    /// Sets the limits.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Exchanges no records and dials nobody, so that each pair has to [`Node::meet`] and attest.
    /// This is the baseline that gossip is measured against.
    pub fn without_gossip(mut self) -> Self {
        self.core.gossip = false;
        self
    }

    fn check(&self, registry: &Registry) -> Result<(), Error> {
        self.limits.check()?;
        let emulated = self.attesters.iter().filter(|attester| attester.is_emulated()).count();
        if self.attesters.is_empty() && !self.core.observer {
            return Err(Error::Config("a node needs an attester".into()));
        } else if emulated != 0 && emulated != self.attesters.len() {
            return Err(Error::Config(
                "a node cannot attest both on hardware and by emulation".into(),
            ));
        }
        if let Some(unknown) =
            self.verifies.iter().flatten().find(|platform| registry.get(platform).is_none())
        {
            let nearest =
                text::nearest(unknown.as_str(), registry.platforms().map(Platform::as_str))
                    .unwrap_or("none");
            return Err(Error::Config(format!(
                "`verify` names the unknown platform `{unknown}`; the nearest known is `{nearest}`"
            )));
        }
        if self.policy_file.as_ref().is_some_and(|file| file.is_signed() && !file.names_network()) {
            return Err(Error::Config(format!(
                "`policy_keys` needs the network named beside it, or the host could swap in another network's signed policy; add network = {:?}",
                self.policy.network()
            )));
        }
        let schemas = registry.schemas();
        let own = schemas.iter().filter(|schema| {
            self.attesters.iter().any(|attester| attester.platform() == schema.platform)
        });
        let omittable: Vec<&str> = own
            .flat_map(|schema| &schema.claims)
            .filter(|spec| spec.is_omittable)
            .map(|spec| spec.name.as_str())
            .collect();
        match self.core.omit.iter().find(|claim| !omittable.contains(&claim.as_str())) {
            Some(claim) => Err(Error::Config(format!(
                "`omit` names {claim:?}, and this node's platform can leave out only {omittable:?}"
            ))),
            None => Ok(()),
        }
    }

    async fn bind(&self) -> Result<(Vec<Box<dyn Listener>>, Vec<Address>), Error> {
        let (mut listeners, mut addresses) = (Vec::new(), Vec::new());
        for address in &self.listen {
            let bind = async {
                let resolved = self.network.resolve(address).await?;
                let listener = self.network.bind(resolved.first().unwrap_or(address)).await?;
                listener.address().map(|bound| (listener, bound))
            };
            let (listener, bound) =
                bind.await.map_err(|error| Error::Listen { address: address.clone(), error })?;
            listeners.push(listener);
            addresses.push(bound);
        }
        Ok((listeners, addresses))
    }

    /// What a store must have been sealed under for its records to mean the same here.
    fn store_context(&self) -> String {
        let master_key = self.core.master_key.map(|key| key.to_string()).unwrap_or_default();
        format!("{} {master_key} {}", self.core.mode, self.policy.network())
    }

    async fn open_store(&self) -> Result<(Option<Store>, Contents), Error> {
        if let Some(folder) = self.state.clone() {
            let (attesters, context) = (self.attesters.clone(), self.store_context());
            match blocking(move || Store::open(&folder, &attesters, &context))
                .await
                .unwrap_or(Err(Error::Crypto))?
            {
                Some((store, contents)) => return Ok((Some(store), contents)),
                None => tracing::warn!(
                    "this platform cannot seal, so trust is kept in memory and each start is a new identity"
                ),
            }
        }
        Ok((None, Contents::empty(Identity::from_seed(&*self.random(0)?))))
    }

    fn random(&self, purpose: u8) -> Result<zeroize::Zeroizing<[u8; 32]>, Error> {
        self.seed.map_or_else(files::random, |seed| Ok(seed.map(|byte| byte ^ purpose).into()))
    }

    /// Starts the node on the current tokio runtime. It joins the network in the background.
    pub async fn start(mut self) -> Result<Node, Error> {
        let registry = self.registry.take().unwrap_or_else(Registry::built_in);
        self.check(&registry)?;
        let (listeners, addresses) = self.bind().await?;
        let socket = self.socket.as_deref().map(api::Socket::bind).transpose()?;
        let (store, contents) = self.open_store().await?;
        if let Some(file) = self.policy_file.as_ref().filter(|file| file.is_signed()) {
            file.check_version(&self.policy, contents.policy_version)?;
        }

        let mut core = self.core.clone();
        core.attests = self.attesters.iter().map(|attester| attester.platform()).collect();
        core.verifies =
            self.verifies.take().unwrap_or_else(|| registry.platforms().cloned().collect());
        core.address = core.address.or_else(|| addresses.first().cloned());
        (core.max_records, core.max_foreign_records) =
            (self.limits.records, self.limits.foreign_records);
        core.patience = (self.limits.timeout / 4).min(self.policy.lifetime() / 12);
        core.report_changes = true;
        let (entropy, dial_seed, gossip) =
            (self.random(1)?, self.random(2)?, core.gossip && !core.observer);
        let Contents { identity, records, revocations, addresses: acquaintances, saved_at, .. } =
            contents;
        let mut endpoint =
            Endpoint::new(identity.public_key(), Arc::new(self.policy), core, *entropy)
                .map_err(|_| Error::Crypto)?;
        let mut clock = Clock::new(self.clock);
        let now = clock.read().0;
        endpoint.restore_revocations(revocations, now)?;
        // What had run out when the store was written stays out, whatever the clock says now.
        let lifetime = endpoint.policy().lifetime();
        let live = records
            .into_iter()
            .filter(|record| saved_at < record.facts.attested_at + lifetime || saved_at <= now);
        let restored = live.filter_map(|record| endpoint.restore(record, now).ok()).count();
        while endpoint.poll_change().is_some() {}
        if has_moved(&endpoint) {
            endpoint.renew_soon();
        }

        let shared = Arc::new(Shared {
            id: endpoint.id(),
            tls: Tls::new(&identity, tls::ALPN)?,
            identity,
            network_name: endpoint.policy().network().into(),
            addresses,
            seeds: self.seeds,
            network: self.network,
            registry,
            attesters: self.attesters,
            policy_file: self.policy_file,
            store: store.map(Mutex::new),
            membership: self.membership,
            tunnels: self.tunnels,
            gate: Gate::new(&self.limits),
            limits: self.limits,
            counters: Counters::default(),
            state: Mutex::new(State {
                endpoint,
                links: Links::default(),
                acquaintances: acquaintances.into(),
                clock,
            }),
            dirty: Notify::new(),
            news: watch::Sender::new(()),
            changes: broadcast::Sender::new(CHANGES_KEPT),
            stop: watch::Sender::new(false),
        });
        let node = Node::owning(shared.clone());
        shared.spawn(upkeep::announce(shared.clone()));
        membership::start(&node).await?;
        tunnel::start(&node).await?;
        api::start(&node, socket, self.api).await?;
        if self.mdns {
            discovery::start(&node)?;
        }
        for listener in listeners {
            shared.spawn(mesh::accept(shared.clone(), listener));
        }
        if gossip {
            shared.spawn(mesh::stay_connected(shared.clone(), *dial_seed));
        }
        if shared.store.is_some() {
            shared.spawn(upkeep::keep_saved(shared.clone()));
        }
        let addresses: Vec<String> = shared.addresses.iter().map(Address::to_string).collect();
        let emulated = shared.attesters.iter().any(|attester| attester.is_emulated());
        tracing::info!(id = %shared.id, listen = %addresses.join(","), emulated, restored, "node started");
        Ok(node)
    }
}

/// Whether the address in the node's own record may not be where it listens now.
fn has_moved(endpoint: &Endpoint) -> bool {
    endpoint.address_of(endpoint.id()) != endpoint.config().address.as_ref()
}
