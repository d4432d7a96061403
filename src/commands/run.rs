//! `run`: the daemon.

use std::path::Path;

use anyhow::Result;
use careful_whisper_node::{Builder, Node};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::helpers::daemon::{self, Logging, Stop, Target};
use crate::helpers::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    logging: Logging,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    args.logging.start();
    daemon::raise_open_files();
    // The node's key is in memory, and a core dump would put it on the host's disk.
    rustix::process::setrlimit(
        rustix::process::Resource::Core,
        rustix::process::Rlimit { current: Some(0), maximum: Some(0) },
    )?;
    let runtime = tokio::runtime::Runtime::new()?;
    // First, as the builder may wait for collateral, and a reload must not kill the node meanwhile.
    let hangup = runtime.block_on(async { signal(SignalKind::hangup()) })?;
    let builder = Builder::from_file(&args.target.config)?;
    let result = runtime.block_on(serve(builder, &args.target.config, hangup, output));
    // A device or a name server that hangs must not keep the process alive.
    runtime.shutdown_background();
    result
}

async fn serve(
    builder: Builder,
    config: &Path,
    mut hangup: Signal,
    output: Output,
) -> Result<Answer> {
    let mut stop = Stop::listen()?;
    let node = builder.start().await?;
    loop {
        tokio::select! {
            () = stop.requested() => break,
            _ = hangup.recv() => reload(&node, config).await,
        }
    }
    let status = node.status();
    node.shutdown().await?;
    tracing::info!("node stopped");
    if output.json {
        output.print(&status, String::new)?;
    }
    Ok(Answer::Yes)
}

async fn reload(node: &Node, config: &Path) {
    // The node itself reports a failure, in the log and in its status.
    let reloaded = node.reload_policy().await;
    if node.reload_tunnels(config).is_ok() {
        tracing::info!("tunnels reloaded");
    }
    if reloaded.is_ok() {
        let version = node.policy().version();
        tracing::info!(version, trusted = node.trusted_count(), "policy reloaded");
    }
}
