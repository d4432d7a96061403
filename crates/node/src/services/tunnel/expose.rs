//! The far end of a tunnel: a peer asks for a service, and is checked before that is touched.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Address, Channel, Membership, NodeId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::relay::{Local, Relay, Remote};
use super::wire::{self, Greeting, Status, Version};
use super::{Expose, member};
use crate::Error;
use crate::mesh::{Accepted, Mesh, Protocol};
use crate::net::within;
use crate::tls::{self, TlsStream};
use crate::trust::{Admit, Need, RuleUser, Trust};

/// How long a refused peer has to read its answer.
const FAREWELL: Duration = Duration::from_secs(1);
/// More than the longest request.
const MAX_UNREAD: u64 = 128 << 10;

/// The services that this node exposes.
pub(super) struct Services {
    services: Vec<Service>,
    mesh: Arc<Mesh>,
    trust: Trust,
}

struct Service {
    expose: Expose,
    /// One for each further tunnel that may be open.
    places: Semaphore,
    _rule_user: Arc<RuleUser>,
}

struct Refusal {
    /// What the peer is told.
    status: Status,
    /// What the log is told.
    why: String,
}

struct Granted<'a> {
    expose: &'a Expose,
    membership: Option<Membership>,
    peers_heartbeat: Option<Duration>,
    our_credential: Vec<u8>,
    _place: SemaphorePermit<'a>,
}

impl Protocol for Services {
    fn names(&self) -> &'static [&'static [u8]] {
        wire::NAMES
    }

    fn serve(&self, accepted: Accepted) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        Box::pin(self.open(accepted))
    }
}

impl Services {
    pub(super) fn new(
        exposes: Vec<Expose>,
        mesh: &Arc<Mesh>,
        trust: &Trust,
    ) -> Result<Self, Error> {
        let mut services = Vec::<Service>::new();
        for expose in exposes {
            let Expose { service, to, .. } = &expose;
            expose.check(&trust.policy())?;
            if services.iter().any(|other| other.expose.service == *service) {
                return Err(expose.blame("two services have this name"));
            }
            if mesh.transport().addresses.is_empty() {
                return Err(expose.blame("the node needs `listen` to be reached"));
            }
            if !is_loopback(to) {
                tracing::warn!(%service, %to, "this service is not on loopback, and the way to it is not encrypted");
            }
            tracing::info!(%service, %to, "exposing a service");
            services.push(Service {
                places: Semaphore::new(expose.connections as usize),
                _rule_user: trust.watch_rules(expose.label(), &expose.admit),
                expose,
            });
        }
        Ok(Self { services, mesh: mesh.clone(), trust: trust.clone() })
    }

    async fn open(&self, Accepted { mut stream, channel, source, pass }: Accepted) {
        let peer = channel.peer.id();
        let granted = match self.grant(&mut stream, &channel).await {
            Ok(granted) => granted,
            Err(refusal) => return refuse(stream, peer, &source, refusal).await,
        };
        // From here on it counts only against its service's limit, and not as a stranger's handshake.
        drop(pass);
        let Expose { service, to, admit, .. } = granted.expose;
        let timeout = self.mesh.timeout();
        // Half the time, so that the peer hears the cause before it gives up itself.
        let local = match within(timeout / 2, connect(to)).await {
            Ok(local) => Local::new(local),
            Err(error) => {
                let why = format!("\"{service}\": cannot connect to {to}: {error}");
                return refuse(stream, peer, &source, Refusal { status: Status::Down, why }).await;
            }
        };
        let greeting = Greeting::new(version_of(&stream), granted.our_credential, timeout);
        if let Err(error) =
            within(timeout, wire::answer(&mut stream, Status::Open, &greeting)).await
        {
            return tracing::info!(%service, peer = %peer.short(), "tunnel ended: {error}");
        }
        let remote = Remote {
            stream,
            peer,
            membership: granted.membership,
            heartbeat: granted.peers_heartbeat,
        };
        Relay { service, admit, trust: &self.trust, timeout }.run(local, remote).await;
    }

    async fn grant(
        &self,
        stream: &mut TlsStream,
        channel: &Channel,
    ) -> Result<Granted<'_>, Refusal> {
        let peer = channel.peer.id();
        let forbidden = |why| Refusal { status: Status::Forbidden, why };
        // Nothing that a stranger sends is parsed, and it learns nothing of the services.
        self.check_peer(&Admit::trusted(), peer)?;
        let version = version_of(stream);
        let request = within(self.mesh.timeout(), wire::read_request(stream, version)).await;
        let (name, theirs) = request.map_err(|error| {
            forbidden(format!("no request came: {}", printable(&error.to_string())))
        })?;
        let workers = self.mesh.workers();
        let membership = member::check(workers, &self.trust, channel, theirs.credential).await;
        let membership = membership.map_err(forbidden)?;
        let our_credential =
            member::prove(workers, &self.trust, channel).await.map_err(forbidden)?;

        let about =
            |status, why: &str| Refusal { status, why: format!("\"{}\": {why}", printable(&name)) };
        let found = self.services.iter().find(|service| service.expose.service == name);
        let Service { expose, places, .. } =
            found.ok_or_else(|| about(Status::NoService, "no such service is exposed"))?;
        self.check_peer(&expose.admit, peer).map_err(|it| about(it.status, &it.why))?;
        let place =
            places.try_acquire().map_err(|_| about(Status::Full, &Status::Full.to_string()))?;
        Ok(Granted {
            expose,
            membership,
            peers_heartbeat: theirs.heartbeat,
            our_credential,
            _place: place,
        })
    }

    fn check_peer(&self, admit: &Admit, peer: NodeId) -> Result<(), Refusal> {
        let status = match self.trust.with(|endpoint, now| admit.need(endpoint, peer, now)) {
            Need::Nothing => return Ok(()),
            Need::Meeting => Status::MeetFirst,
            // The peer is trusted, so the meeting that it is sent to would not attest it by itself.
            Need::Attestation => {
                self.mesh.await_attestation(peer);
                Status::MeetFirst
            }
            Need::Impossible => Status::Forbidden,
        };
        Err(Refusal { status, why: admit.why_not(&self.trust, peer) })
    }
}

fn version_of(stream: &TlsStream) -> Version {
    Version::named(tls::protocol(stream))
}

fn is_loopback(address: &Address) -> bool {
    match address {
        Address::Ip(ip, _) => ip.is_loopback(),
        other => matches!(other, Address::Name(name, _) if &**name == "localhost"),
    }
}

async fn connect(to: &Address) -> io::Result<TcpStream> {
    match to {
        Address::Ip(ip, port) => TcpStream::connect((*ip, *port)).await,
        other => TcpStream::connect(other.to_string()).await,
    }
}

async fn refuse(mut stream: TlsStream, peer: NodeId, address: &Address, refusal: Refusal) {
    let Refusal { status, why } = refusal;
    let peer = peer.short();
    match status {
        // Both are steps on a good path: a first contact, and a search among several nodes.
        Status::MeetFirst | Status::NoService => {
            tracing::info!(%peer, %address, "refused a tunnel: {why}")
        }
        _ => tracing::warn!(%peer, %address, "refused a tunnel: {why}"),
    }
    let greeting = Greeting::new(version_of(&stream), Vec::new(), Duration::ZERO);
    let farewell = async {
        wire::answer(&mut stream, status, &greeting).await?;
        stream.shutdown().await?;
        // Closing with unread bytes would reset the connection, and lose the answer.
        tokio::io::copy(&mut stream.take(MAX_UNREAD), &mut tokio::io::sink()).await
    };
    let _ = within(FAREWELL, farewell).await;
}
