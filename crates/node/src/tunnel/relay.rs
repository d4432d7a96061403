//! An open tunnel: bytes both ways, for as long as the peer is admitted.

use std::io;
use std::pin::pin;

use careful_whisper_core::text::printable;
use careful_whisper_core::{MemberId, NodeId};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Admit, member};
use crate::shared::Shared;
use crate::tls::TlsStream;

/// Four TLS records, which is as much as rustls takes in one write.
const CHUNK: usize = 64 << 10;

/// The application's connection. Unless both directions have ended in good order it is reset when
/// dropped, so that a stream which was cut short never looks whole.
pub(super) struct Local {
    stream: TcpStream,
    is_whole: bool,
}

impl Local {
    pub(super) fn new(stream: TcpStream) -> Self {
        // It fails only on a connection that is already dead, which the first read shows.
        let _ = stream.set_nodelay(true);
        Self { stream, is_whole: false }
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        if !self.is_whole {
            let _ = self.stream.set_zero_linger();
        }
    }
}

/// The connection to a peer that has passed every check.
pub(super) struct Remote {
    pub(super) stream: TlsStream,
    pub(super) peer: NodeId,
    pub(super) member: Option<MemberId>,
}

enum Broken {
    Reading(io::Error),
    Writing(io::Error),
}

impl Broken {
    fn describe(&self, from: &str, to: &str) -> String {
        let (end, error) = match self {
            Self::Reading(error) => (from, error),
            Self::Writing(error) => (to, error),
        };
        match error.kind() {
            io::ErrorKind::UnexpectedEof => format!("{end} cut the connection"),
            _ => format!("the connection to {end} broke: {}", printable(&error.to_string())),
        }
    }
}

/// Copies one direction, and then passes on its end.
async fn pump(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
) -> Result<(), Broken> {
    let mut buffer = Vec::with_capacity(CHUNK);
    while from.read_buf(&mut buffer).await.map_err(Broken::Reading)? > 0 {
        to.write_all(&buffer).await.map_err(Broken::Writing)?;
        to.flush().await.map_err(Broken::Writing)?;
        buffer.clear();
    }
    to.shutdown().await.map_err(Broken::Writing)
}

async fn carry(
    shared: &Shared,
    local: &mut TcpStream,
    mut remote: TlsStream,
) -> Result<(), String> {
    const ENDS: [&str; 2] = ["the application", "the peer"];
    // By itself rustls reads 4 KiB at a time, and the system calls cost more than the cipher.
    let socket = remote.get_mut().0;
    let unbuffered = std::mem::replace(socket, Box::new(tokio::io::empty()));
    *socket = Box::new(BufReader::with_capacity(2 * CHUNK, unbuffered));

    let ((local_in, local_out), (remote_in, remote_out)) =
        (local.split(), tokio::io::split(remote));
    let (mut up, mut down) = (pin!(pump(local_in, remote_out)), pin!(pump(remote_in, local_out)));
    let (first, from) = tokio::select! {
        ended = &mut up => (ended, 0),
        ended = &mut down => (ended, 1),
    };
    let other = async { if from == 0 { down.await } else { up.await } };
    let Err(broken) = first else {
        return other.await.map_err(|broken| broken.describe(ENDS[1 - from], ENDS[from]));
    };
    if matches!(broken, Broken::Writing(_)) {
        // An end that has stopped reading may have sent its last words, such as an error.
        let _ = timeout(shared.limits.timeout, other).await;
    }
    Err(broken.describe(ENDS[from], ENDS[1 - from]))
}

/// Resolves, with the reason, when the peer is admitted no longer.
async fn lapse(shared: &Shared, admit: &Admit, peer: NodeId, member: Option<MemberId>) -> String {
    let mut news = shared.news.subscribe();
    loop {
        if !admit.holds(shared, peer) {
            return admit.why_not(shared, peer);
        } else if let Err(why) = member::check_not_revoked(shared, member) {
            return why;
        }
        // The sender lives in `shared`, so this cannot fail.
        let _ = news.changed().await;
    }
}

pub(super) async fn run(
    shared: &Shared,
    service: &str,
    admit: &Admit,
    mut local: Local,
    remote: Remote,
) {
    let peer = remote.peer.short();
    tracing::debug!(%service, %peer, "tunnel opened");
    let lapse = lapse(shared, admit, remote.peer, remote.member);
    tokio::select! {
        biased;
        why = lapse => tracing::warn!(%service, %peer, "cut a tunnel: {why}"),
        carried = carry(shared, &mut local.stream, remote.stream) => match carried {
            Ok(()) => {
                local.is_whole = true;
                tracing::debug!(%service, %peer, "tunnel closed");
            }
            Err(why) => tracing::info!(%service, %peer, "tunnel ended: {why}"),
        },
    }
}
