//! Connect: version, mode and a summary of the table; then, where the mode asks, membership.

use super::{Channel, Meeting, MeetingError, Outcome, Role, Step, Task, Waiter};
use crate::endpoint::{Endpoint, Mode};
use crate::hash::hash512;
use crate::id::MemberId;
use crate::policy::Standing;
use crate::sync::Salt;
use crate::text::printable;
use crate::time::Timestamp;
use crate::wire::{self, MAX_CREDENTIAL_BYTES, Message, VERSION};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    AwaitingConnect,
    ProvingMembership,
    AwaitingMember,
    CheckingMember,
    Admitted,
}

#[derive(Debug, Clone)]
pub(super) struct Connect {
    stage: Stage,
    pub(super) ours: wire::Connect,
    /// A copy of ours until the peer's has come.
    pub(super) theirs: wire::Connect,
    pub(super) member: Option<MemberId>,
    pub(super) member_until: Timestamp,
    pub(super) clock_reported: bool,
}

impl Connect {
    pub(super) fn new(endpoint: &Endpoint, channel: &Channel, salt: Salt, now: Timestamp) -> Self {
        let trusts = |id| endpoint.standing(id, now) != Standing::Untrusted;
        let ours = wire::Connect {
            version: VERSION,
            mode: endpoint.config.mode,
            introduced: trusts(channel.peer.id) && trusts(endpoint.id()),
            observer: endpoint.config.observer,
            summary: endpoint.summary(salt),
            revocations: endpoint.revocations.digest().map(|digest| salt.name(digest)),
        };
        Self {
            stage: Stage::AwaitingConnect,
            ours,
            theirs: ours,
            member: None,
            member_until: Timestamp::NEVER,
            clock_reported: false,
        }
    }

    pub(super) fn is_admitted(&self) -> bool {
        self.stage == Stage::Admitted
    }
}

impl Meeting {
    /// What the end in `role` signs or attests to, to tie itself to this connection (trust rule 4).
    /// Both ends share the exporter, so the role and the order of the keys stop reflection.
    pub(super) fn binding(
        &self,
        endpoint: &Endpoint,
        label: &str,
        role: Role,
        nonce: &[u8],
    ) -> [u8; 64] {
        let (ours, theirs) = (&endpoint.me.key.0, &self.channel.peer.key.0);
        let (prover, verifier) =
            if role == self.channel.role { (ours, theirs) } else { (theirs, ours) };
        let network = endpoint.policy().network().as_bytes();
        hash512(
            label,
            &[network, &[role as u8], prover, verifier, nonce, &self.channel.exporter[..32]],
        )
    }

    pub(super) fn on_connect(
        &mut self,
        endpoint: &Endpoint,
        message: Message,
    ) -> Result<bool, MeetingError> {
        match (self.connect.stage, message) {
            (Stage::AwaitingConnect, Message::Connect(theirs)) => {
                let ours = self.connect.ours;
                if theirs.version != VERSION {
                    return Err(MeetingError::Version(theirs.version));
                } else if theirs.mode != ours.mode {
                    return Err(MeetingError::Mode { ours: ours.mode, theirs: theirs.mode });
                } else if self.channel.peer.key == endpoint.me.key {
                    return Err(MeetingError::Myself);
                }
                (self.connect.theirs, self.pull.theirs) = (theirs, theirs.summary);
                self.check_not_revoked(endpoint)?;
                if ours.mode == Mode::Open {
                    self.admit(endpoint);
                } else {
                    self.connect.stage = Stage::ProvingMembership;
                    let binding = self.binding(endpoint, "member", self.channel.role, &[]);
                    self.start(Task::ProveMembership { binding }, Waiter::Connect);
                }
            }
            (Stage::AwaitingMember, Message::Member(credential)) => {
                self.connect.stage = Stage::CheckingMember;
                let binding = self.binding(endpoint, "member", self.channel.role.other(), &[]);
                self.start(Task::CheckMembership { credential, binding }, Waiter::Connect);
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    pub(super) fn membership_outcome(&mut self, endpoint: &Endpoint, outcome: Outcome) -> Step {
        match (self.connect.stage, outcome) {
            (Stage::ProvingMembership, Outcome::Credential(credential))
                if credential.len() <= MAX_CREDENTIAL_BYTES =>
            {
                self.connect.stage = Stage::AwaitingMember;
                self.send(&Message::Member(credential));
            }
            (Stage::CheckingMember, Outcome::Member(member, until)) => {
                (self.connect.member, self.connect.member_until) = (Some(member), until);
                self.check_not_revoked(endpoint)?;
                self.admit(endpoint);
            }
            (_, Outcome::Rejected(why) | Outcome::Failed(why)) => {
                return Err(MeetingError::Membership(printable(&why)));
            }
            _ => {
                return Err(MeetingError::Membership(
                    "the certificates are too large or could not be handled".into(),
                ));
            }
        }
        Ok(())
    }

    fn admit(&mut self, endpoint: &Endpoint) {
        self.connect.stage = Stage::Admitted;
        if let Some(address) = endpoint.config.address.as_ref().filter(|_| self.channel.keep) {
            self.send(&Message::Here(address.clone()));
        }
        self.compare_revocations(endpoint);
    }

    pub(super) fn check_not_revoked(&self, endpoint: &Endpoint) -> Step {
        endpoint
            .revocations
            .bars_node(self.peer(), self.connect.member)
            .map_or(Ok(()), |target| Err(MeetingError::Revoked(target)))
    }
}
