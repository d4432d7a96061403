//! TLS 1.3 with Ed25519 raw public keys on both sides, no resumption and no early data.
//!
//! The handshake proves only that the peer holds its key. What that key is worth is decided
//! afterwards, by the meeting.

mod application;

use std::io;
use std::sync::Arc;

use careful_whisper_core::{Channel, EXPORTER_LABEL, Identity, NodeKey, PublicKey, Role};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{AlwaysResolvesClientRawPublicKeys, Resumption};
use rustls::crypto::aws_lc_rs as provider;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{AlwaysResolvesServerRawPublicKeys, NoServerSessionStorage};
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use zeroize::Zeroizing;

use crate::Error;
use crate::net::Stream;

pub(crate) const ALPN: &[u8] = b"careful-whisper/1";
/// Tunnels come in on the mesh's port, under this name.
pub(crate) const TUNNEL_ALPN: &[u8] = b"careful-whisper-tunnel/1";
/// RFC 8410: what comes before an Ed25519 key in a SubjectPublicKeyInfo, and in PKCS #8.
const SPKI_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub(crate) type TlsStream = tokio_rustls::TlsStream<Stream>;

fn key_in(spki: &[u8]) -> Result<PublicKey, rustls::Error> {
    let key = spki.strip_prefix(SPKI_PREFIX).and_then(|key| key.try_into().ok());
    key.map(PublicKey::from_bytes).ok_or(CertificateError::BadEncoding.into())
}

/// What one use of the key asks of a peer, beyond holding an Ed25519 key.
trait Terms: std::fmt::Debug + Send + Sync + 'static {
    /// What both ends put before the handshake message that they sign.
    const LABEL: &[u8];

    fn admit(&self, key: PublicKey) -> Result<(), rustls::Error>;
}

#[derive(Debug)]
struct AnyKey;

impl Terms for AnyKey {
    const LABEL: &[u8] = b"";

    fn admit(&self, _: PublicKey) -> Result<(), rustls::Error> {
        Ok(())
    }
}

/// Admits a key that meets the terms and whose holder signs the handshake, by the strict rules.
#[derive(Debug)]
struct Verifier<T>(T);

/// The methods that rustls asks of both kinds of verifier.
macro_rules! raw_key_methods {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            spki: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, rustls::Error> {
            let (key, signature) = (key_in(spki)?, signed.signature().try_into());
            match signature {
                Ok(signature)
                    if signed.scheme == SignatureScheme::ED25519
                        && key.verifies(&[T::LABEL, message].concat(), signature) =>
                {
                    Ok(HandshakeSignatureValid::assertion())
                }
                _ => Err(CertificateError::BadSignature.into()),
            }
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl<T: Terms> ServerCertVerifier for Verifier<T> {
    fn verify_server_cert(
        &self,
        spki: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.0.admit(key_in(spki)?).map(|()| ServerCertVerified::assertion())
    }

    raw_key_methods!();
}

impl<T: Terms> ClientCertVerifier for Verifier<T> {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        spki: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.0.admit(key_in(spki)?).map(|()| ClientCertVerified::assertion())
    }

    raw_key_methods!();
}

fn signing_key(identity: &Identity) -> Result<Arc<dyn SigningKey>, Error> {
    let pkcs8 = Zeroizing::new([PKCS8_PREFIX, identity.seed().as_slice()].concat());
    provider::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(pkcs8.as_slice()))
        .map_err(|_| Error::Crypto)
}

fn configs(
    public: PublicKey,
    signer: Arc<dyn SigningKey>,
    terms: impl Terms,
) -> Result<(ClientConfig, ServerConfig), Error> {
    let spki = [SPKI_PREFIX, public.as_bytes()].concat();
    let key = Arc::new(CertifiedKey::new(vec![spki.into()], signer));
    let (provider, versions) = (Arc::new(provider::default_provider()), [&rustls::version::TLS13]);
    let verifier = Arc::new(Verifier(terms));

    let mut client = ClientConfig::builder_with_provider(provider.clone())
        .with_protocol_versions(&versions)
        .map_err(|_| Error::Crypto)?
        .dangerous()
        .with_custom_certificate_verifier(verifier.clone())
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key.clone())));
    client.resumption = Resumption::disabled();
    client.enable_sni = false;

    let mut server = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions)
        .map_err(|_| Error::Crypto)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
    server.session_storage = Arc::new(NoServerSessionStorage {});
    server.send_tls13_tickets = 0;
    Ok((client, server))
}

/// One identity's side of the handshake.
#[derive(Clone)]
pub(crate) struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    /// `alpn` names the protocol spoken inside; a peer that speaks another is refused. The mesh's
    /// listener also takes tunnels, and has to tell them apart with [`is_tunnel`].
    pub(crate) fn new(identity: &Identity, alpn: &[u8]) -> Result<Self, Error> {
        let (mut client, mut server) =
            configs(identity.public_key(), signing_key(identity)?, AnyKey)?;
        client.alpn_protocols = vec![alpn.to_vec()];
        server.alpn_protocols = vec![alpn.to_vec()];
        server.alpn_protocols.extend((alpn == ALPN).then(|| TUNNEL_ALPN.to_vec()));
        Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
    }

    /// The same identity, dialling for tunnels.
    pub(crate) fn for_tunnels(&self) -> Self {
        let mut client = ClientConfig::clone(self.connector.config());
        client.alpn_protocols = vec![TUNNEL_ALPN.to_vec()];
        Self { connector: Arc::new(client).into(), acceptor: self.acceptor.clone() }
    }

    pub(crate) async fn handshake(&self, stream: Stream, role: Role) -> io::Result<TlsStream> {
        let stream: TlsStream = match role {
            // Raw keys have no names, and none is sent.
            Role::Dialler => {
                self.connector.connect(std::net::Ipv4Addr::UNSPECIFIED.into(), stream).await?.into()
            }
            Role::Listener => self.acceptor.accept(stream).await?.into(),
        };
        match stream.get_ref().1.alpn_protocol() {
            Some(_) => Ok(stream),
            None => Err(io::Error::other("the peer named no protocol")),
        }
    }
}

pub(crate) fn is_tunnel(stream: &TlsStream) -> bool {
    stream.get_ref().1.alpn_protocol() == Some(TUNNEL_ALPN)
}

/// The peer's key and the exporter of a finished handshake.
pub(crate) fn channel(stream: &TlsStream, network: &str) -> io::Result<Channel> {
    let (role, exporter) = match stream {
        TlsStream::Client(client) => (
            Role::Dialler,
            client.get_ref().1.export_keying_material([0; 48], EXPORTER_LABEL, None),
        ),
        TlsStream::Server(server) => (
            Role::Listener,
            server.get_ref().1.export_keying_material([0; 48], EXPORTER_LABEL, None),
        ),
    };
    let spki = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
    let key = key_in(spki.map_or(&[], |spki| spki)).map_err(io::Error::other)?;
    Ok(Channel::new(
        NodeKey::new(network, key).map_err(io::Error::other)?,
        role,
        exporter.map_err(io::Error::other)?,
    ))
}
