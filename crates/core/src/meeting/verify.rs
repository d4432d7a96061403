//! Verify: whether the table already trusts the peer, or it has to be attested. The question stays
//! open as long as the connection does, and the peer is told whenever the answer changes.

use super::attest::Occasion;
use super::{Meeting, MeetingError, Role, Step};
use crate::address::Address;
use crate::endpoint::Endpoint;
use crate::id::HardwareId;
use crate::policy::Standing;
use crate::profile::Profile;
use crate::time::Timestamp;
use crate::wire::{Message, Verdict};

#[derive(Debug, Clone)]
pub(super) struct Verify {
    pub(super) ours: Option<Verdict>,
    pub(super) theirs: Option<Verdict>,
    /// All that the peer has ever been told it may do: messages cross a change of verdict.
    pub(super) ever: Verdict,
    pub(super) attested_by_peer_at: Option<Timestamp>,
    began_at: Timestamp,
    /// The peer's address, until the peer is trusted.
    hint: Option<Address>,
    /// What the peer was last trusted as. A revocation drops the record that would tell.
    trusted_as: Option<(Profile, Option<HardwareId>)>,
    reattest: bool,
    said_bye: bool,
    heard_bye: bool,
}

impl Verify {
    pub(super) fn new(now: Timestamp) -> Self {
        Self {
            ours: None,
            theirs: None,
            ever: Verdict::default(),
            attested_by_peer_at: None,
            began_at: now,
            hint: None,
            trusted_as: None,
            reattest: false,
            said_bye: false,
            heard_bye: false,
        }
    }

    fn both(&self, test: impl FnOnce(Verdict, Verdict) -> bool) -> bool {
        self.ours.zip(self.theirs).is_some_and(|(ours, theirs)| test(ours, theirs))
    }

    pub(super) fn records_flow_in(&self) -> bool {
        self.both(|ours, theirs| ours.takes && theirs.gives)
    }

    pub(super) fn records_flow_out(&self) -> bool {
        self.both(|ours, theirs| ours.gives && theirs.takes)
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.said_bye
    }
}

impl Meeting {
    /// Whether each side has said what it makes of the other.
    pub fn is_open(&self) -> bool {
        self.verify.both(|_, _| true)
    }

    /// Whether the two trust each other, and both would keep the connection for news.
    pub fn is_link(&self) -> bool {
        !self.verify.said_bye
            && !self.verify.heard_bye
            && self.verify.both(|a, b| a.trusts && b.trusts && a.keeps && b.keeps)
    }

    /// Whether the peer has said that it trusts this node.
    pub fn is_trusted_by_peer(&self) -> bool {
        self.verify.theirs.is_some_and(|theirs| theirs.trusts)
    }

    /// Whether the peer has said that it gives this node its records.
    pub fn is_served_by_peer(&self) -> bool {
        self.verify.theirs.is_some_and(|theirs| theirs.gives)
    }

    /// Whether nothing is under way in either direction.
    pub fn is_idle(&self) -> bool {
        self.is_open()
            && !self.verify.reattest
            && self.verifier.is_idle()
            && self.prover.is_idle()
            && self.pull.is_idle()
            && self.serve.is_idle()
    }

    /// Whether both have said farewell. The dialler then closes; the listener waits for that.
    pub fn is_finished(&self) -> bool {
        self.verify.said_bye && self.verify.heard_bye && self.is_idle()
    }

    /// Lets the meeting end once its work is done, where it would have been kept.
    pub fn release(&mut self) {
        self.channel.keep = false;
    }

    /// Attests the peer now, whatever the table says. If it fails, hearsay no longer counts.
    pub fn reattest(&mut self) {
        self.verify.reattest = true;
    }

    /// When to poll again even if nothing has happened.
    pub fn deadline(&self, endpoint: &Endpoint, now: Timestamp) -> Timestamp {
        let attest = (self.connect.is_admitted() && self.verifier.is_idle())
            .then(|| self.next_attestation(endpoint, now))
            .flatten();
        attest
            .map(|(at, _)| at)
            .into_iter()
            .chain(self.renewal_at(endpoint, now))
            .fold(self.connect.member_until, Timestamp::min)
    }

    /// When the peer should next be attested, and why; `None` if there is no call for it.
    fn next_attestation(
        &self,
        endpoint: &Endpoint,
        now: Timestamp,
    ) -> Option<(Timestamp, Occasion)> {
        let (peer, table) = (self.peer(), &endpoint.table);
        if self.verify.reattest {
            return Some((now, Occasion::Check));
        } else if self.verify.said_bye || now >= table.fresh_until {
            return None;
        }
        let (due, occasion) = match table
            .counting(peer, now)
            .max_by_key(|slot| table.counts_until(slot))
        {
            // Only a stranger: a trusted node cannot dodge a spot check by posing as one.
            None if self.connect.theirs.observer => return None,
            None if self.connect.theirs.introduced
                && self.verify.ours.is_none()
                && self.verify.began_at <= now
                && table.shelf.about(peer).next().is_none() =>
            {
                (self.verify.began_at + endpoint.config.patience, Occasion::Need)
            }
            None => (now, Occasion::Need),
            // With no pause, or a peer could earn one by failing just before its record comes.
            Some(_) if endpoint.owes_spot_check(peer, now) => return Some((now, Occasion::Check)),
            Some(slot) if !endpoint.config.verifies.contains(slot.rated.profile.platform()) => {
                return None;
            }
            Some(_) if self.is_tainted(endpoint, now) => (now, Occasion::Need),
            // The peer should have renewed by then. It has not if our lifetime is the shorter, or
            // our rule takes no hearsay.
            Some(slot) => (
                table.counts_until(slot)
                    - table.counts_until(slot).since(slot.facts.attested_at) / 10,
                Occasion::Need,
            ),
        };
        // A time that lies ahead was read before the clock stepped back.
        let began = self.verifier.last_began.filter(|&began| began <= now);
        let pause = began.map(|began| began + endpoint.policy().lifetime() / 4);
        Some((due.max(pause.unwrap_or_default()), occasion))
    }

