//! `keygen`: an operator key, for signing revocations and policies.

use std::path::PathBuf;

use anyhow::Result;
use careful_whisper_node::files;
use serde_json::json;

use crate::helpers::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The key file to create. If it exists it is left alone, and its public half is printed
    file: PathBuf,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    let created = !args.file.exists();
    let key = if created { files::create_key(&args.file)? } else { files::read_key(&args.file)? }
        .public_key();
    if !created {
        eprintln!("{} exists, and is left as it is", args.file.display());
    }
    output.print(&json!({ "public_key": key, "created": created }), || key.to_string())?;
    Ok(Answer::Yes)
}
