//! Attest, on the prover's side: Offer, Evidence, and in hardened mode Signed. Also renewal.

use super::attest::reduced;
use super::{Appraisal, Event, Meeting, MeetingError, Outcome, Task, Waiter};
use crate::endpoint::{Endpoint, Mode};
use crate::ibs::Signature;
use crate::limits::MAX_EVIDENCE_BYTES;
use crate::profile::{Platform, Profile};
use crate::record::{Facts, rounding};
use crate::text::printable;
use crate::time::Timestamp;
use crate::wire::{
    Evidence, MAX_ENDORSEMENTS, MAX_OMITTED, MAX_PLATFORMS, MAX_TEXT_BYTES, Message, Offer,
};

#[derive(Debug, Clone)]
pub(super) struct Round {
    platform: Platform,
    user_data: [u8; 64],
    challenge: Vec<u8>,
    challenged_at: Timestamp,
}

#[derive(Debug, Clone, Default)]
pub(super) enum Prover {
    #[default]
    Idle,
    AwaitingAsk,
    Offered,
    MakingEvidence(Box<Round>),
    AwaitingDraft(Box<(Round, Evidence)>),
    CheckingDraft(Box<(Round, Facts, Profile)>),
    AwaitingResult,
}

impl Prover {
    pub(super) fn is_idle(&self) -> bool {
        matches!(self, Self::Idle)
    }
}

impl Meeting {
    /// When this peer may be asked to attest us. It has to be one whose word counts, and Sync
    /// must have had the chance to bring a record that makes renewal needless.
    pub(super) fn renewal_at(&self, endpoint: &Endpoint, now: Timestamp) -> Option<Timestamp> {
        let can_ask = self.is_idle()
            && self.verify.records_flow_in()
            && self.verify.records_flow_out()
            && !self.verify.is_leaving();
        // A peer that has just attested us is about to send the record.
        let attested = self.verify.attested_by_peer_at.filter(|&at| at <= now);
        let pause = attested.map(|at| at + endpoint.renewal_retry());
        can_ask.then(|| endpoint.renewal_turn(self.peer()).max(pause.unwrap_or_default()))
    }

    pub(super) fn ask_for_renewal(&mut self, endpoint: &mut Endpoint, now: Timestamp) {
        if self.renewal_at(endpoint, now).is_some_and(|at| at <= now) {
            endpoint.note_renewal(self.peer(), now);
            self.prover = Prover::AwaitingAsk;
            self.send(&Message::Renew);
        }
    }

