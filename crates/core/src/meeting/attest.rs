//! Attest, on the verifier's side: Ask, Challenge, in hardened mode Draft, and Result.

use super::{Appraisal, Event, Meeting, MeetingError, Outcome, Step, Task, Waiter};
use crate::endpoint::{Endpoint, Mode};
use crate::ibs::Signature;
use crate::id::HardwareId;
use crate::profile::{Platform, Profile};
use crate::record::{Facts, Proof, Record};
use crate::text::printable;
use crate::time::Timestamp;
use crate::wire::{MAX_CHALLENGE_BYTES, Message, Offer};

const NO_KEY: &str = "could not be checked: the verifier has no signing key for this epoch";

/// Why a peer is attested.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Occasion {
    /// A record is needed. Failing takes nothing from the ones that there are.
    #[default]
    Need,
    /// To test hearsay, which stops counting unless the peer passes.
    Check,
}

#[derive(Debug, Clone)]
struct Round {
    offer: Offer,
    platform: Platform,
    nonce: [u8; 32],
    challenge: Vec<u8>,
}

#[derive(Debug, Clone, Default)]
enum Stage {
    #[default]
    Idle,
    Asked,
    MakingChallenge(Box<Round>),
    Challenged(Box<Round>),
    Checking(Box<Round>),
    Drafted(Box<Record>),
}

#[derive(Debug, Clone, Default)]
pub(super) struct Verifier {
    stage: Stage,
    occasion: Occasion,
    pub(super) last_began: Option<Timestamp>,
}

impl Verifier {
    pub(super) fn is_idle(&self) -> bool {
        matches!(self.stage, Stage::Idle)
    }
}

/// `profile` without those of the `omit` claims that its platform lets a subject leave out.
pub(super) fn reduced(endpoint: &Endpoint, profile: &Profile, omit: &[String]) -> Profile {
    let Some(schema) = endpoint.policy().schema(profile.platform()).filter(|_| !omit.is_empty())
    else {
        return profile.clone();
    };
    profile.without(|name| {
        omit.iter().any(|omitted| omitted == name)
            && schema.claim(name).is_some_and(|spec| spec.is_omittable)
    })
}

impl Meeting {
    /// Says that the connection has ended, for whatever reason. A peer that leaves a spot check or
    /// [`Self::reattest`] unanswered has failed it, or hanging up would keep false hearsay in force.
    pub fn handle_close(&mut self, endpoint: &mut Endpoint, now: Timestamp) {
        let stage = std::mem::take(&mut self.verifier.stage);
        if self.verifier.occasion == Occasion::Check && !matches!(stage, Stage::Idle) {
            let reasons = vec!["could not be checked: it left before showing evidence".to_owned()];
            endpoint.distrust(self.peer(), now);
            endpoint.note_refusal(self.peer(), reasons.clone(), now);
            self.events.push_back(Event::Refused { reasons });
        }
    }

    pub(super) fn begin_attest(&mut self, endpoint: &Endpoint, occasion: Occasion, now: Timestamp) {
        self.verifier = Verifier { stage: Stage::Asked, occasion, last_began: Some(now) };
        self.send(&Message::Ask { network: endpoint.policy().network().into(), time: now });
    }

    pub(super) fn on_verifier(
        &mut self,
        endpoint: &mut Endpoint,
        message: Message,
        now: Timestamp,
    ) -> bool {
        let may_renew = self.verify.ever.gives && !self.connect.theirs.observer;
        match (std::mem::take(&mut self.verifier.stage), message) {
            (Stage::Idle, Message::Renew) if may_renew => {
                self.begin_attest(endpoint, Occasion::Need, now)
            }
            // It crossed our Ask, which serves as well.
            (stage, Message::Renew) if may_renew => self.verifier.stage = stage,
            (Stage::Asked, Message::Offer(offer)) => self.on_offer(endpoint, offer, now),
            (Stage::Challenged(round), Message::Evidence(evidence)) => {
                let (platform, challenge) = (round.platform.clone(), round.challenge.clone());
                self.verifier.stage = Stage::Checking(round);
                let task = Task::CheckEvidence {
                    platform,
                    evidence: evidence.bytes,
                    endorsements: evidence.endorsements,
                    challenge,
                };
                self.start(task, Waiter::Verifier);
            }
            (Stage::Drafted(record), Message::Signed(signature)) => match self
                .countersign(endpoint, &record, signature)
            {
                Ok(proof) => self.accept(endpoint, Record { proof: Some(proof), ..*record }, now),
                Err(why) => self.fail(endpoint, why.into(), now),
            },
            (Stage::Challenged(_) | Stage::Drafted(_), Message::Unable(why)) => {
                self.fail(endpoint, format!("could not be checked: the prover says: {why}"), now);
            }
            // The stage is kept, so that a wrong message is no way out of a check.
            (stage, _) => {
                self.verifier.stage = stage;
                return false;
            }
        }
        true
    }

