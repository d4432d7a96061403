//! The local HTTP API, metrics and status page, and a client for the node's unix socket.
//!
//! The socket serves every route. An optional TCP listener serves those that only read.

mod client;
mod ear;
mod events;
mod guard;
mod health;
mod listener;
mod metrics;
mod overview;
mod peers;
mod problem;
mod revocations;
mod routes;
mod settings;
mod socket;
#[cfg(test)]
mod tests;

use std::net::TcpListener;
use std::sync::Arc;

pub use client::Client;
pub(crate) use settings::{Settings, configure};
pub(crate) use socket::Socket;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, sleep};

use crate::shared::blocking;
use crate::{Builder, Error, Node};
use listener::Bounded;
use problem::Problem;

/// The streams of changes on one listener: a quarter of its connections, which leaves room for
/// probes.
const MAX_STREAMS: usize = listener::MAX_CONNECTIONS / 4;

#[derive(Default)]
pub(crate) struct Options {
    tcp: Option<TcpListener>,
}

impl Builder {
    /// Serves the status page, metrics, probes and the API's reading routes on `listener`.
    ///
    /// There is no authentication: whoever can connect can read the table. Nothing can be changed
    /// or signed through it.
    ///
    /// ```
    /// # use careful_whisper_node::Builder;
    /// fn with_page(builder: Builder) -> std::io::Result<Builder> {
    ///     let listener = std::net::TcpListener::bind("127.0.0.1:0")?;
    ///     println!("http://{}/", listener.local_addr()?);
    ///     Ok(builder.status_listener(listener))
    /// }
    /// ```
    pub fn status_listener(mut self, listener: TcpListener) -> Self {
        self.api.tcp = Some(listener);
        self
    }
}

/// Who is on the other side of a listener.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Caller {
    /// The node's own user, on the unix socket.
    Owner,
    /// Whoever can reach the TCP port.
    Anyone,
}

/// What the requests on one listener share.
#[derive(Clone)]
struct Api {
    node: Node,
    caller: Caller,
    started: Instant,
    streams: Arc<Semaphore>,
    turn: Arc<Mutex<()>>,
}

impl Api {
    fn new(node: &Node, caller: Caller) -> Self {
        Self {
            node: node.borrowed(),
            caller,
            started: Instant::now(),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
            turn: Arc::default(),
        }
    }

    /// Runs work that walks the whole table, and so holds up the protocol. Such work takes turns,
    /// and on TCP each is followed by a rest as long, so that callers cannot starve the node.
    async fn survey<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Node) -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let turn = self.turn.clone().lock_owned().await;
        let (node, rests) = (self.node.clone(), self.caller == Caller::Anyone);
        let (answer, answered) = tokio::sync::oneshot::channel();
        // A task of its own keeps the turn even if the caller hangs up.
        self.node.shared.spawn(async move {
            let (_turn, began) = (turn, Instant::now());
            let _ = answer.send(blocking(move || work(&node)).await);
            if rests {
                sleep(began.elapsed()).await;
            }
        });
        answered.await.ok().flatten().ok_or_else(|| Problem::unavailable("the node is stopping"))
    }
}

pub(crate) async fn start(
    node: &Node,
    socket: Option<Socket>,
    options: Options,
) -> Result<(), Error> {
    let shared = &node.shared;
    shared.spawn(crate::status::warn_of_expiry(shared.clone()));
    if let Some(Socket { listener, file }) = socket {
        let listener = Bounded::new(listener, shared, Caller::Owner);
        let router = routes::router(Api::new(node, Caller::Owner), false);
        shared.spawn(async move {
            let _file = file;
            listener.serve(router).await;
        });
    }
    if let Some(listener) = options.tcp {
        let adopt = || {
            listener.set_nonblocking(true)?;
            Ok((listener.local_addr()?, tokio::net::TcpListener::from_std(listener)?))
        };
        let (address, listener) = adopt().map_err(|error: std::io::Error| {
            Error::Config(format!("cannot serve the status page: {error}"))
        })?;
        let is_loopback = address.ip().to_canonical().is_loopback();
        let router = routes::router(Api::new(node, Caller::Anyone), is_loopback);
        shared.spawn(Bounded::new(listener, shared, Caller::Anyone).serve(router));
        tracing::info!(url = %format_args!("http://{address}/"), "serving the status page");
    }
    Ok(())
}