    pub(super) fn on_prover(
        &mut self,
        endpoint: &mut Endpoint,
        message: Message,
        now: Timestamp,
    ) -> Result<bool, MeetingError> {
        match (std::mem::take(&mut self.prover), message) {
            (Prover::Idle | Prover::AwaitingAsk, Message::Ask { network, time }) => {
                let (config, policy) = (&endpoint.config, endpoint.policy());
                if network != policy.network() {
                    return Err(MeetingError::Network {
                        ours: policy.network().into(),
                        theirs: printable(&network),
                    });
                }
                self.note_clock(endpoint, time, now);
                self.prover = Prover::Offered;
                let omit = config.omit.iter().filter(|name| name.len() <= MAX_TEXT_BYTES);
                self.send(&Message::Offer(Offer {
                    time: now,
                    platforms: config.attests.iter().take(MAX_PLATFORMS).cloned().collect(),
                    omit: omit.take(MAX_OMITTED).cloned().collect(),
                    lifetime: policy.lifetime(),
                    address: config.address.clone(),
                }));
            }
            (Prover::Offered, Message::Challenge { platform, nonce, data })
                if endpoint.config.attests.contains(&platform) =>
            {
                let user_data = self.binding(endpoint, "attest", self.channel.role, &nonce);
                self.prover = Prover::MakingEvidence(Box::new(Round {
                    platform: platform.clone(),
                    user_data,
                    challenge: data.clone(),
                    challenged_at: now,
                }));
                self.start(
                    Task::MakeEvidence { platform, user_data, challenge: data },
                    Waiter::Prover,
                );
            }
            (Prover::AwaitingDraft(sent), Message::Draft { facts, profile }) => {
                self.on_draft(endpoint, *sent, facts, profile, now)
            }
            (
                Prover::Offered | Prover::AwaitingDraft(_) | Prover::AwaitingResult,
                Message::Result { refusal },
            ) => match refusal {
                Some(reason) => self.events.push_back(Event::RefusedByPeer { reason }),
                None => self.verify.attested_by_peer_at = Some(now),
            },
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Even a broken verifier gets no signature on a false record: the subject checks the times
    /// here, and the profile by verifying its own evidence.
    fn on_draft(
        &mut self,
        endpoint: &Endpoint,
        (round, evidence): (Round, Evidence),
        facts: Facts,
        profile: Profile,
        now: Timestamp,
    ) {
        let (lifetime, skew) = (endpoint.policy().lifetime(), endpoint.config.skew);
        // A verifier that holds the draft back must not get a record that starts later for it.
        let latest = round.challenged_at + skew;
        let is_timely = (now - skew - rounding(lifetime)..=latest).contains(&facts.attested_at);
        if facts.subject != endpoint.id()
            || !is_timely
            || facts.expires_at > facts.attested_at + lifetime
        {
            return self.unable(
                "the record names another node, or its times are not those of this attestation",
            );
        }
        let (platform, challenge) = (round.platform.clone(), round.challenge.clone());
        self.start(
            Task::CheckEvidence {
                platform,
                evidence: evidence.bytes,
                endorsements: evidence.endorsements,
                challenge,
            },
            Waiter::Prover,
        );
        self.prover = Prover::CheckingDraft(Box::new((round, facts, profile)));
    }

    pub(super) fn prover_outcome(&mut self, endpoint: &Endpoint, outcome: Outcome) {
        match (std::mem::take(&mut self.prover), outcome) {
            (Prover::MakingEvidence(round), Outcome::Evidence { evidence, endorsements }) => {
                let size = evidence.len() + endorsements.iter().map(Vec::len).sum::<usize>();
                if size > MAX_EVIDENCE_BYTES || endorsements.len() > MAX_ENDORSEMENTS {
                    let parts = endorsements.len();
                    return self.unable(&format!("its evidence, with {parts} endorsements and {size} bytes, is past the limit"));
                }
                let evidence = Evidence { bytes: evidence, endorsements };
                self.prover = match endpoint.config.mode {
                    Mode::Hardened => Prover::AwaitingDraft(Box::new((*round, evidence.clone()))),
                    _ => Prover::AwaitingResult,
                };
                self.send(&Message::Evidence(evidence));
            }
            (Prover::CheckingDraft(draft), Outcome::Verified(own)) => {
                match self.sign_draft(endpoint, &draft, &*own) {
                    Ok(signature) => {
                        self.prover = Prover::AwaitingResult;
                        self.send(&Message::Signed(signature));
                    }
                    Err(why) => self.unable(why),
                }
            }
            (_, Outcome::Rejected(why) | Outcome::Failed(why)) => self.unable(&why),
            _ => self.unable("its platform gave no usable answer"),
        }
    }

    fn sign_draft(
        &self,
        endpoint: &Endpoint,
        draft: &(Round, Facts, Profile),
        own: &dyn Appraisal,
    ) -> Result<Signature, &'static str> {
        let (round, facts, profile) = draft;
        let is_true = own.is_bound_to(&round.user_data)
            && own.hardware() == facts.hardware
            && (own.profile() == profile
                || reduced(endpoint, own.profile(), &endpoint.config.omit) == *profile);
        let issuer = self
            .connect
            .member
            .filter(|_| is_true)
            .ok_or("the record is not what its own evidence shows")?;
        let key = endpoint.epoch_key(facts).ok_or("it has no signing key for this epoch")?;
        Ok(key.sign(&facts.statement(profile.id(), key.member(), (self.peer(), issuer))))
    }

    fn unable(&mut self, why: &str) {
        self.prover = Prover::AwaitingResult;
        self.send(&Message::Unable(why.into()));
    }
}
