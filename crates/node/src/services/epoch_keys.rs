//! GetKey, on the node's side: fetching epoch keys ahead of need.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::ibs::EpochKey;
use careful_whisper_core::text::{format_duration, printable};
use careful_whisper_core::{Address, PublicKey, Role, Timestamp};
use tokio::time::{Instant, sleep};

use crate::Error;
use crate::member::wire::{self, Reply, Request};
use crate::member::{Credentials, KeysHeld};
use crate::mesh::Mesh;
use crate::net::{Network, within};
use crate::tasks::{Tasks, blocking};
use crate::tls::{self, Tls};
use crate::trust::Trust;

/// The first pause after a failure, which doubles from there, and the least between two fetches.
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// The most between two fetches, so that a denial or a change of terms shows within the hour.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const WARN_PAUSE: Duration = Duration::from_secs(60);

/// Where epoch keys come from: replicas of one generator, and the TLS key that they all prove.
#[derive(Clone)]
pub(crate) struct KeySource {
    pub(crate) addresses: Vec<Address>,
    pub(crate) key: PublicKey,
}

struct Fetcher {
    source: KeySource,
    credentials: Credentials,
    held: KeysHeld,
    network: Arc<dyn Network>,
    tls: Tls,
    timeout: Duration,
    trust: Trust,
}

/// Keys that have been checked, earliest first, and when to ask again.
type Grant = (Vec<EpochKey>, Duration);

/// Does nothing on a node that signs no records.
pub(crate) fn start(
    source: Option<KeySource>,
    mesh: &Mesh,
    trust: &Trust,
    tasks: &Tasks,
) -> Result<(), Error> {
    let Some(member) = mesh.workers().member() else { return Ok(()) };
    let Some(held) = &member.epoch_keys else { return Ok(()) };
    let source = source.filter(|source| !source.addresses.is_empty()).ok_or_else(|| {
        Error::Config(
            "a hardened node needs its key generator: set `generator` and `generator_key` in \
             [membership], or call `key_generator` after `hardened`"
                .into(),
        )
    })?;
    let fetcher = Fetcher {
        source,
        credentials: member.credentials.clone(),
        held: held.clone(),
        network: mesh.transport().network.clone(),
        tls: mesh.transport().tls.speaking(&[wire::ALPN]),
        timeout: mesh.timeout(),
        trust: trust.clone(),
    };
    tasks.spawn(fetcher.run());
    Ok(())
}

impl Fetcher {
    async fn run(self) {
        let mut retry = FIRST_RETRY;
        let mut last_retry = LAST_RETRY;
        let mut warned: Option<(Instant, String)> = None;
        // Nodes that lost the generator together do not come back together.
        let spread = 0.75 + f64::from(self.trust.id().as_bytes()[0]) / 512.0;
        loop {
            let pause = match self.fetch().await {
                Ok((keys, again_in)) => {
                    let epoch = keys.first().map(|key| key.epoch().end.since(key.epoch().start));
                    last_retry = (epoch.unwrap_or_default() / 2).clamp(FIRST_RETRY, LAST_RETRY);
                    retry = FIRST_RETRY;
                    let is_news = warned.take().is_some() || self.held.until().is_none();
                    if let Some(until) = self.install(&keys).filter(|_| is_news) {
                        tracing::info!(%until, "fetched epoch keys");
                    }
                    again_in.clamp(FIRST_RETRY, LONGEST_PAUSE)
                }
                Err(why) => {
                    if warned
                        .as_ref()
                        .is_none_or(|(at, was)| at.elapsed() >= WARN_PAUSE || *was != why)
                    {
                        self.warn(&why);
                        warned = Some((Instant::now(), why));
                    }
                    let pause = retry.mul_f64(spread);
                    retry = (retry * 2).min(last_retry);
                    pause
                }
            };
            sleep(pause).await;
        }
    }

    /// Returns when the keys end, unless they are for another time than this clock's.
    fn install(&self, keys: &[EpochKey]) -> Option<Timestamp> {
        let from = keys.first()?.epoch().start;
        let until = keys.last()?.epoch().end;
        let mut endpoint = self.trust.lock();
        let now = endpoint.now;
        let skew = endpoint.config().skew;
        // Cloned, since moving them out would leave the secrets in the vector's memory.
        keys.iter().for_each(|key| endpoint.add_epoch_key(key.clone(), now));
        drop(endpoint);
        self.held.set_until(until);
        if now + skew < from || until + skew <= now {
            tracing::error!(
                "the epoch keys are for {from} to {until}, and it is {now} here; set this clock or the key generator's"
            );
            return None;
        }
        Some(until)
    }

    fn warn(&self, why: &str) {
        let now = self.trust.now();
        match self.held.until().filter(|&until| now < until) {
            Some(until) => {
                let left = format_duration(Duration::from_secs(until.since(now).as_secs()));
                tracing::warn!(
                    "cannot fetch epoch keys, and those held run out in {left}, at {until}: {why}"
                );
            }
            None => tracing::error!(
                "cannot fetch epoch keys, and without one this node can neither attest nor be attested: {why}"
            ),
        }
    }

    async fn fetch(&self) -> Result<Grant, String> {
        let mut failures = Vec::new();
        let mut note = |address: &Address, error: io::Error| {
            failures.push(format!("{address}: {}", printable(&error.to_string())));
        };
        for name in &self.source.addresses {
            let resolved = within(self.timeout, self.network.resolve(name)).await;
            for address in resolved.map_err(|error| note(name, error)).unwrap_or_default() {
                match within(self.timeout, self.ask(&address)).await {
                    Ok(grant) => return Ok(grant),
                    Err(error) => note(&address, error),
                }
            }
        }
        Err(failures.join("; "))
    }

    async fn ask(&self, address: &Address) -> io::Result<Grant> {
        let network = self.trust.network();
        let stream = self.network.connect(address).await?;
        let mut stream = self.tls.handshake(stream, Role::Dialler).await?;
        let channel = tls::channel(&stream, network)?;
        let proved = channel.peer.public_key();
        let pinned = self.source.key;
        if proved != pinned {
            return Err(io::Error::other(format!(
                "it has the key {proved}, and `generator_key` is {pinned}"
            )));
        }
        let own_key = self.trust.lock().key().public_key();
        let binding = wire::binding(network, own_key, pinned, &channel.exporter);
        let credentials = self.credentials.clone();
        let credential = blocking(move || credentials.prove(&binding)).await;
        let credential = credential.ok_or(io::ErrorKind::Other)?.map_err(io::Error::other)?;
        wire::send(&mut stream, &Request { network, credential: &credential }.encode()).await?;

        let (issued, again_in) = match Reply::decode(&wire::receive(&mut stream).await?) {
            Some(Reply::Granted { keys, again_in }) if !keys.is_empty() => (keys, again_in),
            Some(Reply::Refused(why)) => return Err(io::Error::other(format!("refused: {why}"))),
            _ => return Err(io::Error::other("the reply is malformed")),
        };
        let master = self.trust.lock().config().master_key;
        let member = self.credentials.member();
        let mut keys = Vec::with_capacity(issued.len());
        for (epoch, bytes) in &issued {
            let key = master.and_then(|master| {
                EpochKey::from_bytes(master, network, member, self.trust.id(), *epoch, bytes)
            });
            keys.push(key.ok_or_else(|| {
                io::Error::other("its keys do not fit `master_key`; check that setting")
            })?);
        }
        Ok((keys, again_in))
    }
}
