//! Sync, on the side that takes. Each side pulls for itself, one request at a time:
//!
//! 1. Equal digests need nothing.
//! 2. A difference that looks large gets a Bloom filter; a small one, or what a filter hid, gets
//!    IBLT symbols. Those show both sides' extras, so ours are pushed and the peer need not pull.
//! 3. Then come requests for better copies, which digests do not show.

use std::collections::{BTreeMap, VecDeque};

use super::{Event, Meeting, MeetingError, Role};
use crate::endpoint::{Endpoint, Intake};
use crate::profile::{Profile, ProfileId};
use crate::sync::Salt;
use crate::sync::bloom::Filter;
use crate::sync::iblt::{Decoder, MAX_SYMBOLS, SYMBOL_BYTES, Symbol};
use crate::table::Concern;
use crate::time::Timestamp;
use crate::wire::batch::Batch;
use crate::wire::{MAX_AVOIDED, MAX_NAMES, MAX_PROFILES, Message, Summary};

/// Each filter leaves under 1% of what was missing, so four leave nothing of a million records.
const MAX_FILTERS: u8 = 6;
/// The symbols worth spending on what a filter hid, however small the table.
const MIN_SYMBOLS_AFTER_FILTER: usize = 48;
/// What a filter hid is left to the peer's symbols only if it showed fewer records than this.
/// Otherwise the rest could be more than one round of symbols can decode.
const MAX_GAIN_LEFT_TO_PEER: u64 = 8 * MAX_SYMBOLS as u64;
/// The records and profile IDs that may wait for profiles.
const MAX_PARKED: usize = 1 << 19;
/// The bytes of profiles that may be fetched for one batch.
const MAX_FETCHED_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Default)]
enum Stage {
    #[default]
    Idle,
    /// The first pull. The smaller table goes first, as its filter is the cheaper.
    AwaitingTurn,
    Comparing,
    Decoding {
        decoder: Box<Decoder>,
        allowance: usize,
    },
    /// At this place in the list of concerns.
    Improving(usize),
    Finishing,
}

#[derive(Debug, Clone, Default)]
struct Progress {
    /// Our revision and the peer's summary when the pull began.
    began: Option<(u64, Summary)>,
    filters: u8,
    fruitless_filters: u8,
    gained_since_filter: bool,
    symbols_failed: bool,
    /// Something may have been missed, so the difference is not settled.
    is_partial: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Pull {
    pub(super) theirs: Summary,
    stage: Stage,
    progress: Progress,
    awaits_reply: bool,
    again: bool,
    rounds: u64,
    /// Batches that name profiles which we lack, and the profiles fetched for them.
    parked: VecDeque<Batch>,
    parked_size: usize,
    fetched: BTreeMap<ProfileId, Option<Profile>>,
    fetching: Vec<ProfileId>,
}

impl Pull {
    pub(super) fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle) && !self.again && self.parked.is_empty()
    }

    fn gap(&self, endpoint: &Endpoint) -> usize {
        usize::try_from(self.theirs.count.abs_diff(endpoint.record_count() as u64))
            .unwrap_or(usize::MAX)
    }
}

impl Meeting {
    /// Compares tables again, to repair whatever pushes have missed. It also shows that the peer
    /// is alive, as it is always answered.
    pub fn resync(&mut self) {
        self.pull.again = true;
    }

    /// Whether there is anything to pull. If so, the peer is promised a Done.
    pub(super) fn plan_first_pull(&mut self, endpoint: &Endpoint, now: Timestamp) -> bool {
        let differs = self.pull.theirs.digest != endpoint.summary(self.salt).digest
            || endpoint.table.catalog.concerns().next().is_some();
        let pulls = differs
            && !endpoint.memos.is_settled(
                self.peer(),
                endpoint.table.revision,
                &self.pull.theirs,
                now,
            );
        if pulls {
            self.pull.stage = Stage::AwaitingTurn;
        }
        pulls
    }

