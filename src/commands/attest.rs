//! `attest`: saves this node's evidence and endorsements, as `verify` and `policy new` read them.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use careful_whisper_core::text;
use careful_whisper_evidence::Attester;
use careful_whisper_node::Config;
use serde::Serialize;

use crate::helpers::daemon::Target;
use crate::helpers::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The folder to save in. A node's second platform, and any later, gets a folder inside it
    #[arg(long, short, value_name = "DIR")]
    out: PathBuf,
    /// Up to 64 bytes for the evidence to carry, padded with zeros
    #[arg(long, value_name = "HEX", default_value = "")]
    user_data: String,
}

#[derive(Serialize)]
struct Saved {
    platform: String,
    emulated: bool,
    evidence: PathBuf,
    endorsements: PathBuf,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    let given = text::parse_hex(&args.user_data).context("--user-data")?;
    ensure!(
        given.len() <= 64,
        "--user-data has {} bytes, and evidence carries 64 at most",
        given.len()
    );
    let mut user_data = [0; 64];
    user_data[..given.len()].copy_from_slice(&given);
    let mut saved = Vec::new();
    for attester in Config::load(&args.target.config)?.attesters()? {
        let folder = if saved.is_empty() {
            args.out.clone()
        } else {
            args.out.join(attester.platform().as_str())
        };
        saved.push(save(&*attester, &user_data, &folder)?);
    }
    output
        .print(&serde_json::json!({ "saved": saved }), || saved.iter().map(describe).collect())?;
    Ok(Answer::Yes)
}

fn save(attester: &dyn Attester, user_data: &[u8; 64], folder: &Path) -> Result<Saved> {
    let file = folder.join("evidence.bin");
    let endorsements = folder.join("endorsements");
    ensure!(
        !file.exists() && !endorsements.exists(),
        "{} holds evidence already; choose another folder",
        folder.display()
    );
    let evidence = attester.attest(user_data, &[])?;
    let write = || {
        fs::create_dir_all(&endorsements)?;
        for (index, content) in evidence.endorsements.iter().enumerate() {
            let extension = match content.as_slice() {
                [b'-', b'-', ..] => "pem",
                [b'{', ..] => "json",
                [0x30, ..] => "der",
                _ => "bin",
            };
            fs::write(endorsements.join(format!("{index}.{extension}")), content)?;
        }
        fs::write(&file, &evidence.bytes)
    };
    write().with_context(|| format!("cannot write to {}", folder.display()))?;
    Ok(Saved {
        platform: evidence.platform.to_string(),
        emulated: attester.is_emulated(),
        evidence: file,
        endorsements,
    })
}

fn describe(saved: &Saved) -> String {
    let evidence = saved.evidence.display();
    let endorsements = saved.endorsements.display();
    let (kind, policy) = if saved.emulated { ("emulated ", " --policy POLICY") } else { ("", "") };
    format!(
        "Saved {kind}{} evidence. Check it with:\n  careful-whisper verify {evidence} --endorsements {endorsements}{policy}\n",
        saved.platform
    )
}
