//! The two messages that open a tunnel, as `docs/tunnels.md` describes them.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const FRAMED: &[u8] = b"careful-whisper-tunnel/2";
const PLAIN: &[u8] = b"careful-whisper-tunnel/1";
/// The ALPN names under which tunnels come in on the mesh's port, the preferred one first.
pub(super) const NAMES: &[&[u8]] = &[FRAMED, PLAIN];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Version {
    /// After the opening come the application's bytes, and nothing else.
    Plain,
    /// They come in frames, between which there can be heartbeats.
    Framed,
}

impl Version {
    pub(super) fn named(alpn: &[u8]) -> Self {
        if alpn == FRAMED { Self::Framed } else { Self::Plain }
    }
}

/// What each end says of itself in its message.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(super) struct Greeting {
    /// Empty in the open mode, and in a refusal.
    pub(super) credential: Vec<u8>,
    /// How often it wants to hear from the other end. `None` on a plain tunnel.
    pub(super) heartbeat: Option<Duration>,
}

impl Greeting {
    pub(super) fn new(version: Version, credential: Vec<u8>, heartbeat: Duration) -> Self {
        Self { credential, heartbeat: (version == Version::Framed).then_some(heartbeat) }
    }
}

/// The first byte of the answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum Status {
    #[error("the tunnel is open")]
    Open = 0,
    #[error("it does not trust this node; its log says why")]
    MeetFirst = 1,
    #[error("it does not admit this node to the service; its log says why")]
    Forbidden = 2,
    #[error("it exposes no such service")]
    NoService = 3,
    #[error("it cannot reach the service")]
    Down = 4,
    #[error("the service has as many tunnels as its `connections` allows")]
    Full = 5,
}

impl Status {
    const ALL: [Self; 6] =
        [Self::Open, Self::MeetFirst, Self::Forbidden, Self::NoService, Self::Down, Self::Full];
}

async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    head: &[u8],
    greeting: &Greeting,
) -> io::Result<()> {
    let length = u16::try_from(greeting.credential.len()).map_err(io::Error::other)?;
    let mut message = [head, &length.to_be_bytes(), &greeting.credential].concat();
    if let Some(heartbeat) = greeting.heartbeat {
        message.extend(u32::try_from(heartbeat.as_millis()).unwrap_or(u32::MAX).to_be_bytes());
    }
    stream.write_all(&message).await?;
    stream.flush().await
}

async fn read_bytes(stream: &mut (impl AsyncRead + Unpin), length: u16) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length.into()];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

async fn read_greeting(
    stream: &mut (impl AsyncRead + Unpin),
    version: Version,
) -> io::Result<Greeting> {
    let length = stream.read_u16().await?;
    let credential = read_bytes(stream, length).await?;
    let heartbeat = match version {
        Version::Plain => None,
        Version::Framed => Some(Duration::from_millis(stream.read_u32().await?.into())),
    };
    Ok(Greeting { credential, heartbeat })
}

pub(super) async fn ask(
    stream: &mut (impl AsyncWrite + Unpin),
    service: &str,
    greeting: &Greeting,
) -> io::Result<()> {
    let length = u8::try_from(service.len()).map_err(io::Error::other)?;
    send(stream, &[&[length], service.as_bytes()].concat(), greeting).await
}

/// The service's name, which is the peer's text, and the greeting.
pub(super) async fn read_request(
    stream: &mut (impl AsyncRead + Unpin),
    version: Version,
) -> io::Result<(String, Greeting)> {
    let length = stream.read_u8().await?;
    let service = read_bytes(stream, length.into()).await?;
    Ok((String::from_utf8_lossy(&service).into(), read_greeting(stream, version).await?))
}

pub(super) async fn answer(
    stream: &mut (impl AsyncWrite + Unpin),
    status: Status,
    greeting: &Greeting,
) -> io::Result<()> {
    send(stream, &[status as u8], greeting).await
}

pub(super) async fn read_answer(
    stream: &mut (impl AsyncRead + Unpin),
    version: Version,
) -> io::Result<(Status, Greeting)> {
    let byte = stream.read_u8().await?;
    let status = Status::ALL.into_iter().find(|status| *status as u8 == byte);
    let status = status
        .ok_or_else(|| io::Error::other(format!("it refused with the unknown status {byte}")))?;
    Ok((status, read_greeting(stream, version).await?))
}
