//! The ways in which an attestation can fail, and what each shows about the peer (trust rule 11).

use super::schedule::Occasion;
use crate::endpoint::Refusal;
use crate::meeting::io::{Event, Outcome};
use crate::meeting::session::Context;
use crate::table::{Finding, Seen};
use crate::text::printable;
use crate::wire::Message;

/// Why a round made no record. Each holds text that is safe to print, and that the peer is told.
#[derive(Debug, Clone)]
pub(super) enum Failure {
    /// The evidence was checked, and is bad.
    Rejected(String),
    /// The evidence was checked, and only its dates are wrong.
    OutOfDate(String),
    /// The peer gave nothing that could be checked.
    Unproven(String),
    /// This node could not do its own part.
    Ours(String),
}

impl Failure {
    /// What a task's outcome comes to, when it is not the one hoped for.
    pub(super) fn of(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Rejected(why) => Self::Rejected(printable(&why)),
            Outcome::OutOfDate(why) => Self::OutOfDate(printable(&why)),
            Outcome::Failed(why) => Self::Unproven(printable(&why)),
            Outcome::Unavailable(why) => Self::Ours(printable(&why)),
            _ => Self::Unproven("the platform's verifier gave no usable answer".into()),
        }
    }

    /// What it shows about the peer; `None` if nothing.
    pub(super) fn seen(&self, occasion: Occasion) -> Option<Seen> {
        match (self, occasion) {
            (Self::Rejected(_), _) => Some(Seen::Rejected),
            (Self::OutOfDate(_) | Self::Unproven(_), Occasion::Check) => Some(Seen::Unanswered),
            (Self::OutOfDate(_) | Self::Unproven(_), Occasion::Need) | (Self::Ours(_), _) => None,
        }
    }

    /// Notes the failure for people to see, and tells the peer.
    pub(super) fn refuse(self, cx: &mut Context<'_>) {
        let (reason, rejected) = match self {
            Self::Rejected(why) | Self::OutOfDate(why) => {
                (format!("evidence rejected: {why}"), true)
            }
            Self::Unproven(why) | Self::Ours(why) => {
                (format!("could not be checked: {why}"), false)
            }
        };
        let refusal =
            Refusal { id: cx.peer(), at: cx.now, reasons: vec![reason.clone()], rejected };
        refuse(cx, refusal, reason);
    }
}

/// Ends a round without trust. The peer is `told` what it may know of the reasons.
pub(super) fn refuse(cx: &mut Context<'_>, refusal: Refusal, told: String) {
    cx.report(Event::Refused { reasons: refusal.reasons.clone() });
    cx.endpoint.refusals.add(refusal);
    cx.send(&Message::Result { refusal: Some(told) });
}

/// Gives the table a finding about the peer, and reports any hearsay that it disproves.
pub(super) fn add_finding(cx: &mut Context<'_>, finding: Finding) {
    let peer = cx.peer();
    let table = &cx.endpoint.table;
    let disproved = table.counting(peer, cx.now).find(|held| {
        !held.is_direct()
            && finding.contradicts(held.profile(), held.facts.hardware, table.policy())
    });
    if let Some(relayed) = disproved.map(|held| held.profile().id()) {
        let seen = match &finding.seen {
            Seen::Genuine { profile, .. } => Some(profile.profile.id()),
            Seen::Rejected | Seen::Unanswered => None,
        };
        cx.report(Event::Mismatch { relayed, seen });
    }
    cx.endpoint.table.add_finding(peer, finding, cx.now);
}
