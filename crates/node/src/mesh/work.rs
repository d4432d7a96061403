//! The slow work that meetings ask for, done off the I/O threads and within limits.

use std::sync::Arc;

use careful_whisper_core::{Appraisal, HardwareId, Outcome, Profile, Task};
use careful_whisper_evidence::{Anchors, Context, Evidence, Verified, VerifyError};

use super::gate::Source;
use crate::membership;
use crate::shared::{Shared, blocking};

struct Genuine(Verified);

impl Appraisal for Genuine {
    fn profile(&self) -> &Profile {
        self.0.profile()
    }

    fn hardware(&self) -> Option<HardwareId> {
        self.0.hardware()
    }

    fn is_bound_to(&self, user_data: &[u8; 64]) -> bool {
        self.0.is_bound_to(user_data)
    }
}

pub(crate) async fn perform(shared: &Arc<Shared>, task: Task, source: &Source) -> Outcome {
    // A verification is charged at its challenge, which for an interactive platform is work too.
    if matches!(task, Task::MakeChallenge { .. } | Task::MakeEvidence { .. }) {
        if !shared.gate.charge(source) {
            return Outcome::Failed(
                "too many attestations for this source; try again in a minute".into(),
            );
        }
        membership::await_first_keys(shared).await;
    }
    let uses_device = matches!(task, Task::MakeEvidence { .. });
    let Some(permit) = shared.gate.worker(source, uses_device).await else {
        return Outcome::Failed("too many attestations are waiting; try again later".into());
    };
    let shared = shared.clone();
    let work = move || {
        let _permit = permit;
        run(&shared, task)
    };
    blocking(work)
        .await
        .unwrap_or_else(|| Outcome::Failed("the platform's code failed unexpectedly".into()))
}

fn refusal(error: VerifyError) -> Outcome {
    if error.is_rejection() {
        Outcome::Rejected(error.to_string())
    } else {
        Outcome::Failed(error.to_string())
    }
}

fn run(shared: &Shared, task: Task) -> Outcome {
    let unknown = || Outcome::Failed("this node cannot do that".into());
    let credentials = shared.membership.as_ref().map(|membership| &membership.credentials);
    match task {
        Task::ProveMembership { binding } => credentials.map_or_else(unknown, |credentials| {
            credentials.prove(&binding).map_or_else(Outcome::Failed, Outcome::Credential)
        }),
        Task::CheckMembership { credential, binding } => {
            let now = shared.lock().now;
            credentials.map_or_else(unknown, |ours| ours.check(&credential, &binding, now))
        }
        Task::MakeChallenge { platform } => {
            shared.registry.get(&platform).map_or_else(unknown, |verifier| {
                verifier.challenge().map_or_else(refusal, Outcome::Challenge)
            })
        }
        Task::MakeEvidence { platform, user_data, challenge } => {
            let Some(attester) =
                shared.attesters.iter().find(|attester| attester.platform() == platform)
            else {
                return unknown();
            };
            match attester.attest(&user_data, &challenge) {
                Ok(evidence) => Outcome::Evidence {
                    evidence: evidence.bytes,
                    endorsements: evidence.endorsements,
                },
                Err(error) => {
                    // The details may name local paths and services, so they stay in our log.
                    tracing::error!(%platform, "cannot make evidence: {error}");
                    Outcome::Failed(format!(
                        "it cannot make {platform} evidence now; its log says why"
                    ))
                }
            }
        }
        Task::CheckEvidence { platform, evidence, endorsements, challenge } => {
            let (policy, now) = {
                let state = shared.lock();
                (state.endpoint.policy().clone(), state.now)
            };
            let anchors = Anchors::from_iter(policy.roots());
            let context = Context::new(now, &anchors).with_challenge(&challenge);
            let result =
                shared.registry.verify(&Evidence::new(platform, evidence, endorsements), &context);
            result.map_or_else(refusal, |verified| Outcome::Verified(Arc::new(Genuine(verified))))
        }
        _ => unknown(),
    }
}
