//! The `careful-whisper` command: argument parsing and printing.

mod commands;
mod helpers;

use std::process::ExitCode;

use careful_whisper_core::text::printable;
use clap::{CommandFactory, Parser};

use commands::Command;
use helpers::output::{Answer, Output};

/// Peer-to-peer attestation: nodes attest once, and the result spreads by gossip.
///
/// Exit status: 0 yes, 1 a clear no, 2 could not do it.
#[derive(Parser)]
#[command(version)]
struct Cli {
    /// Print one JSON value on standard output, and nothing else
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let output = Output { json: cli.json };
    match commands::run(cli.command, Cli::command, output) {
        Ok(Answer::Yes) => ExitCode::SUCCESS,
        Ok(Answer::No) => ExitCode::from(1),
        Err(error) => {
            let lines: Vec<String> = format!("{error:#}").lines().map(printable).collect();
            eprintln!("error: {}", lines.join("\n"));
            ExitCode::from(2)
        }
    }
}
