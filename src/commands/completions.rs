//! `completions`: a completion script for a shell.

use anyhow::Result;

use crate::helpers::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The shell
    shell: clap_complete::Shell,
}

pub fn run(args: Args, mut definition: clap::Command, output: Output) -> Result<Answer> {
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut definition, "careful-whisper", &mut script);
    let script = String::from_utf8(script)?;
    output.print(&script, || script.clone())?;
    Ok(Answer::Yes)
}
