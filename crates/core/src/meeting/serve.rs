//! Sync, on the side that gives: answering the peer's requests, and pushing news.

use std::collections::VecDeque;
use std::time::Duration;

use super::Meeting;
use crate::endpoint::Endpoint;
use crate::profile::ProfileId;
use crate::sync::iblt::{Encoder, MAX_SYMBOLS, Symbol};
use crate::table::{Concern, Place, Source};
use crate::time::Timestamp;
use crate::wire::Message;
use crate::wire::batch::BatchBuilder;

#[derive(Debug, Clone)]
pub(super) struct Serve {
    /// The records to send. They are encoded only as the connection takes them.
    pub(super) queue: VecDeque<Place>,
    /// A reply ends with our summary, once the queue is empty.
    owes_summary: bool,
    /// Replies that are still in the outbox. A peer that asks again has not waited for them.
    unsent_profiles: bool,
    unsent_symbols: bool,
    /// The peer has begun or announced a pull, and has yet to say Done.
    pub(super) peer_pulls: bool,
    encoder: Option<(u64, Encoder)>,
    news_cursor: u64,
}

impl Serve {
    pub(super) fn new(endpoint: &Endpoint) -> Self {
        Self {
            queue: VecDeque::new(),
            owes_summary: false,
            unsent_profiles: false,
            unsent_symbols: false,
            peer_pulls: false,
            encoder: None,
            news_cursor: endpoint.table.news.end(),
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.queue.is_empty() && !self.owes_summary && !self.peer_pulls
    }

    pub(super) fn peer_is_done(&mut self) {
        (self.peer_pulls, self.encoder) = (false, None);
    }
}

impl Meeting {
    /// Whether the peer may have records at this moment (trust rule 9).
    fn gives(&self, endpoint: &Endpoint, now: Timestamp) -> bool {
        self.verify.records_flow_out()
            && (self.connect.theirs.observer
                || endpoint.table.counting(self.peer(), now).next().is_some())
    }

    pub(super) fn on_request(
        &mut self,
        endpoint: &mut Endpoint,
        message: Message,
        now: Timestamp,
    ) -> bool {
        if !self.verify.ever.gives {
            return false;
        }
        let gives = self.gives(endpoint, now);
        if let Message::NeedProfiles(ids) = &message {
            if std::mem::replace(&mut self.serve.unsent_profiles, true) {
                return false;
            }
            let known =
                ids.iter().filter(|_| gives).filter_map(|id| endpoint.table.catalog.profile(id));
            self.send(&Message::Profiles(known.cloned().collect()));
            return true;
        } else if self.serve.owes_summary || self.serve.unsent_symbols {
            // One request at a time, so that a peer that does not read cannot pile up replies.
            return false;
        }
        (self.serve.peer_pulls, self.serve.owes_summary) = (true, true);
        let shelf = &endpoint.table.shelf;
        let named = |round| {
            let salt = self.salt.for_round(round);
            shelf.keys().map(move |(place, key)| (place, salt.name(key)))
        };
        match message {
            Message::Probe(time) => self.note_clock(endpoint, time, now),
            // The request crossed a change of verdict, and gets an empty reply.
            _ if !gives => {}
            Message::Filter { round, filter } => {
                self.serve.queue.extend(
                    named(round)
                        .filter(|&(_, name)| !filter.may_hold(name))
                        .map(|(place, _)| place),
                );
            }
            Message::More { round, count } => {
                let held = self
                    .serve
                    .encoder
                    .take()
                    .filter(|(held, _)| *held == round)
                    .map(|(_, encoder)| encoder);
                let mut encoder = held.unwrap_or_else(|| {
                    Encoder::new(named(round).map(|(_, name)| name), self.salt.for_round(round))
                });
                if encoder.produced() + count > MAX_SYMBOLS {
                    return false;
                }
                let mut symbols = vec![Symbol::default(); count];
                encoder.toggle_next(&mut symbols);
                (self.serve.encoder, self.serve.owes_summary) = (Some((round, encoder)), false);
                self.serve.unsent_symbols = true;
                self.send(&Message::Symbols(symbols));
            }
            Message::Want { round, mut names } => {
                names.sort_unstable();
                self.serve.queue.extend(
                    named(round)
                        .filter(|(_, name)| names.binary_search(name).is_ok())
                        .map(|(place, _)| place),
                );
            }
            Message::Better { round, life, avoid, mut names } => {
                names.sort_unstable();
                let places = named(round)
                    .filter(|(_, name)| names.binary_search(name).is_ok())
                    .map(|(place, _)| place)
                    .collect();
                self.find_better(endpoint, places, avoid, life, now);
            }
            _ => return false,
        }
        true
    }

    /// Sends the copies that avoid what the peer cannot accept, and goes looking for the rest.
    fn find_better(
        &mut self,
        endpoint: &mut Endpoint,
        places: Vec<Place>,
        avoid: Vec<ProfileId>,
        life: Duration,
        now: Timestamp,
    ) {
        let concern = Concern { avoid: avoid.into_iter().collect(), until: None };
        let table = &mut endpoint.table;
        let (met, unmet): (Vec<Place>, Vec<Place>) = places
            .into_iter()
            .partition(|&place| table.shelf.get(place).is_some_and(|slot| slot.meets(&concern)));
        self.serve.queue.extend(met);
        // Each hop takes a little off, so that nodes cannot keep a concern alive among themselves.
        let until = now + life.min(table.policy.lifetime()) * 15 / 16;
        if !unmet.is_empty()
            && until > now
            && !self.connect.theirs.observer
            && table.catalog.adopt(concern.avoid, until)
        {
            table.next_due = table.next_due.min(until);
            table.revision += 1;
        }
    }

    pub(super) fn serve(&mut self, endpoint: &Endpoint) {
        (self.serve.unsent_profiles, self.serve.unsent_symbols) = (false, false);
        let table = &endpoint.table;
        if !self.verify.records_flow_out() {
            self.serve.queue.clear();
        } else if self.serve.queue.is_empty() && !self.serve.owes_summary {
            self.serve
                .queue
                .extend(table.news.since(self.serve.news_cursor, Source::peer(self.peer())));
            self.serve.news_cursor = table.news.end();
        }
        if !self.serve.queue.is_empty() {
            let mut slots = std::iter::from_fn(|| self.serve.queue.pop_front())
                .filter_map(|place| table.shelf.get(place));
            if let Some(builder) = BatchBuilder::fill(&mut slots) {
                self.send(&Message::Records(builder.batch));
            }
        }
        if self.serve.queue.is_empty() && std::mem::take(&mut self.serve.owes_summary) {
            self.send(&Message::Summary(endpoint.summary(self.salt)));
        }
    }
}
