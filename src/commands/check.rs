//! `check`: whether the running node trusts a node, and why or why not.

use anyhow::{Result, bail, ensure};
use careful_whisper_core::text::printable;
use serde_json::Value;

use crate::helpers::contact::{Contact, Source};
use crate::helpers::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The node's ID; a unique prefix will do
    id: String,
    /// Attest the node now, whatever gossip says of it
    #[arg(long)]
    reattest: bool,
    #[command(flatten)]
    target: Source,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    ensure!(!args.id.trim().is_empty(), "the node's ID is empty");
    let answer: Value = match (args.target.contact()?, args.reattest) {
        (node, false) => node.get(&["v1", "peers", &args.id])?,
        (Contact::Local(client), true) => client.post(&["v1", "peers", &args.id, "attest"], "")?,
        (_, true) => {
            bail!("--reattest works only on the node's own machine; `inspect` attests from outside")
        }
    };
    let trusted = answer["trusted"] == true;
    output.print(&answer, || {
        let id = printable(answer["id"].as_str().unwrap_or(args.id.trim()));
        let reasons = answer["reasons"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let reasons: String = reasons.map(|reason| format!("  {}\n", printable(reason))).collect();
        format!("{id} is {}\n{reasons}", if trusted { "trusted" } else { "not trusted" })
    })?;
    Ok(trusted.into())
}
