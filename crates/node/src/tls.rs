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
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use zeroize::Zeroizing;

use crate::Error;
use crate::net::Stream;

pub(crate) const ALPN: &[u8] = b"careful-whisper/1";
/// RFC 8410: what comes before an Ed25519 key in a SubjectPublicKeyInfo, and in PKCS #8.
const SPKI_PREFIX: &[u8] = b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00";
const PKCS8_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub(crate) type TlsStream = tokio_rustls::TlsStream<Stream>;

fn key_in(spki: &[u8]) -> Result<PublicKey, rustls::Error> {
    let key = spki.strip_prefix(SPKI_PREFIX).and_then(|key| key.try_into().ok());
    key.map(PublicKey::from_bytes).ok_or(CertificateError::BadEncoding.into())
}

/// Admits any Ed25519 key whose holder signs the handshake, by the strict rules.
#[derive(Debug)]
struct AnyKey;

impl AnyKey {
    fn check(
        message: &[u8],
        spki: &[u8],
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        let (key, signature) = (key_in(spki)?, signed.signature().try_into());
        match signature {
            Ok(signature)
                if signed.scheme == SignatureScheme::ED25519
                    && key.verifies(message, signature) =>
            {
                Ok(HandshakeSignatureValid::assertion())
            }
            _ => Err(CertificateError::BadSignature.into()),
        }
    }
}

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
            Self::check(message, spki, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for AnyKey {
    fn verify_server_cert(
        &self,
        spki: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        key_in(spki).map(|_| ServerCertVerified::assertion())
    }

    raw_key_methods!();
}

impl ClientCertVerifier for AnyKey {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        spki: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        key_in(spki).map(|_| ClientCertVerified::assertion())
    }

    raw_key_methods!();
}

/// One identity's side of the handshake.
#[derive(Clone)]
pub(crate) struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

impl Tls {
    /// `alpn` names the protocol spoken inside; a peer that speaks another is refused.
    pub(crate) fn new(identity: &Identity, alpn: &[u8]) -> Result<Self, Error> {
        let build = || -> Result<Self, rustls::Error> {
            let pkcs8 = Zeroizing::new([PKCS8_PREFIX, identity.seed().as_slice()].concat());
            let signer =
                provider::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(pkcs8.as_slice()))?;
            let spki = [SPKI_PREFIX, identity.public_key().as_bytes()].concat();
            let key = Arc::new(CertifiedKey::new(vec![spki.into()], signer));
            let (provider, versions) =
                (Arc::new(provider::default_provider()), [&rustls::version::TLS13]);

            let mut client = ClientConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&versions)?
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(AnyKey))
                .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                    key.clone(),
                )));
            client.resumption = Resumption::disabled();
            client.enable_sni = false;
            client.alpn_protocols = vec![alpn.to_vec()];

            let mut server = ServerConfig::builder_with_provider(provider)
                .with_protocol_versions(&versions)?
                .with_client_cert_verifier(Arc::new(AnyKey))
                .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(key)));
            server.session_storage = Arc::new(NoServerSessionStorage {});
            server.send_tls13_tickets = 0;
            server.alpn_protocols = vec![alpn.to_vec()];
            Ok(Self { connector: Arc::new(client).into(), acceptor: Arc::new(server).into() })
        };
        build().map_err(|_| Error::Crypto)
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
