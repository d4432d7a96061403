//! `consortium init`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use careful_whisper_core::{Address, text};
use careful_whisper_node::membership::{Consortium, Terms};
use serde_json::json;

use crate::helpers::output::Output;

/// With only `--epoch` given, as many epochs are prefetched as by default.
const DEFAULT_EPOCHS_AHEAD: u32 = 24;

/// `--epoch` and `--prefetch`.
#[derive(clap::Args)]
pub struct Epochs {
    /// Hardened mode: how long one signing key lasts [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    epoch: Option<Duration>,
    /// Hardened mode: how far ahead nodes fetch keys [default: 24 epochs]
    #[arg(long, value_name = "DURATION", value_parser = text::parse_duration)]
    prefetch: Option<Duration>,
}

impl Epochs {
    pub fn are_given(&self) -> bool {
        self.epoch.or(self.prefetch).is_some()
    }

    pub fn terms(&self, network: &str) -> Result<Terms> {
        let mut terms = Terms::new(network);
        terms.epoch = self.epoch.unwrap_or(terms.epoch);
        terms.prefetch = self.prefetch.unwrap_or(terms.epoch.saturating_mul(DEFAULT_EPOCHS_AHEAD));
        terms.check()?;
        Ok(terms)
    }
}

#[derive(clap::Args)]
pub struct Args {
    /// The folder to write to
    dir: PathBuf,
    /// The network's name, as in the nodes' policy
    #[arg(long, value_name = "NAME")]
    network: String,
    /// Where the key generator listens. Leave it out for permissioned mode, which has none
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<Address>,
    #[command(flatten)]
    epochs: Epochs,
}

pub fn run(args: Args, output: Output) -> Result<()> {
    let terms = args.epochs.terms(args.network.trim())?;
    let config = Consortium::create(&args.dir, &terms, args.listen.as_ref())?;
    let consortium = Consortium::open(&config)?;
    let summary = json!({
        "config": config,
        "authorities": consortium.authorities(),
        "master_key": consortium.master_key(),
        "generator_key": consortium.generator_key(),
    });
    output.print(&summary, || {
        let config = config.display();
        let serve =
            args.listen.map(|_| format!("  careful-whisper consortium serve --config {config}"));
        format!(
            "Wrote {config}. Next:\n  careful-whisper consortium enrol NAME --config {config}\n{}",
            serve.unwrap_or_default()
        )
    })
}
