//! GetKey, on the node's side: fetching epoch keys ahead of need.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::Role;
use careful_whisper_core::ibs::EpochKey;
use careful_whisper_core::text::{format_duration, printable};
use tokio::time::{Instant, sleep, timeout};

use super::wire::{self, Reply, Request};
use super::{KeySource, Membership};
use crate::shared::{Shared, blocking};
use crate::tls::{self, Tls};
use crate::{Address, Error};

/// The first pause after a failure, which doubles from there, and the least between two fetches.
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// The most between two fetches, so that a denial or a change of terms shows within the hour.
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);
const WARN_PAUSE: Duration = Duration::from_secs(60);

pub(super) struct Fetcher {
    shared: Arc<Shared>,
    membership: Arc<Membership>,
    source: KeySource,
    tls: Tls,
}

/// Keys that have been checked, earliest first, and when to ask again.
type Grant = (Vec<EpochKey>, Duration);

impl Fetcher {
    pub(super) fn new(
        shared: &Arc<Shared>,
        membership: &Arc<Membership>,
        source: KeySource,
    ) -> Result<Self, Error> {
        let tls = Tls::new(&shared.identity, wire::ALPN)?;
        Ok(Self { shared: shared.clone(), membership: membership.clone(), source, tls })
    }

    pub(super) async fn run(self) {
        let (mut retry, mut last_retry) = (FIRST_RETRY, LAST_RETRY);
        let mut warned: Option<(Instant, String)> = None;
        // Nodes that lost the generator together do not come back together.
        let spread = 0.75 + f64::from(self.shared.id.as_bytes()[0]) / 512.0;
        loop {
            let pause = match self.fetch().await {
                Ok((keys, again_in)) => {
                    let epoch = keys.first().map(|key| key.epoch().end.since(key.epoch().start));
                    last_retry = (epoch.unwrap_or_default() / 2).clamp(FIRST_RETRY, LAST_RETRY);
                    retry = FIRST_RETRY;
                    self.install(keys, warned.take().is_some());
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

    fn install(&self, keys: Vec<EpochKey>, has_recovered: bool) {
        let Some((first, last)) = keys.first().zip(keys.last()) else { return };
        let (from, until) = (first.epoch().start, last.epoch().end);
        let mut state = self.shared.lock();
        let (now, skew) = (state.now, state.endpoint.config().skew);
        // Cloned, since moving them out would leave the secrets in the vector's memory.
        keys.iter().for_each(|key| state.endpoint.add_epoch_key(key.clone(), now));
        drop(state);
        let is_first = self.membership.keys_expire_at.send_replace(Some(until)).is_none();
        if now + skew < from || until + skew <= now {
            tracing::error!(
                "the epoch keys are for {from} to {until}, and it is {now} here; set this clock or the key generator's"
            );
        } else if is_first || has_recovered {
            tracing::info!(%until, "fetched epoch keys");
        }
    }

    fn warn(&self, why: &str) {
        let now = self.shared.lock().now;
        match self.membership.keys_expire_at().filter(|&until| now < until) {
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
        let (limit, mut failures) = (self.shared.limits.timeout, Vec::new());
        let mut note = |address: &Address, error: io::Error| {
            failures.push(format!("{address}: {}", printable(&error.to_string())));
        };
        for name in &self.source.addresses {
            let resolved = timeout(limit, self.shared.network.resolve(name)).await;
            let resolved = resolved.unwrap_or_else(|elapsed| Err(elapsed.into()));
            for address in resolved.map_err(|error| note(name, error)).unwrap_or_default() {
                match timeout(limit, self.ask(&address))
                    .await
                    .unwrap_or_else(|elapsed| Err(elapsed.into()))
                {
                    Ok(grant) => return Ok(grant),
                    Err(error) => note(&address, error),
                }
            }
        }
        Err(failures.join("; "))
    }

    async fn ask(&self, address: &Address) -> io::Result<Grant> {
        let (shared, network) = (&self.shared, &self.shared.network_name);
        let stream = shared.network.connect(address).await?;
        let mut stream = self.tls.handshake(stream, Role::Dialler).await?;
        let channel = tls::channel(&stream, network)?;
        let (proved, pinned) = (channel.peer.public_key(), self.source.key);
        if proved != pinned {
            return Err(io::Error::other(format!(
                "it has the key {proved}, and `generator_key` is {pinned}"
            )));
        }
        let binding =
            wire::binding(network, shared.identity.public_key(), pinned, &channel.exporter);
        let membership = self.membership.clone();
        let credential = blocking(move || membership.credentials.prove(&binding)).await;
        let credential = credential.ok_or(io::ErrorKind::Other)?.map_err(io::Error::other)?;
        wire::send(&mut stream, &Request { network, credential: &credential }.encode()).await?;

        let (issued, again_in) = match Reply::decode(&wire::receive(&mut stream).await?) {
            Some(Reply::Granted { keys, again_in }) if !keys.is_empty() => (keys, again_in),
            Some(Reply::Refused(why)) => return Err(io::Error::other(format!("refused: {why}"))),
            _ => return Err(io::Error::other("the reply is malformed")),
        };
        let (master, member) =
            (shared.lock().endpoint.config().master_key, self.membership.credentials.member());
        let mut keys = Vec::with_capacity(issued.len());
        for (epoch, bytes) in &issued {
            let key = master.and_then(|master| {
                EpochKey::from_bytes(master, network, member, shared.id, *epoch, bytes)
            });
            keys.push(key.ok_or_else(|| {
                io::Error::other("its keys do not fit `master_key`; check that setting")
            })?);
        }
        Ok((keys, again_in))
    }
}
