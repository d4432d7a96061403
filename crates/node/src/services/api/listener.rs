//! Bounds on the API's connections: how many, how long they may do nothing, and that none
//! outlives the node.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, Sleep, sleep};

use super::{Api, Caller};
use crate::tasks::Running;

/// For each listener. Further callers wait in the kernel's queue.
pub(super) const MAX_CONNECTIONS: usize = 128;

pub(super) struct Bounded<L> {
    listener: L,
    places: Arc<Semaphore>,
    patience: Option<Duration>,
    running: Running,
}

impl<L: Listener<Addr: std::fmt::Debug>> Bounded<L> {
    pub(super) fn new(listener: L, api: &Api) -> Self {
        Self {
            listener,
            places: Arc::new(Semaphore::new(MAX_CONNECTIONS)),
            // The owner may be waiting for an attestation, which takes several timeouts.
            patience: (api.caller == Caller::Anyone).then_some(api.node.mesh.timeout()),
            running: api.tasks.running(),
        }
    }

    pub(super) async fn serve(self, router: Router) {
        if let Err(error) = axum::serve(self, router).await {
            tracing::error!("the local API has stopped: {error}");
        }
    }
}

impl<L: Listener> Listener for Bounded<L> {
    type Io = Watched<L::Io>;
    type Addr = L::Addr;

    async fn accept(&mut self) -> (Self::Io, Self::Addr) {
        let place = self.places.clone().acquire_owned().await.ok();
        let (stream, address) = self.listener.accept().await;
        let stopped = self.running.clone().until_stopped();
        let deadline = self.patience.map(|patience| (Box::pin(sleep(patience)), patience));
        (Watched { stream, stopped: Some(Box::pin(stopped)), deadline, _place: place }, address)
    }

    fn local_addr(&self) -> io::Result<Self::Addr> {
        self.listener.local_addr()
    }
}

/// A connection that fails once the node stops, or nothing has been written to it for too long.
///
/// Only writing puts the deadline off, so one rule covers a request that trickles in, an idle
/// connection and a caller who does not read.
pub(super) struct Watched<S> {
    stream: S,
    stopped: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    deadline: Option<(Pin<Box<Sleep>>, Duration)>,
    _place: Option<OwnedSemaphorePermit>,
}

impl<S: Unpin> Watched<S> {
    fn alive(&mut self, cx: &mut Context<'_>) -> io::Result<Pin<&mut S>> {
        self.stopped.take_if(|stopped| stopped.as_mut().poll(cx).is_ready());
        let is_late =
            self.deadline.as_mut().is_some_and(|(timer, _)| timer.as_mut().poll(cx).is_ready());
        if self.stopped.is_none() || is_late {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.alive(cx)?.poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = self.alive(cx)?.poll_write(cx, bytes);
        if let (Poll::Ready(Ok(1..)), Some((timer, patience))) = (&written, &mut self.deadline) {
            timer.as_mut().reset(Instant::now() + *patience);
        }
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.alive(cx)?.poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
