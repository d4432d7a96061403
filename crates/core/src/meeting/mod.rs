//! A meeting of two nodes over one connection: Connect, Verify, Attest and Sync.
//!
//! Both ends run the same machine, and each is verifier of the other at the same time.

mod attest;
mod connect;
mod io;
mod prove;
mod revocations;
mod serve;
mod sync;
mod verify;

use std::collections::VecDeque;

pub use io::{Appraisal, Channel, EXPORTER_LABEL, Event, MeetingError, Outcome, Role, Task};

use crate::codec::{DecodeError, Reader};
use crate::endpoint::Endpoint;
use crate::id::{MemberId, NodeId};
use crate::limits::{MAX_MESSAGE_BYTES, MAX_ROUNDS_PER_SECOND, MAX_STRANGER_MESSAGE_BYTES};
use crate::sync::Salt;
use crate::time::Timestamp;
use crate::wire::{Message, Traffic};

type Step = Result<(), MeetingError>;

/// Which part of the meeting waits for an [`Outcome`].
#[derive(Debug, Clone, Copy)]
enum Waiter {
    Connect,
    Verifier,
    Prover,
}

/// One end of a meeting.
///
/// Feed it with [`Self::handle_bytes`]. After that, after any change in the endpoint, and at
/// [`Self::deadline`], call [`Self::poll_transmit`] until it adds nothing, do the work from
/// [`Self::poll_task`], and drain [`Self::poll_event`]. Close the connection once
/// [`Self::is_finished`]. After an error, [`Self::poll_transmit`] gives the peer the reason.
#[derive(Debug, Clone)]
pub struct Meeting {
    channel: Channel,
    salt: Salt,
    inbox: Vec<u8>,
    outbox: Vec<u8>,
    traffic: Traffic,
    task: Option<Task>,
    waiter: Option<Waiter>,
    events: VecDeque<Event>,
    error: Option<MeetingError>,
    /// The last second in which the peer began an attestation, and how many it began in it.
    rounds: (u64, u8),
    connect: connect::Connect,
    verify: verify::Verify,
    verifier: attest::Verifier,
    prover: prove::Prover,
    pull: sync::Pull,
    serve: serve::Serve,
    revocations: revocations::Exchange,
}

impl Meeting {
    /// Starts a meeting, with Connect ready to send.
    pub fn new(endpoint: &mut Endpoint, channel: Channel, now: Timestamp) -> Self {
        endpoint.handle_timeout(now);
        let salt = Salt::new(channel.exporter.last_chunk().copied().unwrap_or_default());
        let connect = connect::Connect::new(endpoint, &channel, salt, now);
        let mut meeting = Self {
            channel,
            salt,
            inbox: Vec::new(),
            outbox: Vec::new(),
            traffic: Traffic::default(),
            task: None,
            waiter: None,
            events: VecDeque::new(),
            error: None,
            rounds: (0, 0),
            verify: verify::Verify::new(now),
            verifier: attest::Verifier::default(),
            prover: prove::Prover::default(),
            pull: sync::Pull::default(),
            serve: serve::Serve::new(endpoint),
            revocations: revocations::Exchange::new(endpoint),
            connect,
        };
        meeting.send(&Message::Connect(meeting.connect.ours));
        meeting
    }

    /// The node at the other end.
    pub fn peer(&self) -> NodeId {
        self.channel.peer.id
    }

    /// Its member, once its certificate has been checked.
    pub fn peer_member(&self) -> Option<MemberId> {
        self.connect.member
    }

    /// The bytes sent so far.
    pub fn traffic(&self) -> Traffic {
        self.traffic
    }

    /// Takes bytes from the peer, in pieces of any size. Stop reading while a task is under way.
    pub fn handle_bytes(
        &mut self,
        endpoint: &mut Endpoint,
        bytes: &[u8],
        now: Timestamp,
    ) -> Result<(), MeetingError> {
        self.guarded(endpoint, now, |meeting, endpoint| meeting.read(endpoint, bytes, now))
    }

    /// Takes the result of the last task.
    pub fn handle_outcome(
        &mut self,
        endpoint: &mut Endpoint,
        outcome: Outcome,
        now: Timestamp,
    ) -> Result<(), MeetingError> {
        self.guarded(endpoint, now, |meeting, endpoint| {
            match meeting.waiter.take() {
                Some(Waiter::Connect) => meeting.membership_outcome(endpoint, outcome)?,
                Some(Waiter::Verifier) => meeting.verifier_outcome(endpoint, outcome, now)?,
                Some(Waiter::Prover) => meeting.prover_outcome(endpoint, outcome),
                None => {}
            }
            meeting.read(endpoint, &[], now)
        })
    }

    /// Appends what there is to send. A long run of records comes a batch at a call, so that the
    /// caller sets the pace and a revocation can go ahead of it.
    pub fn poll_transmit(
        &mut self,
        endpoint: &mut Endpoint,
        out: &mut Vec<u8>,
        now: Timestamp,
    ) -> Result<(), MeetingError> {
        let result = self.guarded(endpoint, now, |meeting, endpoint| {
            if meeting.connect.is_admitted() {
                // Also before Verify: a revocation may end this very link, and the peer still has to
                // hear of it, or one that covers all a node's neighbours would go no further.
                meeting.send_revocations(endpoint);
                meeting.verify(endpoint, now)?;
                meeting.send_revocations(endpoint);
                meeting.serve(endpoint);
                meeting.sync(endpoint, now);
                meeting.ask_for_renewal(endpoint, now);
                meeting.take_leave();
            }
            Ok(())
        });
        out.append(&mut self.outbox);
        result
    }

