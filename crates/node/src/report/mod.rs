//! What a node says of itself: its status, whether it is ready, and what is amiss.

mod expiry;
mod readiness;
mod review;
mod status;
mod tunnels;

use std::sync::{Arc, Mutex};

pub use expiry::{Expiring, Expiry};
pub use status::{Reliance, Status};
use tokio::time::Instant;
pub(crate) use tunnels::{Call, Ledger, Meter};
pub use tunnels::{TunnelCaller, TunnelStatus};

use crate::mesh::Mesh;
use crate::tasks::Tasks;
use crate::trust::{Persistence, Trust};
use crate::warnings::Warnings;

/// It reads the other parts, and changes nothing but the warnings.
pub(crate) struct Reporter {
    trust: Trust,
    mesh: Arc<Mesh>,
    persistence: Persistence,
    warnings: Warnings,
    /// The tunnels write in it.
    pub(crate) ledger: Ledger,
    started: Instant,
    /// How many revocations had arrived at the last review.
    reviewed: Mutex<Option<u64>>,
}

impl Reporter {
    pub(crate) fn start(
        trust: &Trust,
        mesh: &Arc<Mesh>,
        persistence: &Persistence,
        warnings: &Warnings,
        tasks: &Tasks,
    ) -> Arc<Self> {
        let reporter = Arc::new(Self {
            trust: trust.clone(),
            mesh: mesh.clone(),
            persistence: persistence.clone(),
            warnings: warnings.clone(),
            ledger: Ledger::default(),
            started: Instant::now(),
            reviewed: Mutex::default(),
        });
        reporter.review_new_policy();
        let watcher = reporter.clone();
        tasks.spawn(async move {
            tokio::join!(watcher.log_expiries(), watcher.log_certificate_expiry());
        });
        reporter
    }
}
