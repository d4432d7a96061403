//! The far end of a tunnel: a peer asks for a service, and is checked before that is touched.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Address, Channel, MemberId, NodeId};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use super::admit::Need;
use super::relay::{self, Local, Remote};
use super::wire::{self, Status};
use super::{Admit, Expose, member};
use crate::mesh::Pass;
use crate::shared::Shared;
use crate::tls::TlsStream;

/// How long a refused peer has to read its answer.
const FAREWELL: Duration = Duration::from_secs(1);
/// More than the longest request.
const MAX_UNREAD: u64 = 128 << 10;

/// What the peer is told, and what the log is.
type Refusal = (Status, String);

struct Granted<'a> {
    expose: &'a Expose,
    member: Option<MemberId>,
    credential: Vec<u8>,
    _place: SemaphorePermit<'a>,
}

fn check_peer(shared: &Shared, admit: &Admit, peer: NodeId) -> Result<(), Refusal> {
    let need = {
        let state = shared.lock();
        admit.need(&state.endpoint, peer, state.now)
    };
    let status = match need {
        Need::Nothing => return Ok(()),
        Need::Meeting => Status::MeetFirst,
        Need::Attestation => {
            shared.tunnels.await_attestation(peer);
            Status::MeetFirst
        }
        Need::Impossible => Status::Forbidden,
    };
    Err((status, admit.why_not(shared, peer)))
}

async fn grant<'a>(
    shared: &'a Arc<Shared>,
    stream: &mut TlsStream,
    channel: &Channel,
) -> Result<Granted<'a>, Refusal> {
    let (peer, forbidden) = (channel.peer.id(), |why| (Status::Forbidden, why));
    // Nothing that a stranger sends is parsed, and it learns nothing of the services.
    check_peer(shared, &Admit::trusted(), peer)?;
    let request = timeout(shared.limits.timeout, wire::read_request(stream)).await;
    let (service, credential) =
        request.unwrap_or_else(|elapsed| Err(elapsed.into())).map_err(|error| {
            forbidden(format!("no request came: {}", printable(&error.to_string())))
        })?;
    let member = member::check(shared, channel, credential).await.map_err(forbidden)?;
    let credential = member::prove(shared, channel).await.map_err(forbidden)?;
    let about = |(status, why): Refusal| (status, format!("\"{}\": {why}", printable(&service)));
    let found = shared.tunnels.services.iter().find(|(expose, _)| expose.service == service);
    let (expose, places): &(Expose, Semaphore) =
        found.ok_or_else(|| about((Status::NoService, "no such service is exposed".into())))?;
    check_peer(shared, &expose.admit, peer).map_err(about)?;
    let place =
        places.try_acquire().map_err(|_| about((Status::Full, Status::Full.to_string())))?;
    Ok(Granted { expose, member, credential, _place: place })
}

async fn connect(to: &Address) -> io::Result<TcpStream> {
    match to {
        Address::Ip(ip, port) => TcpStream::connect((*ip, *port)).await,
        other => TcpStream::connect(other.to_string()).await,
    }
}

async fn refuse(mut stream: TlsStream, peer: NodeId, address: &Address, (status, why): Refusal) {
    let peer = peer.short();
    match status {
        // Both are steps on a good path: a first contact, and a search among several nodes.
        Status::MeetFirst | Status::NoService => {
            tracing::info!(%peer, %address, "refused a tunnel: {why}")
        }
        _ => tracing::warn!(%peer, %address, "refused a tunnel: {why}"),
    }
    let farewell = async {
        wire::answer(&mut stream, status, &[]).await?;
        stream.shutdown().await?;
        // Closing with unread bytes would reset the connection, and lose the answer.
        tokio::io::copy(&mut stream.take(MAX_UNREAD), &mut tokio::io::sink()).await
    };
    let _ = timeout(FAREWELL, farewell).await;
}

/// The connection counts as a stranger's handshake until it is granted, and from then on only
/// against its service's limit.
pub(crate) async fn serve(
    shared: &Arc<Shared>,
    mut stream: TlsStream,
    channel: Channel,
    address: &Address,
    pass: Pass,
) {
    let peer = channel.peer.id();
    let granted = match grant(shared, &mut stream, &channel).await {
        Ok(granted) => granted,
        Err(refusal) => return refuse(stream, peer, address, refusal).await,
    };
    drop(pass);
    let Expose { service, to, admit, .. } = granted.expose;
    // Half the time, so that the peer hears the cause before it gives up itself.
    let connected = timeout(shared.limits.timeout / 2, connect(to)).await;
    let local = match connected.unwrap_or_else(|elapsed| Err(elapsed.into())) {
        Ok(local) => Local::new(local),
        Err(error) => {
            let why = format!("\"{service}\": cannot connect to {to}: {error}");
            return refuse(stream, peer, address, (Status::Down, why)).await;
        }
    };
    let answer = wire::answer(&mut stream, Status::Open, &granted.credential);
    match timeout(shared.limits.timeout, answer).await.unwrap_or_else(|elapsed| Err(elapsed.into()))
    {
        Ok(()) => {
            let remote = Remote { stream, peer, member: granted.member };
            relay::run(shared, service, admit, local, remote).await;
        }
        Err(error) => tracing::info!(%service, peer = %peer.short(), "tunnel ended: {error}"),
    }
}
