//! The two messages that open a tunnel, as `docs/tunnels.md` describes them.

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::tls::TlsStream;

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

async fn send(stream: &mut TlsStream, head: &[u8], credential: &[u8]) -> io::Result<()> {
    let length = u16::try_from(credential.len()).map_err(io::Error::other)?;
    stream.write_all(&[head, &length.to_be_bytes(), credential].concat()).await?;
    stream.flush().await
}

async fn read_bytes(stream: &mut TlsStream, length: u16) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length.into()];
    stream.read_exact(&mut bytes).await?;
    Ok(bytes)
}

async fn read_credential(stream: &mut TlsStream) -> io::Result<Vec<u8>> {
    let length = stream.read_u16().await?;
    read_bytes(stream, length).await
}

pub(super) async fn ask(
    stream: &mut TlsStream,
    service: &str,
    credential: &[u8],
) -> io::Result<()> {
    let length = u8::try_from(service.len()).map_err(io::Error::other)?;
    send(stream, &[&[length], service.as_bytes()].concat(), credential).await
}

/// The service's name, which is the peer's text, and the credential.
pub(super) async fn read_request(stream: &mut TlsStream) -> io::Result<(String, Vec<u8>)> {
    let length = stream.read_u8().await?;
    let service = read_bytes(stream, length.into()).await?;
    Ok((String::from_utf8_lossy(&service).into(), read_credential(stream).await?))
}

pub(super) async fn answer(
    stream: &mut TlsStream,
    status: Status,
    credential: &[u8],
) -> io::Result<()> {
    send(stream, &[status as u8], credential).await
}

pub(super) async fn read_answer(stream: &mut TlsStream) -> io::Result<(Status, Vec<u8>)> {
    let byte = stream.read_u8().await?;
    let status = Status::ALL.into_iter().find(|status| *status as u8 == byte);
    let status = status
        .ok_or_else(|| io::Error::other(format!("it refused with the unknown status {byte}")))?;
    Ok((status, read_credential(stream).await?))
}
