//! Member certificates on a tunnel, in the modes that ask for them.
//!
//! The table is not enough there: a record does not say whose certificate was shown for it, or
//! whether that has since expired or been revoked.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA512, digest};
use careful_whisper_core::text::printable;
use careful_whisper_core::{Channel, MemberId, Mode, Outcome, Target, Task};

use crate::mesh::{self, Source};
use crate::shared::Shared;

fn is_open(shared: &Shared) -> bool {
    shared.lock().endpoint.config().mode == Mode::Open
}

/// Ties a credential to this connection and to one end of it, so that it cannot be reflected.
fn binding(shared: &Shared, channel: &Channel, is_ours: bool) -> [u8; 64] {
    let (ours, theirs) = (shared.id, channel.peer.id());
    let (role, prover, verifier) = match is_ours {
        true => (channel.role as u8, ours, theirs),
        false => (1 - channel.role as u8, theirs, ours),
    };
    let parts: [&[u8]; 5] = [
        b"careful-whisper-tunnel/1 member",
        &[role],
        prover.as_bytes(),
        verifier.as_bytes(),
        &channel.exporter[..32],
    ];
    let mut binding = [0; 64];
    binding.copy_from_slice(digest(&SHA512, &parts.concat()).as_ref());
    binding
}

fn fault(outcome: Outcome) -> String {
    match outcome {
        Outcome::Rejected(why) | Outcome::Failed(why) => format!("membership: {}", printable(&why)),
        _ => "membership: the certificates could not be handled".into(),
    }
}

/// This node's credential; empty in the open mode.
pub(super) async fn prove(shared: &Arc<Shared>, channel: &Channel) -> Result<Vec<u8>, String> {
    if is_open(shared) {
        return Ok(Vec::new());
    }
    let task = Task::ProveMembership { binding: binding(shared, channel, true) };
    match mesh::perform(shared, task, &Source::Node(channel.peer.id())).await {
        Outcome::Credential(credential) => Ok(credential),
        other => Err(fault(other)),
    }
}

/// The peer's member; `None` in the open mode.
pub(super) async fn check(
    shared: &Arc<Shared>,
    channel: &Channel,
    credential: Vec<u8>,
) -> Result<Option<MemberId>, String> {
    if is_open(shared) {
        return Ok(None);
    }
    let task = Task::CheckMembership { credential, binding: binding(shared, channel, false) };
    match mesh::perform(shared, task, &Source::Node(channel.peer.id())).await {
        Outcome::Member(member, _) => {
            check_not_revoked(shared, Some(member)).map(|()| Some(member))
        }
        other => Err(fault(other)),
    }
}

pub(super) fn check_not_revoked(shared: &Shared, member: Option<MemberId>) -> Result<(), String> {
    let Some(target) = member.map(Target::Member) else { return Ok(()) };
    let endpoint = &shared.lock().endpoint;
    let is_revoked = endpoint.revocations().any(|revocation| {
        endpoint.policy().operators().contains(&revocation.signer())
            && revocation.targets().any(|revoked| *revoked == target)
    });
    if is_revoked { Err(format!("an operator has revoked {target}")) } else { Ok(()) }
}
