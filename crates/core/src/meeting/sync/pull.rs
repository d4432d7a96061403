//! Sync, on the side that takes. Each side pulls for itself, one request at a time:
//!
//! 1. Equal digests need nothing.
//! 2. A difference that looks large gets a Bloom filter; a small one, or what a filter hid, gets
//!    IBLT symbols. Those show both sides' extras, so ours are pushed and the peer need not pull.
//! 3. Then come requests for better copies, which digests do not show.

use super::serve::Serve;
use crate::endpoint::Revisions;
use crate::meeting::connect::Connect;
use crate::meeting::io::{MeetingError, Role};
use crate::meeting::session::Context;
use crate::meeting::verify::Verify;
use crate::sync::Salt;
use crate::sync::bloom::Filter;
use crate::sync::iblt::{Decoder, MAX_SYMBOLS, SYMBOL_BYTES, Symbol};
use crate::table::Place;
use crate::wire::{MAX_AVOIDED, MAX_NAMES, Message, Summary};

/// Each filter leaves under 1% of what was missing, so four leave nothing of a million records.
const MAX_FILTERS: u8 = 6;
/// After this many filters that brought nothing, the difference is all on our side.
const MAX_FRUITLESS_FILTERS: u8 = 2;
/// The symbols worth spending on what a filter hid, however small the table.
const MIN_SYMBOLS_AFTER_FILTER: usize = 48;
/// What a filter hid is left to the peer's symbols only if it showed fewer records than this.
/// Otherwise the rest could be more than one round of symbols can decode.
const MAX_GAIN_LEFT_TO_PEER: u64 = 8 * MAX_SYMBOLS as u64;

/// The parts of the meeting that a pull has to take into account.
#[derive(Clone, Copy)]
pub(super) struct Situation<'a> {
    pub(super) connect: &'a Connect,
    pub(super) verify: &'a Verify,
    pub(super) serve: &'a Serve,
}

impl Situation<'_> {
    /// The smaller table pulls first, as its filter is the cheaper.
    fn we_go_first(self, role: Role) -> bool {
        let ours = self.connect.ours().summary.count;
        let theirs = self.connect.theirs().summary.count;
        ours < theirs || (ours == theirs && role == Role::Dialler)
    }
}

#[derive(Debug, Clone, Default)]
enum Stage {
    #[default]
    Idle,
    /// The first pull, which may have to wait for the peer's.
    AwaitingTurn,
    Comparing,
    Decoding {
        decoder: Box<Decoder>,
        /// How many symbols are worth asking for in all.
        allowance: usize,
    },
    /// Asking for better copies, for the wish at this place in the table's list.
    Improving(usize),
    Finishing,
}

