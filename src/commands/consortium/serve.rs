//! `consortium serve`: the key generator.

use anyhow::{Context, Result};
use careful_whisper_core::text::format_duration;
use rustix::process::{Resource, Rlimit, setrlimit};
use serde_json::json;

use super::Target;
use crate::helpers::daemon::{self, Logging, Stop};
use crate::helpers::output::Output;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    logging: Logging,
}

pub fn run(args: Args, output: Output) -> Result<()> {
    args.logging.start();
    daemon::raise_open_files();
    // A core dump would hold the master secret.
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })?;
    let consortium = args.target.open()?;
    let listen = consortium.listen().with_context(|| {
        format!("{}: set `listen` to the key generator's address", args.target.config.display())
    })?;
    tokio::runtime::Runtime::new()?.block_on(async {
        let mut stop = Stop::listen()?;
        let generator = consortium.serve(listen).await?;
        let terms = consortium.terms();
        tracing::info!(
            listen = %generator.address(),
            network = terms.network,
            epoch = %format_duration(terms.epoch),
            prefetch = %format_duration(terms.prefetch),
            master_key = %consortium.master_key(),
            generator_key = %consortium.generator_key(),
            "key generator started"
        );
        stop.requested().await;
        let summary = json!({ "listen": generator.address() });
        generator.shutdown().await;
        tracing::info!("key generator stopped");
        if output.json { output.print(&summary, String::new) } else { Ok(()) }
    })
}
