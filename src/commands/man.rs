//! `man`: the manual pages, one for the command and one for each subcommand.

use std::path::PathBuf;

use anyhow::{Context, Result};

use crate::helpers::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The folder to write the pages to
    #[arg(long, short, value_name = "DIR")]
    out: PathBuf,
}

pub fn run(Args { out }: Args, definition: clap::Command, output: Output) -> Result<Answer> {
    let written =
        std::fs::create_dir_all(&out).and_then(|()| clap_mangen::generate_to(definition, &out));
    written.with_context(|| format!("cannot write to {}", out.display()))?;
    let page = out.join("careful-whisper.1");
    output.print(&serde_json::json!({ "page": page }), || {
        format!("Read it with: man -l {}", page.display())
    })?;
    Ok(Answer::Yes)
}
