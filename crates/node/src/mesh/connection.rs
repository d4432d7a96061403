//! Drives one meeting over one TLS stream, for as long as it has something to do.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use careful_whisper_core::text::printable;
use careful_whisper_core::{Address, Channel, Meeting, MeetingError, Role, Standing};
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};

use super::gate::{Pass, Source};
use super::links::Release;
use super::{events, work};
use crate::net::Stream;
use crate::shared::{Shared, State};
use crate::tls::{self, TlsStream};

const READ_BYTES: usize = 16 << 10;
/// How many timeouts a stranger has to become trusted in, however it trickles its bytes.
const STRANGER_TIMEOUTS: u32 = 4;
/// How many a trusted peer has for a meeting that is not a link: enough for a million records.
const MEETING_TIMEOUTS: u32 = 60;
const MAX_ACQUAINTANCES: usize = 32;

/// Why a connection ended before its meeting did.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("the TLS handshake failed: {}", printable(&.0.to_string()))]
    Handshake(io::Error),
    #[error("the connection broke: {}", printable(&.0.to_string()))]
    Io(#[from] io::Error),
    #[error("the peer closed the connection")]
    Closed,
    #[error("the peer was silent for too long")]
    Silent,
    #[error("the peer drew the meeting out for too long")]
    Slow,
    #[error(transparent)]
    Meeting(#[from] MeetingError),
}

impl Failure {
    pub(super) fn log(&self, shared: &Shared, address: &Address) {
        match self {
            // A seed list that names every node names this one too.
            Self::Meeting(MeetingError::Myself) => return,
            // Peers come and go.
            Self::Connect(_) | Self::Io(_) | Self::Closed => {
                tracing::info!(%address, "connection ended: {self}")
            }
            _ => tracing::warn!(%address, "connection ended: {self}"),
        }
        shared.counters.connections_failed.fetch_add(1, Relaxed);
    }
}

pub(super) async fn secure(
    shared: &Shared,
    stream: Stream,
    role: Role,
) -> Result<(TlsStream, Channel), Failure> {
    let handshake = timeout(shared.limits.timeout, shared.tls.handshake(stream, role));
    let stream = handshake.await.map_err(|_| Failure::Silent)?.map_err(Failure::Handshake)?;
    let channel = tls::channel(&stream, &shared.network_name).map_err(Failure::Handshake)?;
    Ok((stream, channel))
}

/// Bytes on their way out.
#[derive(Default)]
struct Outgoing {
    bytes: Vec<u8>,
    written: usize,
}

impl Outgoing {
    /// Makes some progress; safe to cancel. `bytes` is empty again once all is flushed.
    async fn advance(&mut self, writer: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        if self.written < self.bytes.len() {
            match writer.write(&self.bytes[self.written..]).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => self.written += count,
            }
        } else {
            writer.flush().await?;
            *self = Self::default();
        }
        Ok(())
    }

    async fn drain(&mut self, writer: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        while !self.bytes.is_empty() {
            self.advance(writer).await?;
        }
        Ok(())
    }
}

pub(super) struct Connection {
    shared: Arc<Shared>,
    pub(super) meeting: Meeting,
    role: Role,
    address: Address,
    pass: Option<Pass>,
    release: Release,
    is_link: bool,
    is_trusted: bool,
    outgoing: Outgoing,
    began: Instant,
    last_heard: Instant,
    last_drained: Instant,
    next_repair: Instant,
}

impl Connection {
    pub(super) fn new(shared: &Arc<Shared>, mut channel: Channel, address: Address) -> Self {
        channel.source = Some(address.clone());
        let (role, began) = (channel.role, Instant::now());
        let next_repair = began + shared.repair_interval();
        let mut state = shared.lock();
        let now = state.now;
        Self {
            shared: shared.clone(),
            meeting: Meeting::new(&mut state.endpoint, channel, now),
            role,
            address,
            pass: None,
            release: Release::default(),
            is_link: false,
            is_trusted: false,
            outgoing: Outgoing::default(),
            began,
            last_heard: began,
            last_drained: began,
            next_repair,
        }
    }

    pub(super) fn holding(mut self, pass: Pass) -> Self {
        self.pass = Some(pass);
        self
    }

    pub(super) async fn run(&mut self, mut stream: TlsStream) -> Result<(), Failure> {
        let result = self.converse(&mut stream).await;
        self.leave_links();
        {
            let mut state = self.shared.lock();
            let now = state.now;
            self.meeting.handle_close(&mut state.endpoint, now);
        }
        self.log_events();
        if matches!(result, Ok(()) | Err(Failure::Meeting(_))) {
            // After an error this gives the peer the reason, and the error again.
            let _ = self.pump();
            let farewell = async {
                self.outgoing.drain(&mut stream).await?;
                stream.shutdown().await?;
                // Closing with unread bytes would reset the connection, and lose what we sent.
                tokio::io::copy(&mut (&mut stream).take(READ_BYTES as u64), &mut tokio::io::sink())
                    .await
            };
            let _ = timeout(Duration::from_secs(1), farewell).await;
        }
        result
    }

