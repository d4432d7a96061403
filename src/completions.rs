//! `completions`: a completion script for a shell.

use anyhow::Result;
use clap::CommandFactory;

use crate::Cli;
use crate::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The shell
    shell: clap_complete::Shell,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "careful-whisper", &mut script);
    let script = String::from_utf8(script)?;
    output.print(&script, || script.clone())?;
    Ok(Answer::Yes)
}
