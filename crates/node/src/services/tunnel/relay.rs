//! An open tunnel: bytes both ways, for as long as the peer is admitted.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Membership, NodeId, Standing};
use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::member;
use super::streams::{self, Broken, CHUNK};
use crate::mesh::Mesh;
use crate::net;
use crate::tasks::Tasks;
use crate::tls::TlsStream;
use crate::trust::{Admit, Trust};

/// The application's connection. Unless both directions have ended in good order it is reset when
/// dropped, so that a stream which was cut short never looks whole.
pub(super) struct Local {
    stream: TcpStream,
    is_whole: bool,
    /// The rules that the application was told admit the peer. It cannot be told otherwise later.
    told: Vec<String>,
}

impl Local {
    pub(super) fn new(stream: TcpStream) -> Self {
        // It fails only on a connection that is already dead, which the first read shows.
        let _ = stream.set_nodelay(true);
        Self { stream, is_whole: false, told: Vec::new() }
    }

    pub(super) fn told_of(mut self, rules: Vec<String>) -> Self {
        self.told = rules;
        self
    }

    /// Carries bytes between two applications on this node.
    pub(super) async fn join(mut self, mut other: Self) {
        if tokio::io::copy_bidirectional(&mut self.stream, &mut other.stream).await.is_ok() {
            self.is_whole = true;
            other.is_whole = true;
        }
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

enum Ended {
    Whole,
    Broken(String),
    /// This node ended it.
    Cut(String),
}

/// What a tunnel is for, and the terms on which it stays open.
pub(super) struct Relay<'a> {
    pub(super) service: &'a str,
    pub(super) admit: &'a Admit,
    /// Stopped when the tunnel's setting is changed or removed.
    pub(super) life: &'a Tasks,
    pub(super) mesh: &'a Arc<Mesh>,
    pub(super) trust: &'a Trust,
}

impl Relay<'_> {
    /// `limits.timeout`, which is also the heartbeat that the peer was asked for.
    fn timeout(&self) -> Duration {
        self.mesh.timeout()
    }

    pub(super) async fn run(&self, mut local: Local, remote: Remote) {
        let service = self.service;
        let peer = remote.peer.short();
        tracing::debug!(%service, %peer, "tunnel opened");
        // An application on another machine can vanish too.
        if local.stream.peer_addr().is_ok_and(|address| !address.ip().is_loopback()) {
            let _ = net::keep_alive(&local.stream, self.timeout());
        }
        match self.carry_while_admitted(&mut local, remote).await {
            Ended::Whole => {
                local.is_whole = true;
                tracing::debug!(%service, %peer, "tunnel closed");
            }
            Ended::Broken(why) => tracing::info!(%service, %peer, "tunnel ended: {why}"),
            Ended::Cut(why) => tracing::warn!(%service, %peer, "cut a tunnel: {why}"),
        }
    }

    async fn carry_while_admitted(&self, local: &mut Local, remote: Remote) -> Ended {
        let Remote { stream, peer, membership, heartbeat } = remote;
        let mut carry = pin!(self.carry(&mut local.stream, stream, heartbeat));
        loop {
            let why = tokio::select! {
                biased;
                () = self.life.running().until_stopped() => return Ended::Cut("its setting has changed".into()),
                why = self.lapse(peer, membership.as_ref(), &local.told) => why,
                carried = &mut carry => return carried.map_or_else(Ended::Broken, |()| Ended::Whole),
            };
            // No byte moves meanwhile.
            if !self.is_admitted_again(peer).await {
                return Ended::Cut(why);
            }
        }
    }

    /// A policy that drops an old image also voids all that its nodes vouched for. A peer whose own
    /// code is still allowed needs only to be attested, and its tunnels wait for that.
    async fn is_admitted_again(&self, peer: NodeId) -> bool {
        let mut news = self.trust.news();
        let lacks_only_a_voucher = self.trust.with(|endpoint, now| {
            endpoint.standing(peer, now) == Standing::Untrusted
                && self.admit.is_within_reach(endpoint, peer)
        });
        if !lacks_only_a_voucher || !self.trust.has_policy_changed_within(self.timeout()) {
            return false;
        }
        self.mesh.meet_again(peer);
        let admitted =
            async { while !self.admit.holds(self.trust, peer) && news.changed().await.is_ok() {} };
        timeout(self.timeout() / 2, admitted).await.is_ok()
    }

    /// Resolves, with the reason, when the peer is admitted no longer.
    async fn lapse(
        &self,
        peer: NodeId,
        membership: Option<&Membership>,
        told: &[String],
    ) -> String {
        let mut news = self.trust.news();
        loop {
            if !self.admit.holds(self.trust, peer) {
                return self.admit.why_not(self.trust, peer);
            }
            let is_lost =
                |rule: &&String| self.trust.peer(peer).is_some_and(|it| !it.rules.contains(rule));
            if let Some(rule) = told.iter().find(is_lost) {
                return format!("the rule {rule:?} in its PROXY header admits the peer no longer");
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
        self.both(up, streams::receive_frames(remote_in, local_out, self.timeout(), has_ended))
            .await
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
            let _ = timeout(self.timeout(), rest).await;
        }
        Err(first.describe(&broken))
    }
}
