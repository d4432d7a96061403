//! `policy check`: validates a policy, and points out what may not be meant.

use std::path::PathBuf;

use anyhow::Result;
use careful_whisper_core::PublicKey;
use careful_whisper_core::text::{format_duration, printable};
use careful_whisper_evidence::Registry;
use careful_whisper_node::{Error, PolicyFile};
use serde_json::json;

use crate::helpers::output::{Answer, Output, list};

#[derive(clap::Args)]
pub struct Args {
    /// The policy file
    file: PathBuf,
    /// Also require a signature by this public key
    #[arg(long, value_name = "HEX")]
    signed_by: Vec<PublicKey>,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    let policy = match PolicyFile::new(&args.file)
        .signed_by(args.signed_by, 0)
        .load(&Registry::built_in())
    {
        Ok(policy) => policy,
        Err(error @ Error::File { .. }) => {
            output.print(&json!({ "valid": false, "reasons": [error.to_string()] }), || {
                format!("invalid: {error}")
            })?;
            return Ok(Answer::No);
        }
        Err(error) => return Err(error.into()),
    };
    let rules = policy.rules();
    let lifetime = format_duration(policy.lifetime());
    let warnings = policy.warnings();
    let summary = json!({
        "valid": true, "reasons": [], "network": policy.network(), "version": policy.version(), "lifetime": lifetime,
        "rules": rules, "warnings": warnings,
    });
    output.print(&summary, || {
        let mut text =
            format!("valid: network \"{}\", lifetime {lifetime}\n", printable(policy.network()));
        for rule in &rules {
            text += &format!(
                "  allows \"{}\" on {}{}\n",
                printable(&rule.name),
                list(&rule.platform),
                if rule.vouch { ", which may vouch" } else { "" }
            );
        }
        warnings.iter().fold(text, |text, warning| text + &format!("warning: {warning}\n"))
    })?;
    Ok(Answer::Yes)
}
