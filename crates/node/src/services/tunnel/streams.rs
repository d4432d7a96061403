//! One direction of an open tunnel: plain, or in frames with heartbeats between them.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::timeout;

/// Four TLS records, which is as much as rustls takes in one write.
pub(super) const CHUNK: usize = 64 << 10;

/// A frame is one of these, a 16-bit length, and that many of the application's bytes.
const DATA: u8 = 0;
const HEARTBEAT: u8 = 1;
const END: u8 = 2;
const HEADER_BYTES: usize = 3;

/// No peer can make this end send heartbeats more often, and none is expected to.
const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(500);
/// After this many heartbeats' time with no sign of the peer, it is dead.
const MISSED_HEARTBEATS: u32 = 3;

pub(super) enum Broken {
    Reading(io::Error),
    Writing(io::Error),
}

async fn write(to: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> Result<(), Broken> {
    to.write_all(bytes).await.map_err(Broken::Writing)?;
    to.flush().await.map_err(Broken::Writing)
}

/// Copies one direction of a plain tunnel, and then passes on its end.
pub(super) async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> Result<(), Broken> {
    let mut buffer = Vec::with_capacity(CHUNK);
    while from.read_buf(&mut buffer).await.map_err(Broken::Reading)? > 0 {
        write(&mut to, &buffer).await?;
        buffer.clear();
    }
    to.shutdown().await.map_err(Broken::Writing)
}

/// Sends the application's bytes in frames, and a heartbeat whenever there have been none for that
/// long. `peer_has_ended` resolves when the other direction is over.
pub(super) async fn send_frames(
    mut application: impl AsyncRead + Unpin,
    mut peer: impl AsyncWrite + Unpin,
    heartbeat: Duration,
    mut peer_has_ended: oneshot::Receiver<()>,
) -> Result<(), Broken> {
    let heartbeat = heartbeat.max(SHORTEST_HEARTBEAT);
    let mut frame = Vec::with_capacity(CHUNK);
    loop {
        frame.clear();
        frame.extend([DATA, 0, 0]);
        let mut room = (&mut application).take((CHUNK - HEADER_BYTES) as u64);
        match timeout(heartbeat, room.read_buf(&mut frame)).await {
            Err(_elapsed) => frame[0] = HEARTBEAT,
            Ok(Ok(0)) => break,
            Ok(Ok(length)) => {
                frame[1..HEADER_BYTES].copy_from_slice(&(length as u16).to_be_bytes())
            }
            Ok(Err(error)) => return Err(Broken::Reading(error)),
        }
        write(&mut peer, &frame).await?;
    }
    write(&mut peer, &[END, 0, 0]).await?;
    // A client that has sent its request may wait long for the answer, and is alive meanwhile.
    while timeout(heartbeat, &mut peer_has_ended).await.is_err() {
        write(&mut peer, &[HEARTBEAT, 0, 0]).await?;
    }
    peer.shutdown().await.map_err(Broken::Writing)
}

/// Passes the bytes in the peer's frames to the application, until the peer closes the connection.
/// `heartbeat` is what the peer was asked for, and `has_ended` is rung at its END.
///
/// Only time spent waiting to read counts as silence, so a slow application costs no tunnel.
pub(super) async fn receive_frames(
    peer: impl AsyncRead + Unpin,
    mut application: impl AsyncWrite + Unpin,
    heartbeat: Duration,
    has_ended: oneshot::Sender<()>,
) -> Result<(), Broken> {
    let patience = heartbeat.max(SHORTEST_HEARTBEAT) * MISSED_HEARTBEATS;
    let mut peer = Watched { stream: peer, patience, buffer: Vec::with_capacity(CHUNK) };
    loop {
        match peer.header().await.map_err(Broken::Reading)? {
            (HEARTBEAT, 0) => {}
            (END, 0) => break,
            (DATA, mut left) => {
                while left > 0 {
                    let bytes = peer.some(left).await.map_err(Broken::Reading)?;
                    left -= bytes.len();
                    write(&mut application, bytes).await?;
                }
            }
            _ => return Err(Broken::Reading(unknown_frame())),
        }
    }
    application.shutdown().await.map_err(Broken::Writing)?;
    let _ = has_ended.send(());
    // The peer closes once it has read our END. Were we to close first, its next heartbeat would
    // reset the connection, and lose whatever of ours it had yet to read.
    while !peer.is_closed().await.map_err(Broken::Reading)? {}
    Ok(())
}

fn unknown_frame() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "it sent a frame that is not in order")
}

/// The peer's stream, on which no wait may last longer than `patience`.
struct Watched<R> {
    stream: R,
    patience: Duration,
    buffer: Vec<u8>,
}

impl<R: AsyncRead + Unpin> Watched<R> {
    /// Up to `most` bytes; none if the peer has closed the connection in good order.
    async fn read(&mut self, most: usize) -> io::Result<&[u8]> {
        self.buffer.clear();
        let mut limited = (&mut self.stream).take(most as u64);
        let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "it was silent for too long");
        timeout(self.patience, limited.read_buf(&mut self.buffer)).await.map_err(silent)??;
        Ok(&self.buffer)
    }

    async fn some(&mut self, most: usize) -> io::Result<&[u8]> {
        let bytes = self.read(most).await?;
        if bytes.is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(bytes) }
    }

    /// A frame's kind and length.
    async fn header(&mut self) -> io::Result<(u8, usize)> {
        let mut header = [0; HEADER_BYTES];
        let mut filled = 0;
        while filled < HEADER_BYTES {
            let bytes = self.some(HEADER_BYTES - filled).await?;
            header[filled..][..bytes.len()].copy_from_slice(bytes);
            filled += bytes.len();
        }
        let [kind, high, low] = header;
        Ok((kind, u16::from_be_bytes([high, low]).into()))
    }

    /// Waits for the next sign of life after END, where only heartbeats can come.
    async fn is_closed(&mut self) -> io::Result<bool> {
        Ok(self.read(CHUNK).await?.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn received(frames: &[u8]) -> Option<Vec<u8>> {
        let (mut bytes, has_ended) = (Vec::new(), oneshot::channel().0);
        receive_frames(frames, &mut bytes, Duration::ZERO, has_ended).await.ok().map(|()| bytes)
    }

    #[tokio::test]
    async fn a_stream_is_whole_only_with_its_end_and_no_unknown_frame() {
        let frames =
            [&[DATA, 0, 2, 7, 8][..], &[HEARTBEAT, 0, 0], &[DATA, 0, 1, 9], &[END, 0, 0]].concat();
        assert_eq!(received(&frames).await, Some(vec![7, 8, 9]));
        for cut in 0..frames.len() {
            assert_eq!(received(&frames[..cut]).await, None, "{cut}");
        }
        assert_eq!(received(&[3, 0, 0, END, 0, 0]).await, None);
    }
}