    fn on_offer(&mut self, endpoint: &mut Endpoint, offer: Offer, now: Timestamp) {
        self.note_clock(endpoint, offer.time, now);
        let shared =
            offer.platforms.iter().filter(|platform| endpoint.config.verifies.contains(platform));
        let Some(platform) =
            shared.min_by_key(|platform| !endpoint.policy().has_rule_for(platform)).cloned()
        else {
            // No fault of the peer's, unless its records name a platform that it now withholds.
            if !endpoint.can_check(self.peer(), now) {
                self.verifier.occasion = Occasion::Need;
            }
            let (offered, known) = (&offer.platforms, &endpoint.config.verifies);
            return self.fail(endpoint, format!("could not be checked: the prover offers {offered:?} and the verifier checks {known:?}"), now);
        };
        self.start(Task::MakeChallenge { platform: platform.clone() }, Waiter::Verifier);
        self.verifier.stage = Stage::MakingChallenge(Box::new(Round {
            offer,
            platform,
            nonce: endpoint.entropy.draw(),
            challenge: Vec::new(),
        }));
    }

    pub(super) fn verifier_outcome(
        &mut self,
        endpoint: &mut Endpoint,
        outcome: Outcome,
        now: Timestamp,
    ) -> Step {
        match (std::mem::take(&mut self.verifier.stage), outcome) {
            (Stage::MakingChallenge(mut round), Outcome::Challenge(data))
                if data.len() <= MAX_CHALLENGE_BYTES =>
            {
                round.challenge.clone_from(&data);
                self.send(&Message::Challenge {
                    platform: round.platform.clone(),
                    nonce: round.nonce,
                    data,
                });
                self.verifier.stage = Stage::Challenged(round);
            }
            (Stage::Checking(round), Outcome::Verified(appraisal)) => {
                return self.appraise(endpoint, *round, &*appraisal, now);
            }
            (_, Outcome::Rejected(why)) => {
                self.fail(endpoint, format!("evidence rejected: {}", printable(&why)), now)
            }
            (_, Outcome::Failed(why)) => {
                self.fail(endpoint, format!("could not be checked: {}", printable(&why)), now)
            }
            _ => self.fail(
                endpoint,
                "could not be checked: the platform's verifier gave no usable answer".into(),
                now,
            ),
        }
        Ok(())
    }

