//! The far end of a tunnel: a peer asks for a service, and is checked before that is touched.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Address, Channel, Membership, NodeId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::relay::{Relay, Remote};
use super::service::{Exposed, Service};
use super::wire::{self, Greeting, Status, Version};
use super::{Expose, member};
use crate::mesh::{Accepted, Mesh, Protocol};
use crate::net::within;
use crate::tls::{self, TlsStream};
use crate::trust::{Admit, Need, Trust};

/// How long a refused peer has to read its answer.
const FAREWELL: Duration = Duration::from_secs(1);
/// More than the longest request.
const MAX_UNREAD: u64 = 128 << 10;

/// Answers other nodes' requests for the services that this one exposes.
pub(super) struct Server {
    pub(super) exposed: Exposed,
    pub(super) mesh: Arc<Mesh>,
    pub(super) trust: Trust,
}

struct Refusal {
    /// What the peer is told.
    status: Status,
    /// What the log is told.
    why: String,
}

struct Granted {
    service: Arc<Service>,
    membership: Option<Membership>,
    peers_heartbeat: Option<Duration>,
    our_credential: Vec<u8>,
}

impl Protocol for Server {
    fn names(&self) -> &'static [&'static [u8]] {
        wire::NAMES
    }

    fn serve(&self, accepted: Accepted) -> Pin<Box<dyn Future<Output = ()> + Send + '_>> {
        Box::pin(self.open(accepted))
    }
}

impl Server {
    async fn open(&self, Accepted { mut stream, channel, source, pass }: Accepted) {
        let peer = channel.peer.id();
        let granted = match self.grant(&mut stream, &channel).await {
            Ok(granted) => granted,
            Err(refusal) => return refuse(stream, peer, &source, refusal).await,
        };
        // From here on it counts only against its service's limit, and not as a stranger's handshake.
        drop(pass);
        let exposed = granted.service;
        let Expose { service, to, admit, .. } = &exposed.expose;
        let Ok(_place) = exposed.places.try_acquire() else {
            let refusal = turn_down(&exposed, Status::Full, &Status::Full.to_string());
            return refuse(stream, peer, &source, refusal).await;
        };
        let timeout = self.mesh.timeout();
        // Half the time, so that the peer hears the cause before it gives up itself.
        let (local, _call) = match within(timeout / 2, exposed.connect(peer, source.clone())).await
        {
            Ok(connected) => connected,
            Err(error) => {
                let refusal =
                    turn_down(&exposed, Status::Down, &format!("cannot connect to {to}: {error}"));
                return refuse(stream, peer, &source, refusal).await;
            }
        };
        let _open = exposed.meter.open();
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
        Relay { service, admit, life: &exposed.life, mesh: &self.mesh, trust: &self.trust }
            .run(local, remote)
            .await;
    }

    async fn grant(&self, stream: &mut TlsStream, channel: &Channel) -> Result<Granted, Refusal> {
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

        let service = self.exposed.named(&name).ok_or_else(|| Refusal {
            status: Status::NoService,
            why: format!("\"{}\": no such service is exposed", printable(&name)),
        })?;
        let admitted = self.check_peer(&service.expose.admit, peer);
        admitted.map_err(|it| turn_down(&service, it.status, &it.why))?;
        Ok(Granted { service, membership, peers_heartbeat: theirs.heartbeat, our_credential })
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

fn turn_down(service: &Service, status: Status, why: &str) -> Refusal {
    // Being sent to a meeting is a step on a good path.
    if status != Status::MeetFirst {
        service.meter.fail(why);
    }
    Refusal { status, why: format!("\"{}\": {why}", service.expose.service) }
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
