//! Incoming connections, which are meetings unless their ALPN name says otherwise.

use std::pin::Pin;
use std::sync::Arc;

use careful_whisper_core::{Address, Channel, Role};

use super::connection::Connection;
use super::{ALPN, Failure, Mesh};
use crate::gate::Pass;
use crate::net::{Listener, Stream};
use crate::tasks::lock;
use crate::tls::{self, Tls, TlsStream};

/// A connection whose peer has proved its key, and no more.
pub(crate) struct Accepted {
    pub(crate) stream: TlsStream,
    pub(crate) channel: Channel,
    pub(crate) source: Address,
    /// It counts as a stranger's handshake for as long as this is kept.
    pub(crate) pass: Pass,
}

/// A service that peers reach through the mesh's port.
pub(crate) trait Protocol: Send + Sync {
    /// The ALPN names of its versions, the preferred one first.
    fn names(&self) -> &'static [&'static [u8]];

    fn serve(&self, accepted: Accepted) -> Pin<Box<dyn Future<Output = ()> + Send + '_>>;
}

struct Acceptor {
    mesh: Arc<Mesh>,
    tls: Tls,
    protocols: Vec<Arc<dyn Protocol>>,
}

impl Mesh {
    /// Takes connections from now on, for meetings and for these other protocols.
    pub(crate) fn listen(
        self: &Arc<Self>,
        listeners: Vec<Box<dyn Listener>>,
        protocols: Vec<Arc<dyn Protocol>>,
    ) {
        let others = protocols.iter().flat_map(|protocol| protocol.names().iter().copied());
        let tls = self.transport.tls.speaking(&Vec::from_iter([ALPN].into_iter().chain(others)));
        let acceptor = Arc::new(Acceptor { mesh: self.clone(), tls, protocols });
        for listener in listeners {
            self.tasks.spawn(acceptor.clone().run(listener));
        }
    }
}

impl Acceptor {
    async fn run(self: Arc<Self>, listener: Box<dyn Listener>) {
        loop {
            let (stream, source, pass) = self.mesh.gate.accept(&*listener).await;
            let acceptor = self.clone();
            self.mesh.tasks.spawn(async move {
                if let Err(failure) = acceptor.serve(stream, source.clone(), pass).await {
                    failure.log(&acceptor.mesh.counters, &source);
                }
            });
        }
    }

    async fn serve(&self, stream: Stream, source: Address, pass: Pass) -> Result<(), Failure> {
        let (stream, mut channel) = self.mesh.secure(&self.tls, stream, Role::Listener).await?;
        let name = tls::protocol(&stream);
        if let Some(protocol) = self.protocols.iter().find(|it| it.names().contains(&name)) {
            protocol.serve(Accepted { stream, channel, source, pass }).await;
            return Ok(());
        }
        channel.keep = true;
        let is_awaited = lock(&self.mesh.awaited).remove(&channel.peer.id());
        let mut connection = Connection::new(&self.mesh, channel, source).holding(pass);
        if is_awaited {
            connection.meeting.reattest();
        }
        connection.run(stream).await
    }
}