    fn goes_first(&self) -> bool {
        let (ours, theirs) = (self.connect.ours.summary.count, self.connect.theirs.summary.count);
        ours < theirs || (ours == theirs && self.channel.role == Role::Dialler)
    }

    fn request(&mut self, message: &Message) {
        self.pull.awaits_reply = true;
        self.send(message);
    }

    /// The dialler's rounds are even and the listener's odd, so no salt is used twice.
    fn round(&self) -> (u64, Salt) {
        let round = self.pull.rounds * 2 + self.channel.role as u64;
        (round, self.salt.for_round(round))
    }

    fn next_round(&mut self) -> (u64, Salt) {
        self.pull.rounds += 1;
        self.round()
    }

    pub(super) fn sync(&mut self, endpoint: &mut Endpoint, now: Timestamp) {
        while self.is_open() && !self.pull.awaits_reply && self.pull.parked.is_empty() {
            match self.pull.stage {
                Stage::Idle if std::mem::take(&mut self.pull.again) && self.is_served_by_peer() => {
                    self.pull.stage = Stage::Comparing;
                    self.request(&Message::Probe(now));
                }
                Stage::Idle => return,
                Stage::Finishing if self.serve.queue.is_empty() => self.finish(endpoint, now),
                Stage::Finishing => return,
                _ if !self.verify.records_flow_in() => {
                    (self.pull.stage, self.pull.progress.is_partial) = (Stage::Finishing, true)
                }
                Stage::AwaitingTurn if self.serve.peer_pulls && !self.goes_first() => return,
                Stage::AwaitingTurn | Stage::Comparing | Stage::Decoding { .. } => {
                    self.compare(endpoint, now)
                }
                Stage::Improving(index) => self.improve(endpoint, index, now),
            }
        }
    }

    fn compare(&mut self, endpoint: &Endpoint, now: Timestamp) {
        let (peer, shelf, revision) = (self.peer(), &endpoint.table.shelf, endpoint.table.revision);
        let is_picky = self.verify.ours.is_some_and(|ours| ours.picky);
        let peer_will_finish = self.pull.rounds == 1
            && self.goes_first()
            && self.serve.peer_pulls
            && self.verify.records_flow_out()
            && !is_picky
            && self.pull.progress.began.is_none_or(|at| revision - at.0 < MAX_GAIN_LEFT_TO_PEER);
        // A difference of d takes about 1.4 d symbols, and the gap in size is the least it can be.
        let needed = (self.pull.gap(endpoint).saturating_mul(3) / 2).max(1);
        let Pull { theirs, progress, stage, .. } = &mut self.pull;
        progress.began.get_or_insert((revision, *theirs));
        if progress.filters > 0 && !std::mem::replace(&mut progress.gained_since_filter, true) {
            progress.fruitless_filters += 1;
        }
        // Symbols are tried while they cost no more than the filter would.
        let floor = if progress.filters > 0 { MIN_SYMBOLS_AFTER_FILTER } else { 0 };
        let allowance = (Filter::bytes_for(shelf.len()) / SYMBOL_BYTES).clamp(floor, MAX_SYMBOLS);
        if endpoint.memos.is_settled(peer, revision, theirs, now) {
            *stage = Stage::Finishing;
        } else if theirs.digest == self.salt.name(shelf.digest())
            || theirs.count == 0
            || progress.fruitless_filters >= 2
        {
            *stage = Stage::Improving(0);
        } else if progress.filters >= MAX_FILTERS || (progress.filters > 0 && peer_will_finish) {
            (*stage, progress.is_partial) = (Stage::Improving(0), true);
        } else if needed <= allowance && !progress.symbols_failed {
            let (round, salt) = self.next_round();
            let decoder = Box::new(Decoder::new(shelf.keys().map(|(_, key)| salt.name(key)), salt));
            self.pull.stage = Stage::Decoding { decoder, allowance };
            self.request(&Message::More { round, count: needed });
        } else {
            (*stage, progress.filters) = (Stage::Comparing, progress.filters + 1);
            (progress.gained_since_filter, progress.symbols_failed) = (false, false);
            let (round, salt) = self.next_round();
            let count = shelf.len() + endpoint.memos.declined(peer, now).count();
            let keys = shelf.keys().map(|(_, key)| key).chain(endpoint.memos.declined(peer, now));
            self.request(&Message::Filter {
                round,
                filter: Filter::of(count, keys.map(|key| salt.name(key))),
            });
        }
    }

