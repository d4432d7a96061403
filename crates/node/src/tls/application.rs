//! rustls configurations for an application's own connections, which admit only trusted nodes.

use std::sync::{Arc, Weak};

use careful_whisper_core::{NodeId, NodeKey, PublicKey, Role};
use rustls::sign::{Signer, SigningKey};
use rustls::{
    CertificateError, ClientConfig, CommonState, HandshakeKind, ServerConfig, SignatureAlgorithm,
    SignatureScheme,
};

use super::{Terms, configs, key_in, signing_key};
use crate::shared::Shared;
use crate::tunnel::Admit;
use crate::{Error, Node};

#[derive(Debug)]
struct Trusted {
    /// Weak, so that a configuration that outlives its node does not keep the store open.
    shared: Weak<Shared>,
    admit: Admit,
    role: Role,
}

impl Terms for Trusted {
    /// An application chooses its ALPN, reads its exporter and may relay a stranger's bytes. If its
    /// handshakes were good on the mesh, any of those could let the stranger speak as this node.
    /// What plain TLS signs begins with spaces, so no signature under this label passes there.
    const LABEL: &[u8] = b"careful-whisper/1 application\0";

    fn admit(&self, key: PublicKey) -> Result<(), rustls::Error> {
        let refusal = CertificateError::ApplicationVerificationFailure;
        let shared = self.shared.upgrade().ok_or(refusal.clone())?;
        let id = NodeKey::new(&shared.network_name, key).map_err(|_| refusal.clone())?.id();
        if self.role == Role::Dialler && self.admit.is_reflection(&shared, id) {
            return Err(refusal.into());
        } else if self.admit.holds(&shared, id) {
            return Ok(());
        }
        tracing::info!(peer = %id.short(), "refused an application's peer: {}", self.admit.why_not(&shared, id));
        Err(refusal.into())
    }
}

/// A key, or its signer, that signs only under the application's label.
#[derive(Debug)]
struct Labelled<T>(T);

impl SigningKey for Labelled<Arc<dyn SigningKey>> {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        Some(Box::new(Labelled(self.0.choose_scheme(offered)?)))
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        self.0.algorithm()
    }
}

impl Signer for Labelled<Box<dyn Signer>> {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        self.0.sign(&[Trusted::LABEL, message].concat())
    }

    fn scheme(&self) -> SignatureScheme {
        self.0.scheme()
    }
}

impl Node {
    fn application_configs(
        &self,
        admit: Admit,
        role: Role,
    ) -> Result<(ClientConfig, ServerConfig), Error> {
        admit.check_rules(&self.policy()).map_err(Error::Config)?;
        let identity = &self.shared.identity;
        let signer = Arc::new(Labelled(signing_key(identity)?));
        let terms = Trusted { shared: Arc::downgrade(&self.shared), admit, role };
        configs(identity.public_key(), signer, terms)
    }

    /// A rustls server that proves this node's key, and takes only clients that `admit` covers.
    /// They connect with [`Self::client_config`]. Each handshake asks the table as it is then.
    ///
    /// Set `alpn_protocols` as you like. Leave resumption off: a resumed session skips the check.
    ///
    /// ```
    /// # use careful_whisper_node::{Node, tunnel::Admit};
    /// # use std::sync::Arc;
    /// # async fn serve(node: Node, socket: tokio::net::TcpStream) -> Result<(), Box<dyn std::error::Error>> {
    /// let admit = Admit::rules(["api servers"]);
    /// let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(node.server_config(admit.clone())?));
    /// let stream = acceptor.accept(socket).await?;
    /// let peer = node.peer_id(stream.get_ref().1).ok_or("no peer")?;
    /// let (mut reader, mut writer) = tokio::io::split(stream);
    /// tokio::select! {
    ///     () = node.distrusted(peer, admit) => {}
    ///     echoed = tokio::io::copy(&mut reader, &mut writer) => drop(echoed?),
    /// }
    /// # Ok(()) }
    /// ```
    pub fn server_config(&self, admit: Admit) -> Result<ServerConfig, Error> {
        self.application_configs(admit, Role::Listener).map(|(_, server)| server)
    }

    /// A rustls client that proves this node's key, and takes only servers that `admit` covers and
    /// that use [`Self::server_config`]. The server's name is neither sent nor checked. This
    /// node's own server passes only if `admit` names its ID.
    pub fn client_config(&self, admit: Admit) -> Result<ClientConfig, Error> {
        self.application_configs(admit, Role::Dialler).map(|(client, _)| client)
    }

    /// Who is at the other end of a connection made with one of this node's configurations.
    /// `None` until a full handshake has finished.
    pub fn peer_id(&self, connection: &CommonState) -> Option<NodeId> {
        if connection.is_handshaking() || connection.handshake_kind()? == HandshakeKind::Resumed {
            return None;
        }
        let key = key_in(connection.peer_certificates()?.first()?).ok()?;
        Some(NodeId::of(&self.shared.network_name, &key))
    }

    /// Resolves once `admit` does not cover `peer`: on expiry, revocation or a change of policy, and
    /// when this node stops. Race it against a connection, as TLS checks only at the start.
    pub fn distrusted(
        &self,
        peer: NodeId,
        admit: Admit,
    ) -> impl Future<Output = ()> + Send + use<> {
        let shared = self.shared.clone();
        async move {
            let mut news = shared.news.subscribe();
            while admit.holds(&shared, peer) && news.changed().await.is_ok() {}
        }
    }
}
