//! Member certificates on a tunnel, in the modes that ask for them.
//!
//! The table is not enough there: a record does not say whose certificate was shown for it, or
//! whether that has since expired or been revoked.

use std::time::Duration;

use aws_lc_rs::digest::{SHA512, digest};
use careful_whisper_core::text::printable;
use careful_whisper_core::{Channel, Membership, NodeId, Outcome, Role, Target, Task};

use crate::gate::Source;
use crate::mesh::Workers;
use crate::trust::Trust;

/// Ties a credential to this connection and to one end of it, so that it cannot be reflected.
fn binding(channel: &Channel, role: Role, prover: NodeId, verifier: NodeId) -> [u8; 64] {
    let parts: [&[u8]; 5] = [
        b"careful-whisper-tunnel/1 member",
        &[role as u8],
        prover.as_bytes(),
        verifier.as_bytes(),
        &channel.exporter[..32],
    ];
    let mut binding = [0; 64];
    binding.copy_from_slice(digest(&SHA512, &parts.concat()).as_ref());
    binding
}

fn fault(outcome: &Outcome) -> String {
    let why = outcome.failure().unwrap_or("the certificates could not be handled");
    format!("membership: {}", printable(why))
}

/// This node's credential; empty in the open mode.
pub(super) async fn prove(
    workers: &Workers,
    trust: &Trust,
    channel: &Channel,
) -> Result<Vec<u8>, String> {
    if workers.member().is_none() {
        return Ok(Vec::new());
    }
    let peer = channel.peer.id();
    let task = Task::ProveMembership { binding: binding(channel, channel.role, trust.id(), peer) };
    match workers.perform(task, &Source::Node(peer)).await {
        Outcome::Credential(credential) => Ok(credential),
        other => Err(fault(&other)),
    }
}

/// What the peer's credential shows; `None` in the open mode.
pub(super) async fn check(
    workers: &Workers,
    trust: &Trust,
    channel: &Channel,
    credential: Vec<u8>,
) -> Result<Option<Membership>, String> {
    if workers.member().is_none() {
        return Ok(None);
    }
    let peer = channel.peer.id();
    let binding = binding(channel, channel.role.other(), peer, trust.id());
    match workers.perform(Task::CheckMembership { credential, binding }, &Source::Node(peer)).await
    {
        Outcome::Membership(membership) => time_left(trust, &membership).map(|_| Some(membership)),
        other => Err(fault(&other)),
    }
}

/// How long the peer stays a member unless it is revoked, or why it is one no longer.
pub(super) fn time_left(trust: &Trust, membership: &Membership) -> Result<Duration, String> {
    let endpoint = trust.lock();
    if let Some(target) = membership.ids().map(Target::Member).find(|it| endpoint.is_revoked(it)) {
        return Err(format!("an operator has revoked {target}"));
    }
    if endpoint.now >= membership.until {
        return Err(format!("its member certificate expired at {}", membership.until));
    }
    Ok(membership.until.since(endpoint.now))
}
