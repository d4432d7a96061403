//! `consortium`: member certificates, the denylist and the key generator.

mod deny;
mod enrol;
mod init;
mod serve;

use std::path::PathBuf;

use anyhow::Result;
use careful_whisper_node::membership::Consortium;
pub use enrol::{VALIDITY, membership_table};
pub use init::Epochs;

use crate::helpers::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Found a consortium: a CA, the key generator's secrets and consortium.toml
    Init(init::Args),
    /// Issue a member's certificate, and print the settings of its nodes
    #[command(alias = "enroll")]
    Enrol(enrol::Args),
    /// Print the ID of the member that a certificate names
    Id(deny::IdArgs),
    /// Issue no more epoch keys to a member or a node; a running generator obeys at once
    Deny(deny::Args),
    /// Run the key generator until SIGTERM or SIGINT
    Serve(serve::Args),
}

/// The consortium that a command is about.
#[derive(clap::Args)]
struct Target {
    /// The consortium's configuration file
    #[arg(long, short, value_name = "FILE")]
    config: PathBuf,
}

impl Target {
    fn open(&self) -> Result<Consortium> {
        Ok(Consortium::open(&self.config)?)
    }
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    match args.command {
        Command::Init(args) => init::run(args, output),
        Command::Enrol(args) => enrol::run(args, output),
        Command::Id(args) => deny::identify(args, output),
        Command::Deny(args) => deny::run(args, output),
        Command::Serve(args) => serve::run(args, output),
    }
    .map(|()| Answer::Yes)
}
