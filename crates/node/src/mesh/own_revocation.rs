//! Noticing that this node itself has been revoked, so that it says so and stops dialling.

use std::sync::{Arc, Mutex};

use careful_whisper_core::{Appraisal, Endpoint, Target};

use super::Mesh;
use crate::tasks::lock;
use crate::warnings::Topic;

#[derive(Default)]
pub(super) struct OwnRevocation {
    /// How many revocations had arrived when a peer last turned this node away.
    turned_away_at: Mutex<Option<u64>>,
}

impl Mesh {
    pub(super) fn note_turned_away(&self) {
        let revision = self.trust.lock().revocations_revision();
        *lock(&self.own_revocation.turned_away_at) = Some(revision);
    }

    /// Whether dialling is of no use. An operator may hand a revocation to the very node that it
    /// revokes, which then has to go on dialling until a peer shows that it has heard.
    pub(crate) fn is_shut_out(&self) -> bool {
        if self.warnings.first(Topic::Revoked).is_none() {
            return false;
        }
        let revision = self.trust.lock().revocations_revision();
        *lock(&self.own_revocation.turned_away_at) == Some(revision)
    }
}

pub(super) async fn watch(mesh: Arc<Mesh>) {
    let mut news = mesh.trust.news();
    let mut reviewed = None;
    let mut own_evidence = Vec::new();
    loop {
        let state = mesh.trust.with(|it, _| (it.revocations_revision(), it.policy().digest()));
        if reviewed.replace(state) != Some(state) {
            // The table cannot say what this node runs: a revocation drops its record. Asking the
            // device takes time, so that waits until machines or code are revoked at all.
            if own_evidence.is_empty() && mesh.trust.with(|it, _| revokes_evidence(it)) {
                own_evidence = mesh.workers.appraise_self().await;
            }
            let target = mesh.trust.with(|it, _| revoked_as(&mesh, it, &own_evidence));
            mesh.warnings.set(Topic::Revoked, target.map(|target| format!(
                "an operator has revoked this node, as {target}; its peers turn it away, and it stops dialling them"
            )));
        }
        if news.changed().await.is_err() {
            return;
        }
    }
}

fn revokes_evidence(endpoint: &Endpoint) -> bool {
    let mut targets = endpoint.revocations().flat_map(|revocation| revocation.targets());
    targets.any(|target| matches!(target, Target::Hardware(_) | Target::Measurement(_)))
}

fn revoked_as(mesh: &Mesh, endpoint: &Endpoint, own: &[Arc<dyn Appraisal>]) -> Option<Target> {
    let member = mesh.workers.member().map(|member| member.credentials.membership());
    let members = member.into_iter().flat_map(|it| it.ids()).map(Target::Member);
    let mut names = [Target::Node(endpoint.id())].into_iter().chain(members);
    names.find(|target| endpoint.is_revoked(target)).or_else(|| {
        // A node with two platforms may still be trusted by the other.
        let each = own.iter().map(|it| endpoint.revoked_in(it.profile(), it.hardware()));
        each.collect::<Option<Vec<_>>>()?.pop()
    })
}
