//! The `careful-whisper` command: argument parsing and printing, one file a subcommand.

mod attest;
mod check;
mod completions;
mod consortium;
mod daemon;
mod demo;
mod emulation;
mod evidence_files;
mod init;
mod inspect;
mod keygen;
mod man;
mod output;
mod peers;
mod policy_check;
mod policy_new;
mod policy_sign;
mod revoke;
mod run;
mod sim;
mod status;
mod verify;

use std::process::ExitCode;

use careful_whisper_core::text::printable;
use clap::{Parser, Subcommand};

use output::{Answer, Output};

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

#[derive(Subcommand)]
enum Command {
    /// Run a network of emulated nodes on loopback until all trust each other
    Demo(demo::Args),
    /// Write the files of an emulated network
    Init(init::Args),
    /// Run a node until SIGTERM or SIGINT; SIGHUP reloads the policy
    Run(run::Args),
    /// Report on the running node
    Status(daemon::Target),
    /// List the other nodes that the running node trusts
    Peers(daemon::Target),
    /// Say whether the running node trusts a node, and why or why not
    Check(check::Args),
    /// Sign a revocation and hand it to the running node
    Revoke(revoke::Args),
    /// From outside any TEE: attest one node and list the whole network
    Inspect(inspect::Args),
    /// Issue member certificates, and run the key generator
    Consortium(consortium::Args),
    /// Check attestation evidence offline
    Verify(verify::Args),
    /// Save this node's evidence and endorsements
    Attest(attest::Args),
    /// Write, check and sign policies
    #[command(subcommand)]
    Policy(PolicyCommand),
    /// Simulate a network, on the real protocol code
    Sim(sim::Args),
    /// Make an operator key, and print its public half
    Keygen(keygen::Args),
    /// Print a completion script for a shell
    Completions(completions::Args),
    /// Write the manual pages
    Man(man::Args),
}

#[derive(Subcommand)]
enum PolicyCommand {
    /// Print a commented policy that admits a piece of evidence
    New(policy_new::Args),
    /// Validate a policy
    Check(policy_check::Args),
    /// Sign a policy, for nodes whose configuration names the key
    Sign(policy_sign::Args),
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    let output = Output { json: cli.json };
    let answer = match cli.command {
        Command::Demo(args) => demo::run(args, output),
        Command::Init(args) => init::run(args, output),
        Command::Run(args) => run::run(args, output),
        Command::Status(target) => status::run(target, output),
        Command::Peers(target) => peers::run(target, output),
        Command::Check(args) => check::run(args, output),
        Command::Revoke(args) => revoke::run(args, output),
        Command::Inspect(args) => inspect::run(args, output),
        Command::Consortium(args) => consortium::run(args, output),
        Command::Verify(args) => verify::run(args, output),
        Command::Attest(args) => attest::run(args, output),
        Command::Policy(PolicyCommand::New(args)) => policy_new::run(args, output),
        Command::Policy(PolicyCommand::Check(args)) => policy_check::run(args, output),
        Command::Policy(PolicyCommand::Sign(args)) => policy_sign::run(args, output),
        Command::Sim(args) => sim::run(args, output),
        Command::Keygen(args) => keygen::run(args, output),
        Command::Completions(args) => completions::run(args, output),
        Command::Man(args) => man::run(args, output),
    };
    match answer {
        Ok(Answer::Yes) => ExitCode::SUCCESS,
        Ok(Answer::No) => ExitCode::from(1),
        Err(error) => {
            let lines: Vec<String> = format!("{error:#}").lines().map(printable).collect();
            eprintln!("error: {}", lines.join("\n"));
            ExitCode::from(2)
        }
    }
}
