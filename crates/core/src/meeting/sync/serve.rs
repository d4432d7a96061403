//! Sync, on the side that gives: answering the peer's requests, and pushing news.

use std::collections::VecDeque;
use std::time::Duration;

use crate::endpoint::{Endpoint, next_batch};
use crate::meeting::connect::Connect;
use crate::meeting::io::{MeetingError, Step};
use crate::meeting::session::Context;
use crate::meeting::verify::Verify;
use crate::profile::ProfileId;
use crate::sync::iblt::{Encoder, MAX_SYMBOLS, Symbol};
use crate::table::{Place, Source, Wish};
use crate::wire::Message;

/// The part of our reply to the peer's last request that has not been handed to the connection.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Owed {
    Nothing,
    /// The records in the queue, and then our summary.
    Summary,
    /// Symbols, which are in the outbox.
    Symbols,
}

#[derive(Debug, Clone)]
pub(super) struct Serve {
    /// The records to send. They are encoded only as the connection takes them.
    queue: VecDeque<Place>,
    owed: Owed,
    /// Profiles are in the outbox. A peer that asks for more has not waited for them.
    has_unsent_profiles: bool,
    /// The peer has begun or announced a pull, and has yet to say Done.
    is_peer_pulling: bool,
    /// The peer's round, and our table as it was at that round's first More.
    encoder: Option<(u64, Encoder)>,
    news_cursor: u64,
}

impl Serve {
    pub(super) fn new(endpoint: &Endpoint) -> Self {
        Self {
            queue: VecDeque::new(),
            owed: Owed::Nothing,
            has_unsent_profiles: false,
            is_peer_pulling: false,
            encoder: None,
            news_cursor: endpoint.table.news().end(),
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.owed != Owed::Summary && !self.is_peer_pulling
    }

    pub(super) fn has_records_to_send(&self) -> bool {
        !self.queue.is_empty()
    }

    pub(super) fn is_peer_pulling(&self) -> bool {
        self.is_peer_pulling
    }

    pub(super) fn expect_pull(&mut self) {
        self.is_peer_pulling = true;
    }

    pub(super) fn end_pull(&mut self) {
        self.is_peer_pulling = false;
        self.encoder = None;
    }

    /// Sends records that the peer did not ask for.
    pub(super) fn push(&mut self, places: Vec<Place>) {
        self.queue.extend(places);
    }

    pub(super) fn handle(
        &mut self,
        cx: &mut Context<'_>,
        connect: &Connect,
        verify: &Verify,
        request: Message,
    ) -> Step {
        let unexpected = Err(MeetingError::unexpected(&request));
        if !verify.ever().gives {
            return unexpected;
        }
        // Trust rule 9. The table is asked again, as our verdict may be a moment behind it.
        let may_read = verify.records_flow_out() && (connect.theirs().observer || cx.trusts_peer());

        // This one may come in the middle of another reply, whose records name the profiles.
        if let Message::NeedProfiles(ids) = &request {
            if std::mem::replace(&mut self.has_unsent_profiles, true) {
                return unexpected;
            }
            let known = ids.iter().filter_map(|id| cx.endpoint.table.catalog().profile(id));
            let profiles = if may_read { known.cloned().collect() } else { Vec::new() };
            cx.send(&Message::Profiles(profiles));
            return Ok(());
        }

        // One request at a time, so that a peer that does not read cannot pile up replies.
        if self.owed != Owed::Nothing {
            return unexpected;
        }
        self.owed = Owed::Summary;
        self.is_peer_pulling = true;
        match request {
            Message::Probe(time) => cx.compare_clocks(time),
            // The request crossed a change of verdict, and gets an empty reply.
            _ if !may_read => {}
            Message::Filter { round, filter } => {
                let lacking = names(cx, round).filter(|&(_, name)| !filter.may_hold(name));
                self.queue.extend(lacking.map(|(place, _)| place));
            }
            Message::More { round, count } => return self.send_symbols(cx, round, count),
            Message::Want { round, names } => self.queue.extend(places_named(cx, round, names)),
            Message::Better { round, life, avoid, names } => {
                let places = places_named(cx, round, names);
                self.find_better(cx, connect, places, avoid, life);
            }
            _ => return unexpected,
        }
        Ok(())
    }

    fn send_symbols(&mut self, cx: &mut Context<'_>, round: u64, count: usize) -> Step {
        let mut encoder = match self.encoder.take() {
            Some((its_round, encoder)) if its_round == round => encoder,
            _ => {
                let salt = cx.session.salt.for_round(round);
                Encoder::new(names(cx, round).map(|(_, name)| name), salt)
            }
        };
        if encoder.produced() + count > MAX_SYMBOLS {
            return Err(MeetingError::unexpected(&Message::More { round, count }));
        }
        let mut symbols = vec![Symbol::default(); count];
        encoder.toggle_next(&mut symbols);
        cx.send(&Message::Symbols(symbols));
        self.encoder = Some((round, encoder));
        self.owed = Owed::Symbols;
        Ok(())
    }

    /// Sends the copies that avoid what the peer cannot accept, and goes looking for the rest.
    fn find_better(
        &mut self,
        cx: &mut Context<'_>,
        connect: &Connect,
        places: Vec<Place>,
        avoid: Vec<ProfileId>,
        life: Duration,
    ) {
        let wish = Wish { avoid: avoid.into_iter().collect(), until: None };
        let table = &mut cx.endpoint.table;
        let meets_wish =
            |&place: &Place| table.records().get(place).is_some_and(|it| it.meets(&wish));
        let (met, unmet): (Vec<Place>, Vec<Place>) = places.into_iter().partition(meets_wish);
        self.queue.extend(met);
        // Each hop takes a little off, so that nodes cannot keep a wish alive among themselves.
        let until = cx.now + life.min(table.policy().lifetime()) * 15 / 16;
        // An observer has passed no check, and must not set the network to work.
        if !unmet.is_empty() && until > cx.now && !connect.theirs().observer {
            table.adopt_wish(wish.avoid, until);
        }
    }

    /// Sends the next batch: of a reply if one is owed, or else of the table's news.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>, verify: &Verify) {
        // The caller is about to hand the outbox to the connection.
        self.has_unsent_profiles = false;
        if self.owed == Owed::Symbols {
            self.owed = Owed::Nothing;
        }
        let table = &cx.endpoint.table;
        if !verify.records_flow_out() {
            self.queue.clear();
        } else if self.queue.is_empty() && self.owed == Owed::Nothing {
            self.queue.extend(table.news().since(self.news_cursor, Source::peer(cx.peer())));
            self.news_cursor = table.news().end();
        }
        let places = std::iter::from_fn(|| self.queue.pop_front());
        if let Some(built) = next_batch(places.filter_map(|place| table.records().get(place))) {
            cx.session.send(&Message::Records(built.batch));
        }
        if self.queue.is_empty() && self.owed == Owed::Summary {
            self.owed = Owed::Nothing;
            cx.send(&Message::Summary(cx.summary()));
        }
    }
}

/// Every record's place, and its name in this round.
fn names(cx: &Context<'_>, round: u64) -> impl Iterator<Item = (Place, u64)> {
    let salt = cx.session.salt.for_round(round);
    cx.endpoint.table.records().keys().map(move |(place, key)| (place, salt.name(key)))
}

fn places_named(cx: &Context<'_>, round: u64, mut wanted: Vec<u64>) -> Vec<Place> {
    wanted.sort_unstable();
    let found = names(cx, round).filter(|(_, name)| wanted.binary_search(name).is_ok());
    found.map(|(place, _)| place).collect()
}
