//! A node's background tasks, which all end when it stops.

use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::watch;

/// Cheap to clone.
#[derive(Debug, Clone, Default)]
pub(crate) struct Tasks {
    /// Turns true to stop the node. Each task holds a receiver, so it is closed once all are gone.
    stop: watch::Sender<bool>,
}

/// While one of these exists, [`Tasks::finished`] waits.
#[derive(Clone)]
pub(crate) struct Running(watch::Receiver<bool>);

impl Running {
    /// Resolves once the node has been told to stop.
    pub(crate) async fn until_stopped(mut self) {
        let _ = self.0.wait_for(|&stop| stop).await;
    }
}

/// Stops the tasks when it is dropped.
pub(crate) struct StopOnDrop(pub(crate) Tasks);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Tasks {
    /// Runs `task` until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let running = self.running();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = running.clone().until_stopped() => {}
                () = task => {}
            }
        });
    }

    pub(crate) fn running(&self) -> Running {
        Running(self.stop.subscribe())
    }

    pub(crate) fn are_stopped(&self) -> bool {
        *self.stop.borrow()
    }

    /// Returns whether they were still running.
    pub(crate) fn stop(&self) -> bool {
        !self.stop.send_replace(true)
    }

    pub(crate) async fn finished(&self) {
        self.stop.closed().await;
    }
}

/// Locks a mutex. Our critical sections do not panic; if one did, stopping would help nobody.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs slow or blocking work off the I/O threads. `None` if it panicked, as an application's own
/// platform might.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    // A simulated network has one thread and no real time to wait in.
    #[cfg(test)]
    if turmoil::in_simulation() {
        return Some(work());
    }
    tokio::task::spawn_blocking(work).await.ok()
}
