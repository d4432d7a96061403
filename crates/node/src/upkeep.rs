//! The node's housekeeping: expiry, pacing of news, and saving.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use crate::Error;
use crate::shared::{Shared, blocking, lock};
use crate::store::Snapshot;

/// The first news goes out at once; what follows within this time goes out together, so that a
/// burst of joins costs a few large messages and not thousands of small ones.
const PACE: Duration = Duration::from_millis(20);
/// How often the clock is looked at when nothing else happens.
const WATCH: Duration = Duration::from_secs(1);
/// The least time between two saves of the table. A crash loses only what Sync brings back.
const SAVE_PAUSE: Duration = Duration::from_millis(200);

pub(crate) async fn announce(shared: Arc<Shared>) {
    loop {
        let wait = {
            let state = shared.lock();
            state.endpoint.deadline().since(state.now).min(WATCH)
        };
        if timeout(wait, shared.dirty.notified()).await.is_ok() {
            shared.news.send_replace(());
            sleep(PACE).await;
        }
    }
}

pub(crate) async fn keep_saved(shared: Arc<Shared>) {
    let mut news = shared.news.subscribe();
    loop {
        let began = Instant::now();
        if let Err(error) = save(&shared).await {
            tracing::error!("the store is out of date: {error}");
            sleep(10 * WATCH).await;
            continue;
        }
        // However large the table, saving takes a twentieth of the time at most.
        sleep(SAVE_PAUSE.max(20 * began.elapsed())).await;
        if news.changed().await.is_err() {
            return;
        }
    }
}

/// Returns once all that the node knew at the call is on disk, or at once if it has no store.
pub(crate) async fn save(shared: &Arc<Shared>) -> Result<(), Error> {
    let shared = shared.clone();
    // Held so that a shutdown waits for the write, even if the caller has been cancelled.
    let running = shared.stop.subscribe();
    let work = move || {
        let (_running, shared) = (running, shared);
        let Some(store) = &shared.store else { return Ok(()) };
        let mut store = lock(store);
        let snapshot = Snapshot::take(&shared.lock(), &store);
        store.save(snapshot)
    };
    blocking(work)
        .await
        .unwrap_or_else(|| Err(Error::Config("the store failed unexpectedly".into())))
}
