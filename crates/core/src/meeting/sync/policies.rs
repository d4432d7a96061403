//! Signed policies between two nodes. They go ahead of records, and any peer may bring one.
//!
//! ```text
//! Policies        →                  to a peer that we trust, and again at each change
//!                 ←   WantPolicies   perhaps none
//! PolicyPart …    →                  of each one wanted, in that order
//! ```

use std::collections::VecDeque;

use crate::limits::MAX_STRANGER_MESSAGE_BYTES;
use crate::meeting::io::{Event, MeetingError, Role, Step};
use crate::meeting::session::Context;
use crate::meeting::verify::Verify;
use crate::policy::PolicyOrder;
use crate::wire::{Message, POLICY_PART_BYTES, PolicyOffer};

#[derive(Debug, Clone, Default)]
pub(super) struct Exchange {
    /// The endpoint's revision of policies at our last offer.
    offered_at: u64,
    /// What that offer named, until it has been answered.
    offered: Option<Vec<PolicyOrder>>,
    /// Those that the peer wants and has yet to be sent.
    wanted: VecDeque<PolicyOrder>,
    /// The rest of the one that is going out.
    sending: VecDeque<u8>,
    /// The peer's offer has yet to be answered.
    owes_answer: bool,
    /// Those of its policies that we want.
    awaited: VecDeque<PolicyOffer>,
    /// The start of the first of them.
    received: Vec<u8>,
}

impl Exchange {
    pub(super) fn is_idle(&self) -> bool {
        self.is_quiet() && self.expects_offer()
    }

    fn expects_offer(&self) -> bool {
        !self.owes_answer && self.awaited.is_empty()
    }

    fn is_quiet(&self) -> bool {
        self.offered.is_none() && self.wanted.is_empty() && self.sending.is_empty()
    }

    /// Sends a part at a call, so that the driver sets the pace.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>, verify: &Verify) {
        if std::mem::take(&mut self.owes_answer) {
            cx.send(&Message::WantPolicies(self.awaited.iter().map(|offer| offer.id).collect()));
        }
        let revision = cx.endpoint.policy_orders_revision();
        // The peer need not trust us: that is how a node gets its first policy, or leaves a bad one.
        let may_hear = verify.is_open() && verify.ours().trusts && !verify.is_leaving();
        if may_hear && self.is_quiet() && self.offered_at != revision {
            self.offered_at = revision;
            let orders = Vec::from_iter(cx.endpoint.policy_orders().cloned());
            cx.send(&Message::Policies(orders.iter().map(PolicyOffer::of).collect()));
            self.offered = Some(orders);
        }
        if self.sending.is_empty() {
            let Some(next) = self.wanted.pop_front() else { return };
            self.sending = next.to_bytes().into();
        }
        let bytes = self.sending.drain(..self.sending.len().min(POLICY_PART_BYTES)).collect();
        cx.send(&Message::PolicyPart { is_last: self.sending.is_empty(), bytes });
    }

    pub(super) fn handle(&mut self, cx: &mut Context<'_>, message: Message) -> Step {
        let room = self.awaited.front().map(|offer| offer.size - self.received.len());
        match message {
            Message::Policies(offers) if self.expects_offer() => self.choose(cx, offers),
            Message::WantPolicies(ids) if self.offered.is_some() => {
                let mut offered = self.offered.take().unwrap_or_default();
                for id in ids {
                    let place = offered.iter().position(|order| order.id() == id);
                    let place = place.ok_or(MeetingError::OutOfOrder("WantPolicies"))?;
                    self.wanted.push_back(offered.swap_remove(place));
                }
            }
            Message::PolicyPart { is_last, bytes } if room.is_some_and(|it| bytes.len() <= it) => {
                self.received.extend(bytes);
                if let Some(offer) = self.awaited.pop_front_if(|_| is_last) {
                    take(cx, &offer, &std::mem::take(&mut self.received))?;
                }
            }
            message => return Err(MeetingError::unexpected(&message)),
        }
        Ok(())
    }

    fn choose(&mut self, cx: &mut Context<'_>, offers: Vec<PolicyOffer>) {
        // Anyone can connect and offer, so such peers share the memory for one large policy.
        let is_stranger = cx.role() == Role::Listener && !cx.trusts_peer();
        for offer in offers {
            let is_free = !is_stranger || offer.size <= MAX_STRANGER_MESSAGE_BYTES;
            if cx.endpoint.wants_policy(&offer)
                && (is_free || cx.endpoint.admit_large_policy(cx.now))
            {
                self.awaited.push_back(offer);
            }
        }
        self.owes_answer = true;
    }
}

fn take(cx: &mut Context<'_>, offer: &PolicyOffer, bytes: &[u8]) -> Step {
    let order = PolicyOrder::from_bytes(bytes, cx.endpoint.config.policy_terms.as_ref());
    let is_as_offered =
        |order| PolicyOffer { size: offer.size, ..PolicyOffer::of(order) } == *offer;
    if order.as_ref().is_ok_and(|order| !is_as_offered(order)) {
        return Err(MeetingError::OutOfOrder("a policy other than the one offered"));
    }
    let taken = order.and_then(|order| cx.endpoint.add_signed_policy(order));
    match taken {
        Ok(_) => Ok(()),
        // Its keys may differ from ours, as while an image with new ones is rolled out.
        Err(error) if cx.trusts_peer() || cx.role() == Role::Dialler => {
            cx.report(Event::PolicyDeclined { reason: error.to_string() });
            Ok(())
        }
        // Else it could have us check one forgery after another.
        Err(_) => Err(MeetingError::OutOfOrder("a policy that does not count here")),
    }
}