    /// Work to do, off the I/O threads.
    pub fn poll_task(&mut self) -> Option<Task> {
        self.task.take()
    }

    /// Something worth a log line.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Runs one entry point. An error is final, and is told to the peer once.
    fn guarded(
        &mut self,
        endpoint: &mut Endpoint,
        now: Timestamp,
        work: impl FnOnce(&mut Self, &mut Endpoint) -> Step,
    ) -> Step {
        if let Some(error) = &self.error {
            return Err(error.clone());
        }
        endpoint.handle_timeout(now);
        let result = work(self, endpoint);
        self.flush_revocations(endpoint, now);
        result.inspect_err(|error| {
            if !matches!(error, MeetingError::Aborted(_)) {
                self.send(&Message::Abort(error.to_string()));
            }
            (self.error, self.task) = (Some(error.clone()), None);
        })
    }

    fn read(&mut self, endpoint: &mut Endpoint, bytes: &[u8], now: Timestamp) -> Step {
        let mut inbox = std::mem::take(&mut self.inbox);
        let buffered = !inbox.is_empty();
        if buffered {
            inbox.extend_from_slice(bytes);
        }
        let mut rest = if buffered { inbox.as_slice() } else { bytes };
        while self.waiter.is_none()
            && let Some(frame) = self.next_frame(&mut rest)?
        {
            self.handle(endpoint, Message::decode(frame)?, now)?;
        }
        self.inbox = if buffered && rest.len() == inbox.len() { inbox } else { rest.to_vec() };
        Ok(())
    }

    /// The length is checked as soon as it is known, before any of the frame is waited for.
    fn next_frame<'a>(&self, bytes: &mut &'a [u8]) -> Result<Option<&'a [u8]>, MeetingError> {
        let mut reader = Reader(bytes);
        let len = match reader.uint() {
            Err(DecodeError::Truncated) => return Ok(None),
            len => len?,
        };
        let limit = if self.verify.ever.gives || self.verify.ever.takes {
            MAX_MESSAGE_BYTES
        } else {
            MAX_STRANGER_MESSAGE_BYTES
        };
        if len > limit as u64 {
            return Err(MeetingError::Oversized { len, limit });
        }
        Ok(reader.take(len as usize).ok().inspect(|_| *bytes = reader.0))
    }

    fn handle(&mut self, endpoint: &mut Endpoint, message: Message, now: Timestamp) -> Step {
        let out_of_order = MeetingError::OutOfOrder(message.kind().1);
        if !matches!(message, Message::Revocation(_)) {
            self.flush_revocations(endpoint, now);
        }
        if matches!(message, Message::Ask { .. } | Message::Renew) {
            self.count_round(now)?;
        }
        let expected = match message {
            Message::Abort(reason) => return Err(MeetingError::Aborted(reason)),
            Message::Connect(_) | Message::Member(_) => self.on_connect(endpoint, message)?,
            _ if !self.connect.is_admitted() => false,
            Message::Unknown(_) => true,
            Message::Here(_) | Message::Verify { .. } | Message::Bye => self.on_verify(message),
            Message::Renew
            | Message::Offer(_)
            | Message::Evidence(_)
            | Message::Signed(_)
            | Message::Unable(_) => self.on_verifier(endpoint, message, now),
            Message::Ask { .. }
            | Message::Challenge { .. }
            | Message::Draft { .. }
            | Message::Result { .. } => self.on_prover(endpoint, message, now)?,
            Message::Probe(_)
            | Message::Filter { .. }
            | Message::More { .. }
            | Message::Want { .. }
            | Message::Better { .. }
            | Message::NeedProfiles(_) => self.on_request(endpoint, message, now),
            Message::Summary(_)
            | Message::Symbols(_)
            | Message::Records(_)
            | Message::Profiles(_)
            | Message::Done(_) => self.on_reply(endpoint, message, now)?,
            Message::Inventory(_) | Message::Revocation(_) => {
                self.on_revocation(endpoint, message, now)?
            }
        };
        if expected { Ok(()) } else { Err(out_of_order) }
    }

    /// A round that is begun and called off costs no task, so no driver's limit would see it, and
    /// yet each leaves a reply to buffer and a line to log.
    fn count_round(&mut self, now: Timestamp) -> Step {
        let (second, count) = self.rounds;
        self.rounds = (now.as_secs(), if second == now.as_secs() { count + 1 } else { 1 });
        if self.rounds.1 > MAX_ROUNDS_PER_SECOND { Err(MeetingError::Hasty) } else { Ok(()) }
    }

    fn send(&mut self, message: &Message) {
        let before = self.outbox.len();
        message.encode(&mut self.outbox);
        self.traffic.count(message.kind().0, self.outbox.len() - before);
    }

    fn start(&mut self, task: Task, waiter: Waiter) {
        (self.task, self.waiter) = (Some(task), Some(waiter));
    }

    fn note_clock(&mut self, endpoint: &Endpoint, theirs: Timestamp, now: Timestamp) {
        let by = theirs.since(now).max(now.since(theirs));
        if by > endpoint.config.skew && !std::mem::replace(&mut self.connect.clock_reported, true) {
            self.events.push_back(Event::ClockOff { by, ahead: theirs > now });
        }
    }
}