    async fn converse(&mut self, stream: &mut TlsStream) -> Result<(), Failure> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (mut news, release) = (self.shared.news.subscribe(), self.release.clone());
        let mut buffer = Vec::with_capacity(READ_BYTES);
        loop {
            let wake = self.pump()?;
            if let Some(task) = self.meeting.poll_task() {
                // The peer can work on what we have sent while we work.
                let drain = timeout(self.shared.limits.timeout, self.outgoing.drain(&mut writer));
                drain.await.map_err(|_| Failure::Silent)??;
                let source = if self.is_trusted {
                    Source::Node(self.meeting.peer())
                } else {
                    Source::of(&self.address)
                };
                let outcome = work::perform(&self.shared, task, &source).await;
                self.last_heard = Instant::now();
                let mut state = self.shared.lock();
                let now = state.now;
                self.meeting.handle_outcome(&mut state.endpoint, outcome, now)?;
                continue;
            }
            if self.role == Role::Dialler && self.meeting.is_finished() {
                return Ok(());
            }
            let (limit, overdue) = self.limit();
            let is_sending = !self.outgoing.bytes.is_empty();
            buffer.clear();
            tokio::select! {
                biased;
                written = self.outgoing.advance(&mut writer), if is_sending => written?,
                read = reader.read_buf(&mut buffer) => match read {
                    Ok(1..) => self.receive(&buffer)?,
                    _ if self.meeting.is_finished() => return Ok(()),
                    Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error.into()),
                    _ => return Err(Failure::Closed),
                },
                _ = news.changed() => {}
                () = release.notified() => self.meeting.release(),
                () = sleep_until(wake.min(limit)) => {}
            }
            if Instant::now() >= limit && Instant::now() >= self.limit().0 {
                return Err(overdue);
            }
        }
    }

    fn receive(&mut self, bytes: &[u8]) -> Result<(), MeetingError> {
        self.last_heard = Instant::now();
        let mut state = self.shared.lock();
        let now = state.now;
        self.meeting.handle_bytes(&mut state.endpoint, bytes, now)
    }

    /// When the peer will have kept us waiting too long, and what to call that.
    fn limit(&self) -> (Instant, Failure) {
        let timeout = self.shared.limits.timeout;
        // On a link each repair is answered, so silence for longer than their interval is death.
        let silence = if self.is_link { timeout + self.shared.repair_interval() } else { timeout };
        let stall = (!self.outgoing.bytes.is_empty())
            .then(|| self.last_drained + timeout * STRANGER_TIMEOUTS);
        let silent = stall.into_iter().fold(self.last_heard + silence, Instant::min);
        match self.began
            + timeout * if self.is_trusted { MEETING_TIMEOUTS } else { STRANGER_TIMEOUTS }
        {
            slow if !self.is_link && slow < silent => (slow, Failure::Slow),
            _ => (silent, Failure::Silent),
        }
    }

    /// Lets the meeting act on the endpoint as it is now. Returns when to do so again.
    fn pump(&mut self) -> Result<Instant, MeetingError> {
        let (shared, instant) = (self.shared.clone(), Instant::now());
        if instant >= self.next_repair {
            self.next_repair = instant + shared.repair_interval();
            if self.is_link {
                self.meeting.resync();
            }
        }
        if !self.outgoing.bytes.is_empty() {
            // A peer that sends and does not read must not make events pile up.
            self.log_events();
            return Ok(self.next_repair);
        }
        self.last_drained = instant;
        let mut state = shared.lock();
        let now = state.now;
        let mut result =
            self.meeting.poll_transmit(&mut state.endpoint, &mut self.outgoing.bytes, now);
        if result.is_ok() && self.track_link(&mut state) {
            result = self.meeting.poll_transmit(&mut state.endpoint, &mut self.outgoing.bytes, now);
        }
        let is_trusted = state.endpoint.standing(self.meeting.peer(), now) != Standing::Untrusted;
        let wait =
            self.meeting.deadline(&state.endpoint, now).since(now).max(Duration::from_millis(1));
        drop(state);
        self.is_trusted = is_trusted;
        if let Some(pass) = self.pass.as_mut().filter(|_| is_trusted) {
            pass.promote();
        }
        shared.counters.bytes_sent.fetch_add(self.outgoing.bytes.len() as u64, Relaxed);
        self.log_events();
        result.map(|()| instant + wait.min(self.next_repair - instant))
    }

    /// Keeps the list of links true. Returns whether the meeting has just been released.
    fn track_link(&mut self, state: &mut State) -> bool {
        let peer = self.meeting.peer();
        match (self.is_link, self.meeting.is_link()) {
            (false, true) => {
                self.is_link = state.links.claim(
                    self.shared.id,
                    peer,
                    self.role,
                    &self.release,
                    self.shared.limits.inbound_links,
                );
                if !self.is_link {
                    self.meeting.release();
                    return true;
                }
                if let Some(address) = state.endpoint.address_of(peer).cloned() {
                    state.acquaintances.retain(|known| *known != address);
                    state.acquaintances.truncate(MAX_ACQUAINTANCES - 1);
                    state.acquaintances.push_front(address);
                }
            }
            (true, false) => {
                // The time for a meeting starts anew, in which lapsed trust can be earned again.
                (self.is_link, self.began) = (false, Instant::now());
                state.links.remove(peer, &self.release);
            }
            _ => {}
        }
        false
    }

    fn leave_links(&mut self) {
        if std::mem::take(&mut self.is_link) {
            self.shared.lock().links.remove(self.meeting.peer(), &self.release);
        }
    }

    fn log_events(&mut self) {
        while let Some(event) = self.meeting.poll_event() {
            events::log(&self.shared, self.meeting.peer(), &self.address, event);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.leave_links();
    }
}
