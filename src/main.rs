//! The `careful-whisper` command.

mod evidence_files;
mod output;
mod policy_new;
mod verify;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use output::{Answer, Output};

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    /// Print one JSON value on standard output, and nothing else
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Check attestation evidence offline
    Verify(verify::Args),
    /// Write and check policies
    #[command(subcommand)]
    Policy(PolicyCommand),
}

#[derive(Subcommand)]
enum PolicyCommand {
    /// Print a commented policy that admits a piece of evidence
    New(policy_new::Args),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let output = Output { json: cli.json };
    let answer = match cli.command {
        Command::Verify(args) => verify::run(args, output),
        Command::Policy(PolicyCommand::New(args)) => policy_new::run(args, output),
    };
    match answer {
        Ok(Answer::Yes) => ExitCode::SUCCESS,
        Ok(Answer::No) => ExitCode::from(1),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}
