//! An open tunnel: bytes both ways, for as long as the peer is admitted.

use std::io;
use std::pin::pin;
use std::time::Duration;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Membership, NodeId};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::member;
use super::streams::{self, Broken, CHUNK};
use crate::net;
use crate::tls::TlsStream;
use crate::trust::{Admit, Trust};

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
    /// `None` in the open mode.
    pub(super) membership: Option<Membership>,
    /// How often the peer wants to hear from us; `None` on a plain tunnel.
    pub(super) heartbeat: Option<Duration>,
}

/// The two ends of one direction, as messages name them.
#[derive(Clone, Copy)]
struct Direction {
    from: &'static str,
    to: &'static str,
}

const UP: Direction = Direction { from: "the application", to: "the peer" };
const DOWN: Direction = Direction { from: UP.to, to: UP.from };

impl Direction {
    fn describe(self, broken: &Broken) -> String {
        let (end, error) = match broken {
            Broken::Reading(error) => (self.from, error),
            Broken::Writing(error) => (self.to, error),
        };
        match error.kind() {
            io::ErrorKind::UnexpectedEof => format!("{end} cut the connection"),
            _ => format!("the connection to {end} broke: {}", printable(&error.to_string())),
        }
    }
}

/// What a tunnel is for, and the terms on which it stays open.
pub(super) struct Relay<'a> {
    pub(super) service: &'a str,
    pub(super) admit: &'a Admit,
    pub(super) trust: &'a Trust,
    /// `limits.timeout`, which is also the heartbeat that the peer was asked for.
    pub(super) timeout: Duration,
}

impl Relay<'_> {
    pub(super) async fn run(&self, mut local: Local, remote: Remote) {
        let Remote { stream, peer, membership, heartbeat } = remote;
        let service = self.service;
        let lapse = self.lapse(peer, membership.as_ref());
        let peer = peer.short();
        tracing::debug!(%service, %peer, "tunnel opened");
        // An application on another machine can vanish too.
        if local.stream.peer_addr().is_ok_and(|address| !address.ip().is_loopback()) {
            let _ = net::keep_alive(&local.stream, self.timeout);
        }
        tokio::select! {
            biased;
            why = lapse => tracing::warn!(%service, %peer, "cut a tunnel: {why}"),
            carried = self.carry(&mut local.stream, stream, heartbeat) => match carried {
                Ok(()) => {
                    local.is_whole = true;
                    tracing::debug!(%service, %peer, "tunnel closed");
                }
                Err(why) => tracing::info!(%service, %peer, "tunnel ended: {why}"),
            },
        }
    }

    /// Resolves, with the reason, when the peer is admitted no longer.
    async fn lapse(&self, peer: NodeId, membership: Option<&Membership>) -> String {
        let mut news = self.trust.news();
        loop {
            if !self.admit.holds(self.trust, peer) {
                return self.admit.why_not(self.trust, peer);
            }
            let Some(membership) = membership else {
                // The sender lives as long as `trust`, so this cannot fail.
                let _ = news.changed().await;
                continue;
            };
            match member::time_left(self.trust, membership) {
                Ok(left) => drop(timeout(left, news.changed()).await),
                Err(why) => return why,
            }
        }
    }

    async fn carry(
        &self,
        local: &mut TcpStream,
        mut remote: TlsStream,
        heartbeat: Option<Duration>,
    ) -> Result<(), String> {
        // By itself rustls reads 4 KiB at a time, and the system calls cost more than the cipher.
        let socket = remote.get_mut().0;
        let unbuffered = std::mem::replace(socket, Box::new(tokio::io::empty()));
        *socket = Box::new(BufReader::with_capacity(2 * CHUNK, unbuffered));

        let (local_in, local_out) = local.split();
        let (remote_in, remote_out) = tokio::io::split(remote);
        let Some(heartbeat) = heartbeat else {
            let up = streams::copy(local_in, remote_out);
            return self.both(up, streams::copy(remote_in, local_out)).await;
        };
        let (has_ended, peer_has_ended) = oneshot::channel();
        let up = streams::send_frames(local_in, remote_out, heartbeat, peer_has_ended);
        self.both(up, streams::receive_frames(remote_in, local_out, self.timeout, has_ended)).await
    }

    /// Runs the two directions until both have ended, or one has broken.
    async fn both(
        &self,
        up: impl Future<Output = Result<(), Broken>>,
        down: impl Future<Output = Result<(), Broken>>,
    ) -> Result<(), String> {
        let mut up = pin!(up);
        let mut down = pin!(down);
        tokio::select! {
            ended = &mut up => self.after(UP, ended, DOWN, down).await,
            ended = &mut down => self.after(DOWN, ended, UP, up).await,
        }
    }

    /// The `first` direction has `ended`, and `rest` is what is left of the `other`.
    async fn after(
        &self,
        first: Direction,
        ended: Result<(), Broken>,
        other: Direction,
        rest: impl Future<Output = Result<(), Broken>>,
    ) -> Result<(), String> {
        let Err(broken) = ended else { return rest.await.map_err(|it| other.describe(&it)) };
        if matches!(broken, Broken::Writing(_)) {
            // An end that has stopped reading may have sent its last words, such as an error.
            let _ = timeout(self.timeout, rest).await;
        }
        Err(first.describe(&broken))
    }
}
