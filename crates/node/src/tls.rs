//! TLS 1.3 with Ed25519 raw public keys on both sides, no resumption and no early data.
//!
//! The handshake proves only that the peer holds its key. What that key is worth is decided
//! afterwards, by the meeting.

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

/// RFC 8410: what comes before an Ed25519 key in a SubjectPublicKeyInfo, and in PKCS #8.
const SPKI_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub(crate) type TlsStream = tokio_rustls::TlsStream<Stream>;

pub(crate) fn key_in(spki: &[u8]) -> Result<PublicKey, rustls::Error> {
    let key = spki.strip_prefix(SPKI_PREFIX).and_then(|key| key.try_into().ok());
    key.map(PublicKey::from_bytes).ok_or(CertificateError::BadEncoding.into())
}

/// What one use of the key asks of a peer, beyond holding an Ed25519 key.
pub(crate) trait Terms: std::fmt::Debug + Send + Sync + 'static {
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
            let key = key_in(spki)?;
            match signed.signature().try_into() {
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

pub(crate) fn signing_key(identity: &Identity) -> Result<Arc<dyn SigningKey>, Error> {
    let pkcs8 = Zeroizing::new([PKCS8_PREFIX, identity.seed().as_slice()].concat());
    provider::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(pkcs8.as_slice()))
        .map_err(|_| Error::Crypto)
}

pub(crate) fn configs(
    public: PublicKey,
    signer: Arc<dyn SigningKey>,
    terms: impl Terms,
) -> Result<(ClientConfig, ServerConfig), Error> {
    let spki = [SPKI_PREFIX, public.as_bytes()].concat();
    let key = Arc::new(CertifiedKey::new(vec![spki.into()], signer));
    let provider = Arc::new(provider::default_provider());
    let versions = [&rustls::version::TLS13];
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
    /// `protocols` are the ALPN names of what may be spoken inside, the preferred one first. A
    /// peer that speaks none of them is refused.
    pub(crate) fn new(identity: &Identity, protocols: &[&[u8]]) -> Result<Self, Error> {
        let (client, server) = configs(identity.public_key(), signing_key(identity)?, AnyKey)?;
        Ok(Self::with(client, server, protocols))
    }

    /// The same identity, for other protocols.
    pub(crate) fn speaking(&self, protocols: &[&[u8]]) -> Self {
        let client = ClientConfig::clone(self.connector.config());
        Self::with(client, ServerConfig::clone(self.acceptor.config()), protocols)
    }

    fn with(mut client: ClientConfig, mut server: ServerConfig, protocols: &[&[u8]]) -> Self {
        client.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        server.alpn_protocols.clone_from(&client.alpn_protocols);
        Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() }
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

/// The ALPN name on which the two ends agreed.
pub(crate) fn protocol(stream: &TlsStream) -> &[u8] {
    stream.get_ref().1.alpn_protocol().unwrap_or_default()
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