    /// Whether the peer is trusted through a profile that we or a neighbour want to do without,
    /// such as a retired one. All that it relays would inherit that; attesting it sheds it.
    fn is_tainted(&self, endpoint: &Endpoint, now: Timestamp) -> bool {
        let table = &endpoint.table;
        table.catalog.concerns().any(|concern| match table.basis(self.peer(), now) {
            Some((_, custody)) => !custody.avoids(&concern.avoid),
            None => !table.counting(self.peer(), now).any(|slot| slot.meets(concern)),
        })
    }

    /// Ends the meeting if the peer has lost its record to a revocation of its machine or code.
    fn check_still_unrevoked(&mut self, endpoint: &Endpoint, now: Timestamp) -> Step {
        let (revocations, held) = (&endpoint.revocations, &mut self.verify.trusted_as);
        if let Some(slot) = endpoint.table.counting(self.channel.peer.id, now).next() {
            *held = Some((slot.rated.profile.clone(), slot.facts.hardware));
            return Ok(());
        }
        let target = held.as_ref().and_then(|(profile, hardware)| {
            revocations
                .bars_machine(*hardware)
                .or(revocations.bars_profile(profile, endpoint.policy()))
        });
        target.map_or(Ok(()), |target| Err(MeetingError::Revoked(target)))
    }

    pub(super) fn verify(&mut self, endpoint: &mut Endpoint, now: Timestamp) -> Step {
        if now >= self.connect.member_until {
            return Err(MeetingError::Membership("its certificate has expired".into()));
        }
        self.check_not_revoked(endpoint)?;
        self.check_still_unrevoked(endpoint, now)?;
        let standing = endpoint.standing(self.peer(), now);
        let mut awaits_gossip = false;
        if self.verifier.is_idle() {
            match self.next_attestation(endpoint, now) {
                Some((due, occasion)) if due <= now => {
                    self.verify.reattest = false;
                    self.begin_attest(endpoint, occasion, now);
                }
                next => {
                    awaits_gossip = next.is_some()
                        && standing == Standing::Untrusted
                        && self.verifier.last_began.is_none()
                }
            }
        }
        if self.verify.ours.is_none() && (awaits_gossip || !self.verifier.is_idle()) {
            return Ok(());
        }
        // A spot check comes before the peer gains anything, even if a verdict has gone out before.
        let is_on_trial = !self.verify.ours.is_some_and(|ours| ours.trusts)
            && endpoint.owes_spot_check(self.peer(), now);
        let standing = if is_on_trial { Standing::Untrusted } else { standing };
        let config = &endpoint.config;
        let trusts = standing != Standing::Untrusted;
        let takes = config.gossip && standing == Standing::Voucher;
        #[cfg(test)]
        let takes = takes
            || (trusts && crate::tests::flaw::is_on(crate::tests::flaw::Flaw::TakesFromAnyone));
        let verdict = Verdict {
            trusts,
            takes,
            gives: config.gossip
                && !config.observer
                && (trusts || (self.connect.theirs.observer && config.serve_observers)),
            picky: endpoint.memos.declined(self.peer(), now).next().is_some(),
            keeps: self.channel.keep,
        };
        if let Some(address) = self.verify.hint.take_if(|_| trusts) {
            endpoint.table.set_address(self.peer(), &address);
        }
        if self.verify.ours != Some(verdict) {
            self.announce(endpoint, verdict, now);
        }
        Ok(())
    }

    fn announce(&mut self, endpoint: &Endpoint, verdict: Verdict, now: Timestamp) {
        let (flowed, is_first) = (self.verify.records_flow_in(), self.verify.ours.is_none());
        self.verify.ours = Some(verdict);
        self.verify.ever.takes |= verdict.takes;
        self.verify.ever.gives |= verdict.gives;
        let pulls = is_first && verdict.takes && self.plan_first_pull(endpoint, now);
        if !is_first && !flowed && self.verify.records_flow_in() {
            self.resync();
        }
        let summary = Some(endpoint.summary(self.salt))
            .filter(|summary| is_first && verdict.gives && *summary != self.connect.ours.summary);
        self.send(&Message::Verify { verdict, pulls, summary });
    }

    pub(super) fn on_verify(&mut self, message: Message) -> bool {
        match message {
            Message::Here(address) => {
                self.verify.hint = address.seen_from(self.channel.source.as_ref())
            }
            Message::Verify { verdict, pulls, summary } => {
                let (flowed, is_first) =
                    (self.verify.records_flow_in(), self.verify.theirs.is_none());
                self.verify.theirs = Some(verdict);
                self.pull.theirs = summary.unwrap_or(self.pull.theirs);
                self.serve.peer_pulls |= pulls;
                if !is_first && !flowed && self.verify.records_flow_in() {
                    self.resync();
                }
            }
            Message::Bye if self.verify.theirs.is_some() && !self.verify.heard_bye => {
                self.verify.heard_bye = true
            }
            _ => return false,
        }
        true
    }

    /// The dialler says farewell first, and the listener answers once it too has nothing to do.
    pub(super) fn take_leave(&mut self) {
        let my_turn = match self.channel.role {
            Role::Dialler => !self.is_link(),
            Role::Listener => self.verify.heard_bye,
        };
        if my_turn && !self.verify.said_bye && self.is_idle() && self.revocations.is_idle() {
            self.verify.said_bye = true;
            self.send(&Message::Bye);
        }
    }
}