    fn on_symbols(&mut self, endpoint: &Endpoint, symbols: Vec<Symbol>, now: Timestamp) -> bool {
        let (round, salt) = self.round();
        let Stage::Decoding { decoder, allowance } = &mut self.pull.stage else { return false };
        if symbols.is_empty() || decoder.received() + symbols.len() > *allowance {
            return false;
        }
        let Some(difference) = decoder.absorb(symbols) else {
            match (decoder.received() / 3).max(3).min(*allowance - decoder.received()) {
                0 => {
                    (self.pull.stage, self.pull.progress.symbols_failed) = (Stage::Comparing, true)
                }
                count => self.request(&Message::More { round, count }),
            }
            return true;
        };
        let pushes = self.verify.records_flow_out()
            && self.verify.theirs.is_some_and(|theirs| !theirs.picky);
        let mut is_wanted = vec![true; difference.len()];
        let held = endpoint.table.shelf.keys().map(|(place, key)| (Some(place), key));
        for (place, key) in
            held.chain(endpoint.memos.declined(self.peer(), now).map(|key| (None, key)))
        {
            if let Ok(index) = difference.binary_search(&salt.name(key)) {
                is_wanted[index] = false;
                self.serve.queue.extend(place.filter(|_| pushes));
            }
        }
        let names: Vec<u64> = difference
            .into_iter()
            .zip(is_wanted)
            .filter_map(|(name, wanted)| wanted.then_some(name))
            .collect();
        self.pull.stage = Stage::Improving(0);
        if !names.is_empty() {
            self.request(&Message::Want { round, names });
        }
        true
    }

    fn improve(&mut self, endpoint: &Endpoint, index: usize, now: Timestamp) {
        let table = &endpoint.table;
        let Some(concern) = table.catalog.concerns().nth(index) else {
            self.pull.stage = Stage::Finishing;
            return;
        };
        self.pull.stage = Stage::Improving(index + 1);
        let Concern { avoid, until } = concern;
        let basis = table.basis(self.peer(), now);
        if !basis.is_some_and(|(slot, custody)| {
            custody.avoids(avoid) && !avoid.contains(&slot.rated.profile.id())
        }) {
            return;
        }
        let (round, salt) = self.next_round();
        let unmet = table.shelf.iter().filter(|(_, slot)| {
            !slot.meets(concern) && (until.is_some() || endpoint.is_acceptable(slot))
        });
        let mut names: Vec<u64> =
            unmet.map(|(place, _)| salt.name(table.shelf.key(place))).collect();
        // Sorted by a fresh salt, a list that is too long is cut at a different place each time.
        names.sort_unstable();
        names.truncate(MAX_NAMES);
        if !names.is_empty() {
            let life = until.map_or(table.policy.lifetime(), |until| until.since(now));
            self.request(&Message::Better {
                round,
                life,
                avoid: avoid.iter().take(MAX_AVOIDED).copied().collect(),
                names,
            });
        }
    }

    fn finish(&mut self, endpoint: &mut Endpoint, now: Timestamp) {
        let ours = endpoint.summary(self.salt);
        let progress = std::mem::take(&mut self.pull.progress);
        let differs = ours.digest != self.pull.theirs.digest
            || endpoint.table.catalog.concerns().next().is_some();
        // Only a pull during which neither table changed shows that the two have nothing to give.
        if let Some((revision, theirs)) = progress
            .began
            .filter(|began| differs && !progress.is_partial && began.0 == ours.revision)
        {
            endpoint.memo(self.peer(), now).settle(revision, &theirs);
        }
        self.pull.stage = Stage::Idle;
        self.send(&Message::Done(ours));
    }