/// How one pull has gone so far.
#[derive(Debug, Clone, Default)]
struct Progress {
    began_at: Option<Revisions>,
    filters: u8,
    fruitless_filters: u8,
    /// A filter has gone out, and no record has come since.
    awaits_fruit: bool,
    /// The last round of symbols ran out before it decoded, so a filter comes next.
    symbols_failed: bool,
    /// Something may have been missed, so the difference is not settled.
    is_partial: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Pull {
    /// The peer's table, as we last heard of it.
    theirs: Summary,
    stage: Stage,
    progress: Progress,
    awaits_reply: bool,
    is_another_wanted: bool,
    /// How many sketches we have begun on this connection.
    sketches: u64,
}

impl Pull {
    pub(super) fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle) && !self.is_another_wanted
    }

    pub(super) fn awaits_reply(&self) -> bool {
        self.awaits_reply
    }

    pub(super) fn set_their_summary(&mut self, summary: Summary) {
        self.theirs = summary;
    }

    pub(super) fn request_another(&mut self) {
        self.is_another_wanted = true;
    }

    /// Records have come, whether or not the table took them.
    pub(super) fn note_progress(&mut self) {
        self.progress.awaits_fruit = false;
    }

    pub(super) fn plan_first(&mut self, cx: &Context<'_>) -> bool {
        let is_needed = self.may_gain(cx) && !self.is_settled(cx);
        if is_needed {
            self.stage = Stage::AwaitingTurn;
        }
        is_needed
    }

    /// Equal digests say nothing of copies, so a wish is also a reason to pull.
    fn may_gain(&self, cx: &Context<'_>) -> bool {
        self.theirs.digest != cx.summary().digest || cx.endpoint.table.catalog().has_wishes()
    }

    fn revisions(&self, cx: &Context<'_>) -> Revisions {
        Revisions::new(cx.endpoint.table.revision(), &self.theirs)
    }

    fn is_settled(&self, cx: &Context<'_>) -> bool {
        cx.endpoint.stalemates.is_settled(cx.peer(), self.revisions(cx), cx.now)
    }

    /// Goes on until it has to wait.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>, around: Situation<'_>) {
        while !self.awaits_reply {
            match self.stage {
                Stage::Idle => {
                    let is_wanted = std::mem::take(&mut self.is_another_wanted);
                    if !is_wanted || !around.verify.theirs().gives {
                        return;
                    }
                    self.stage = Stage::Comparing;
                    self.request(cx, &Message::Probe(cx.now));
                }
                // Done waits for the records that we push, so that the peer has them when it pulls.
                Stage::Finishing if around.serve.has_records_to_send() => return,
                Stage::Finishing => self.finish(cx),
                // A verdict has changed in mid-pull. The peer is still owed its Done.
                _ if !around.verify.records_flow_in() => self.give_up(),
                Stage::AwaitingTurn
                    if around.serve.is_peer_pulling() && !around.we_go_first(cx.role()) =>
                {
                    return;
                }
                Stage::AwaitingTurn | Stage::Comparing | Stage::Decoding { .. } => {
                    self.compare(cx, around);
                }
                Stage::Improving(wish) => self.ask_for_better(cx, wish),
            }
        }
    }

    fn request(&mut self, cx: &mut Context<'_>, message: &Message) {
        self.awaits_reply = true;
        cx.send(message);
    }

    /// The present round and its salt. The dialler's rounds are even and the listener's odd, so no
    /// salt is used twice.
    fn round(&self, cx: &Context<'_>) -> (u64, Salt) {
        let round = self.sketches * 2 + cx.role() as u64;
        (round, cx.session.salt.for_round(round))
    }

    fn next_round(&mut self, cx: &Context<'_>) -> (u64, Salt) {
        self.sketches += 1;
        self.round(cx)
    }

    fn give_up(&mut self) {
        self.stage = Stage::Finishing;
        self.progress.is_partial = true;
    }

    /// Looks at the two summaries, and chooses the next sketch, or none.
    fn compare(&mut self, cx: &mut Context<'_>, around: Situation<'_>) {
        let revisions = self.revisions(cx);
        self.progress.began_at.get_or_insert(revisions);
        if std::mem::take(&mut self.progress.awaits_fruit) {
            self.progress.fruitless_filters += 1;
        }
        if self.is_settled(cx) {
            self.stage = Stage::Finishing;
            return;
        }
        let has_nothing_more = self.theirs.digest == cx.summary().digest
            || self.theirs.count == 0
            || self.progress.fruitless_filters >= MAX_FRUITLESS_FILTERS;
        if has_nothing_more {
            self.stage = Stage::Improving(0);
            return;
        }
        if self.progress.filters >= MAX_FILTERS || self.peer_will_push_the_rest(cx, around) {
            self.stage = Stage::Improving(0);
            self.progress.is_partial = true;
            return;
        }

        // A difference of d takes about 1.4 d symbols, and the gap in size is the least it can be.
        let held = cx.endpoint.record_count();
        let gap = usize::try_from(self.theirs.count.abs_diff(held as u64)).unwrap_or(usize::MAX);
        let needed = (gap.saturating_mul(3) / 2).max(1);
        // Symbols are tried while they cost no more than the filter would.
        let floor = if self.progress.filters > 0 { MIN_SYMBOLS_AFTER_FILTER } else { 0 };
        let allowance = (Filter::bytes_for(held) / SYMBOL_BYTES).clamp(floor, MAX_SYMBOLS);
        if needed <= allowance && !self.progress.symbols_failed {
            self.ask_for_symbols(cx, needed, allowance);
        } else {
            self.send_filter(cx);
        }
    }

    /// Our one filter has brought nearly all. The peer pulls next, its symbols will show what the
    /// filter hid, and it pushes those unasked. A second sketch of ours would be wasted.
    fn peer_will_push_the_rest(&self, cx: &Context<'_>, around: Situation<'_>) -> bool {
        let began_at = self.progress.began_at.map_or(0, Revisions::ours);
        let gained = cx.endpoint.table.revision() - began_at;
        self.sketches == 1
            && self.progress.filters > 0
            && around.we_go_first(cx.role())
            && around.serve.is_peer_pulling()
            && around.verify.records_flow_out()
            && !around.verify.ours().picky
            && gained < MAX_GAIN_LEFT_TO_PEER
    }

    fn ask_for_symbols(&mut self, cx: &mut Context<'_>, count: usize, allowance: usize) {
        let (round, salt) = self.next_round(cx);
        let names = cx.endpoint.table.records().keys().map(|(_, key)| salt.name(key));
        self.stage = Stage::Decoding { decoder: Box::new(Decoder::new(names, salt)), allowance };
        self.request(cx, &Message::More { round, count });
    }

    fn send_filter(&mut self, cx: &mut Context<'_>) {
        self.stage = Stage::Comparing;
        self.progress.filters += 1;
        self.progress.awaits_fruit = true;
        self.progress.symbols_failed = false;
        let (round, salt) = self.next_round(cx);
        let records = cx.endpoint.table.records();
        // Those that we have declined go in too, or the peer would send them again.
        let declined = || cx.endpoint.stalemates.declined(cx.peer(), cx.now);
        let keys = records.keys().map(|(_, key)| key).chain(declined());
        let filter = Filter::of(records.len() + declined().count(), keys.map(|key| salt.name(key)));
        self.request(cx, &Message::Filter { round, filter });
    }

    /// The end of a reply.
    pub(super) fn handle_summary(&mut self, summary: Summary) {
        self.awaits_reply = false;
        self.theirs = summary;
        // In place of symbols, it means that the peer no longer gives.
        if matches!(self.stage, Stage::Decoding { .. }) {
            self.give_up();
        }
    }

    /// Returns our records that the peer turns out to lack.
    pub(super) fn handle_symbols(
        &mut self,
        cx: &mut Context<'_>,
        symbols: Vec<Symbol>,
    ) -> Result<Vec<Place>, MeetingError> {
        self.awaits_reply = false;
        let (round, _) = self.round(cx);
        let Stage::Decoding { decoder, allowance } = &mut self.stage else {
            return Err(MeetingError::unexpected(&Message::Symbols(symbols)));
        };
        if symbols.is_empty() || decoder.received() + symbols.len() > *allowance {
            return Err(MeetingError::unexpected(&Message::Symbols(symbols)));
        }
        if let Some(difference) = decoder.absorb(symbols) {
            return Ok(self.resolve(cx, difference));
        }
        let a_third_more = (decoder.received() / 3).max(3);
        let count = a_third_more.min(*allowance - decoder.received());
        if count > 0 {
            self.request(cx, &Message::More { round, count });
        } else {
            self.stage = Stage::Comparing;
            self.progress.symbols_failed = true;
        }
        Ok(Vec::new())
    }

    /// `difference` holds, in order, the names that only one of the tables has. Asks for the
    /// peer's, and returns ours.
    fn resolve(&mut self, cx: &mut Context<'_>, difference: Vec<u64>) -> Vec<Place> {
        let (round, salt) = self.round(cx);
        let index_of = |key| difference.binary_search(&salt.name(key)).ok();
        let mut is_wanted = vec![true; difference.len()];
        let mut peer_lacks = Vec::new();
        for (place, key) in cx.endpoint.table.records().keys() {
            if let Some(index) = index_of(key) {
                is_wanted[index] = false;
                peer_lacks.push(place);
            }
        }
        for index in cx.endpoint.stalemates.declined(cx.peer(), cx.now).filter_map(index_of) {
            is_wanted[index] = false;
        }
        let wanted = difference.into_iter().zip(is_wanted).filter(|&(_, is_wanted)| is_wanted);
        let names: Vec<u64> = wanted.map(|(name, _)| name).collect();
        self.stage = Stage::Improving(0);
        if !names.is_empty() {
            self.request(cx, &Message::Want { round, names });
        }
        peer_lacks
    }

    /// Asks for copies that meet the wish at this place in the table's list.
    fn ask_for_better(&mut self, cx: &mut Context<'_>, index: usize) {
        let table = &cx.endpoint.table;
        let Some(wish) = table.catalog().wishes().nth(index) else {
            self.stage = Stage::Finishing;
            return;
        };
        self.stage = Stage::Improving(index + 1);
        // Whatever the peer sends gains its profile and custody, so those have to meet the wish too.
        let can_help = table.voucher(cx.peer(), cx.now).is_some_and(|(held, custody)| {
            custody.avoids(&wish.avoid) && !wish.avoid.contains(&held.profile().id())
        });
        if !can_help {
            return;
        }
        let (round, salt) = self.next_round(cx);
        // For a neighbour we look for any record, since its policy may accept what ours does not.
        let is_for_neighbour = wish.until.is_some();
        let unmet = table.records().iter().filter(|(_, held)| {
            !held.meets(wish) && (is_for_neighbour || cx.endpoint.is_acceptable(held))
        });
        let mut names =
            Vec::from_iter(unmet.map(|(place, _)| salt.name(table.records().key(place))));
        // Sorted by a fresh salt, a list that is too long is cut at a different place each time.
        names.sort_unstable();
        names.truncate(MAX_NAMES);
        if !names.is_empty() {
            let life = wish.until.map_or(table.policy().lifetime(), |until| until.since(cx.now));
            let avoid = wish.avoid.iter().take(MAX_AVOIDED).copied().collect();
            self.request(cx, &Message::Better { round, life, avoid, names });
        }
    }

    fn finish(&mut self, cx: &mut Context<'_>) {
        let Progress { began_at, is_partial, .. } = std::mem::take(&mut self.progress);
        // Only a whole pull, during which our table did not change, shows that the peer has nothing
        // for us although the digests differ.
        let unchanged = began_at.filter(|began| began.ours() == cx.endpoint.table.revision());
        if let Some(revisions) = unchanged.filter(|_| !is_partial && self.may_gain(cx)) {
            let peer = cx.peer();
            cx.endpoint.stalemate(peer, cx.now).settle(revisions);
        }
        self.stage = Stage::Idle;
        cx.send(&Message::Done(cx.summary()));
    }
}
