//! rustls configurations for an application's own connections, which admit only trusted nodes.

use std::sync::Arc;

use careful_whisper_core::{Identity, NodeId, NodeKey, PublicKey, Role};
use rustls::sign::{Signer, SigningKey};
use rustls::{
    CertificateError, ClientConfig, CommonState, HandshakeKind, ServerConfig, SignatureAlgorithm,
    SignatureScheme,
};

use crate::Error;
use crate::tls::{self, Terms, key_in, signing_key};
use crate::trust::{Admit, RuleUser, Trust};

#[derive(Debug)]
struct Trusted {
    trust: Trust,
    admit: Admit,
    role: Role,
    _rule_user: Arc<RuleUser>,
}

impl Terms for Trusted {
    /// An application chooses its ALPN, reads its exporter and may relay a stranger's bytes. If its
    /// handshakes were good on the mesh, any of those could let the stranger speak as this node.
    /// What plain TLS signs begins with spaces, so no signature under this label passes there.
    const LABEL: &[u8] = b"careful-whisper/1 application\0";

    fn admit(&self, key: PublicKey) -> Result<(), rustls::Error> {
        let refusal = CertificateError::ApplicationVerificationFailure;
        let id = NodeKey::new(self.trust.network(), key).map_err(|_| refusal.clone())?.id();
        if self.role == Role::Dialler && self.admit.is_reflection(&self.trust, id) {
            return Err(refusal.into());
        }
        if self.admit.holds(&self.trust, id) {
            return Ok(());
        }
        let why = self.admit.why_not(&self.trust, id);
        tracing::info!(peer = %id.short(), "refused an application's peer: {why}");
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

/// Both configurations, of which the caller takes the one for `role`.
pub(crate) fn configs(
    trust: &Trust,
    identity: &Identity,
    admit: Admit,
    role: Role,
) -> Result<(ClientConfig, ServerConfig), Error> {
    admit.check_rules(&trust.policy()).map_err(Error::Config)?;
    let signer = Arc::new(Labelled(signing_key(identity)?));
    let rule_user = trust.watch_rules("an application's TLS configuration".into(), &admit);
    let terms = Trusted { trust: trust.clone(), admit, role, _rule_user: rule_user };
    tls::configs(identity.public_key(), signer, terms)
}

/// `None` until a full handshake has finished. A resumed one has checked nothing.
pub(crate) fn peer_id(trust: &Trust, connection: &CommonState) -> Option<NodeId> {
    if connection.is_handshaking() || connection.handshake_kind()? == HandshakeKind::Resumed {
        return None;
    }
    let key = key_in(connection.peer_certificates()?.first()?).ok()?;
    Some(NodeId::of(trust.network(), &key))
}
