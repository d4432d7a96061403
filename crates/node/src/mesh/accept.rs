//! Incoming connections.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use careful_whisper_core::{Address, Role};
use tokio::time::{Instant, sleep};

use super::connection::{self, Connection, Failure};
use super::gate::Pass;
use crate::net::{Listener, Stream};
use crate::shared::Shared;
use crate::{tls, tunnel};

/// The least time between two warnings about a limit, so that a flood does not fill the log too.
const WARN_PAUSE: Duration = Duration::from_secs(10);

pub(crate) async fn accept(shared: Arc<Shared>, listener: Box<dyn Listener>) {
    let mut warned: Option<Instant> = None;
    loop {
        let trouble = match listener.accept().await {
            Ok((stream, source)) => match shared.gate.admit(&source) {
                Ok(pass) => {
                    shared.spawn(serve(shared.clone(), stream, source, pass));
                    continue;
                }
                Err(limit) => format!(
                    "turning connections away, such as one from {source}: {limit} is reached"
                ),
            },
            Err(error) => {
                // Most likely out of file descriptors, which takes a moment to pass.
                sleep(Duration::from_millis(50)).await;
                format!("cannot accept a connection: {error}")
            }
        };
        shared.counters.connections_shed.fetch_add(1, Relaxed);
        if warned.is_none_or(|at| at.elapsed() >= WARN_PAUSE) {
            warned = Some(Instant::now());
            tracing::warn!("{trouble}");
        }
    }
}

async fn serve(shared: Arc<Shared>, stream: Stream, source: Address, pass: Pass) {
    let result: Result<(), Failure> = async {
        let (stream, mut channel) = connection::secure(&shared, stream, Role::Listener).await?;
        if tls::is_tunnel(&stream) {
            tunnel::serve(&shared, stream, channel, &source, pass).await;
            return Ok(());
        }
        channel.keep = true;
        let is_awaited = shared.tunnels.awaits_attestation(channel.peer.id());
        let mut connection = Connection::new(&shared, channel, source.clone()).holding(pass);
        if is_awaited {
            connection.meeting.reattest();
        }
        connection.run(stream).await
    }
    .await;
    if let Err(failure) = result {
        failure.log(&shared, &source);
    }
}