    fn appraise(
        &mut self,
        endpoint: &mut Endpoint,
        round: Round,
        appraisal: &dyn Appraisal,
        now: Timestamp,
    ) -> Step {
        let (full, hardware) = (appraisal.profile(), appraisal.hardware());
        let user_data = self.binding(endpoint, "attest", self.channel.role.other(), &round.nonce);
        if !appraisal.is_bound_to(&user_data) || *full.platform() != round.platform {
            self.fail(
                endpoint,
                "evidence rejected: it is not bound to this connection and challenge".into(),
                now,
            );
            return Ok(());
        }
        endpoint.count_attestation();
        let policy = endpoint.policy().clone();
        let hardened = endpoint.config.mode == Mode::Hardened;
        let lifetime =
            if hardened { policy.lifetime().min(round.offer.lifetime) } else { policy.lifetime() };
        // A host that holds the evidence back must not get a record that starts later for it.
        let latest = self.verifier.last_began.map_or(now, |began| began + endpoint.config.skew);
        let facts = Facts::new(self.peer(), hardware, now.min(latest), lifetime);
        if let Some(target) = endpoint
            .revocations
            .bars_record(&facts, None)
            .or(endpoint.revocations.bars_profile(full, &policy))
        {
            let error = MeetingError::Revoked(target);
            endpoint.note_refusal(self.peer(), vec![error.to_string()], now);
            endpoint.distrust(self.peer(), now);
            return Err(error);
        }
        let judgement = policy.judge(full, hardware);
        // Claims are left out only where our own policy does not need them.
        let profile = Some(reduced(endpoint, full, &round.offer.omit))
            .filter(|part| {
                part != full
                    && judgement.is_accepted()
                    && policy.judge(part, hardware).standing == judgement.standing
            })
            .unwrap_or_else(|| full.clone());
        self.note_mismatch(endpoint, Some((full, hardware)), now);
        let address =
            round.offer.address.and_then(|address| address.seen_from(self.channel.source.as_ref()));
        let record = Record { address, ..Record::new(facts, profile) };
        if !judgement.is_accepted() {
            let mut reasons: Vec<String> =
                judgement.reasons.iter().map(ToString::to_string).collect();
            reasons.extend(full.is_emulated().then(|| "its evidence was emulated".into()));
            endpoint.keep_refused(record, now);
            // The peer is not trusted, so it learns which claims failed and not what they should be.
            let claims: std::collections::BTreeSet<&str> =
                judgement.reasons.iter().map(|reason| reason.claim.as_str()).collect();
            let told = format!(
                "the verifier's policy does not accept its {}",
                Vec::from_iter(claims).join(", ")
            );
            self.refuse(endpoint, reasons, told, now);
        } else if !hardened || endpoint.config.observer {
            self.accept(endpoint, record, now);
        } else if endpoint.epoch_key(&facts).is_some() {
            self.send(&Message::Draft { facts, profile: record.profile.clone() });
            self.verifier.stage = Stage::Drafted(Box::new(record));
        } else {
            // The peer has passed, and must not lose the records that it has for our want of a key.
            if self.verifier.occasion == Occasion::Check {
                endpoint.settle_check(full, &facts, now);
            }
            self.refuse(endpoint, vec![NO_KEY.into()], NO_KEY.into(), now);
        }
        Ok(())
    }

    /// Checks the subject's signature and adds ours, by which this member answers for the record.
    fn countersign(
        &self,
        endpoint: &Endpoint,
        record: &Record,
        by_subject: Signature,
    ) -> Result<Proof, &'static str> {
        let (master, key) =
            endpoint.config.master_key.zip(endpoint.epoch_key(&record.facts)).ok_or(NO_KEY)?;
        let statement = record.facts.statement(
            record.profile.id(),
            by_subject.member,
            (endpoint.id(), key.member()),
        );
        let holds = Some(by_subject.member) == self.connect.member
            && record.facts.lie_in(by_subject.epoch)
            && master.verifies(endpoint.policy().network(), self.peer(), &statement, &by_subject);
        let proof = holds.then(|| Proof {
            issuer: endpoint.id(),
            by_subject,
            by_issuer: key.sign(&statement),
        });
        proof.ok_or("evidence rejected: the subject's signature on its record does not hold")
    }

    fn accept(&mut self, endpoint: &mut Endpoint, record: Record, now: Timestamp) {
        let profile = record.profile.clone();
        match endpoint.keep_direct(record, now) {
            Ok(()) => {
                endpoint.forget_refusal(self.peer());
                self.events.push_back(Event::Attested { profile });
                self.send(&Message::Result { refusal: None });
            }
            Err(why) => self.fail(endpoint, format!("its record could not be kept: {why}"), now),
        }
    }

    fn note_mismatch(
        &mut self,
        endpoint: &Endpoint,
        seen: Option<(&Profile, Option<HardwareId>)>,
        now: Timestamp,
    ) {
        let relayed = endpoint.contradicted(self.peer(), seen, now);
        self.events.extend(relayed.map(|relayed| Event::Mismatch {
            relayed,
            seen: seen.map(|(profile, _)| profile.id()),
        }));
    }

    fn fail(&mut self, endpoint: &mut Endpoint, why: String, now: Timestamp) {
        if self.verifier.occasion == Occasion::Check {
            self.note_mismatch(endpoint, None, now);
            endpoint.distrust(self.peer(), now);
        }
        self.refuse(endpoint, vec![why.clone()], why, now);
    }

    fn refuse(
        &mut self,
        endpoint: &mut Endpoint,
        reasons: Vec<String>,
        told: String,
        now: Timestamp,
    ) {
        endpoint.note_refusal(self.peer(), reasons.clone(), now);
        self.events.push_back(Event::Refused { reasons });
        self.send(&Message::Result { refusal: Some(told) });
    }
}