    pub(super) fn on_reply(
        &mut self,
        endpoint: &mut Endpoint,
        message: Message,
        now: Timestamp,
    ) -> Result<bool, MeetingError> {
        match message {
            Message::Done(summary) if self.serve.peer_pulls => {
                self.serve.peer_is_done();
                self.pull.theirs = summary;
            }
            Message::Summary(summary) if std::mem::take(&mut self.pull.awaits_reply) => {
                self.pull.theirs = summary;
                if matches!(self.pull.stage, Stage::Decoding { .. }) {
                    (self.pull.stage, self.pull.progress.is_partial) = (Stage::Finishing, true);
                }
            }
            Message::Symbols(symbols) if std::mem::take(&mut self.pull.awaits_reply) => {
                return Ok(self.on_symbols(endpoint, symbols, now));
            }
            Message::Records(batch) if self.verify.ever.takes && self.is_open() => {
                self.pull.parked_size += weight(&batch);
                if self.pull.parked_size > MAX_PARKED {
                    return Err(MeetingError::Backlog);
                }
                self.pull.parked.push_back(batch);
                self.unpark(endpoint, now);
            }
            Message::Profiles(profiles) if !self.pull.fetching.is_empty() => {
                for id in std::mem::take(&mut self.pull.fetching) {
                    self.pull
                        .fetched
                        .insert(id, profiles.iter().find(|profile| profile.id() == id).cloned());
                }
                let fetched = self.pull.fetched.values().flatten();
                if fetched.map(|it| it.as_bytes().len()).sum::<usize>() > MAX_FETCHED_BYTES {
                    return Err(MeetingError::Backlog);
                }
                self.unpark(endpoint, now);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Takes the batches whose profiles are known, and asks for those that the next one lacks.
    fn unpark(&mut self, endpoint: &mut Endpoint, now: Timestamp) {
        while self.pull.fetching.is_empty()
            && let Some(batch) = self.pull.parked.pop_front()
        {
            let find = |id| {
                endpoint
                    .table
                    .catalog
                    .profile(id)
                    .cloned()
                    .map(Some)
                    .or_else(|| self.pull.fetched.get(id).cloned())
            };
            match batch.profiles.iter().map(find).collect::<Option<Vec<_>>>() {
                Some(profiles) => {
                    self.pull.parked_size -= weight(&batch);
                    self.pull.fetched.clear();
                    let intake = endpoint.take(batch, &profiles, self.peer(), now);
                    self.report(intake);
                }
                None => {
                    let missing: Vec<ProfileId> = batch
                        .profiles
                        .iter()
                        .filter(|&id| find(id).is_none())
                        .take(MAX_PROFILES)
                        .copied()
                        .collect();
                    self.send(&Message::NeedProfiles(missing.clone()));
                    self.pull.fetching = missing;
                    self.pull.parked.push_front(batch);
                }
            }
        }
    }

    fn report(&mut self, Intake { gained, declined }: Intake) {
        self.pull.progress.gained_since_filter |= gained > 0 || !declined.is_empty();
        self.events.extend(
            declined.into_iter().map(|(why, keys)| Event::Declined { count: keys.len(), why }),
        );
    }
}

/// Its size in memory, in units of about one unsigned record.
fn weight(batch: &Batch) -> usize {
    let entries = batch.entries.iter().map(|entry| 1 + 3 * usize::from(entry.proof.is_some()));
    let custodies = batch.custodies.iter().map(|custody| 1 + custody.len() / 8);
    1 + batch.profiles.len() + entries.chain(custodies).sum::<usize>()
}
