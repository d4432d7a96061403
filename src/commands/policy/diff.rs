//! `policy diff`: what changes between two policies, and for which live nodes.

use std::path::PathBuf;

use anyhow::{Result, bail};
use careful_whisper_core::text::printable;
use careful_whisper_evidence::Registry;
use careful_whisper_node::orders::{Delivery, Impact, Order};
use careful_whisper_node::{PolicyFile, Status};
use serde_json::json;

use crate::helpers::contact::Source;
use crate::helpers::impact;
use crate::helpers::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    /// The policy in force
    old: PathBuf,
    /// The one to follow it, which need not be signed yet
    new: PathBuf,
    #[command(flatten)]
    node: Source,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    let registry = Registry::built_in();
    let old = PolicyFile::new(&args.old).load(&registry)?;
    let new = PolicyFile::new(&args.new).load(&registry)?;
    let changes = old.changes_to(&new);
    let mut warnings = new.warnings();
    warnings.retain(|warning| !old.warnings().contains(warning));
    if old.version() > 0
        && new.version() <= old.version()
        && new.content_digest() != old.content_digest()
    {
        warnings.push(format!("`version` has to rise above {}, or nodes refuse it", old.version()));
    }
    let impact = if args.node.place.is_given() {
        Some(ask(&args, &registry, old.version(), &mut warnings)?)
    } else {
        None
    };

    output.print(&json!({ "changes": changes, "warnings": warnings, "impact": impact }), || {
        let mut text: String = changes.iter().map(|change| format!("{change}\n")).collect();
        if changes.is_empty() {
            text += "The two mean the same.\n";
        }
        text.extend(warnings.iter().map(|warning| format!("warning: {warning}\n")));
        let hint =
            "To see which live nodes it bears on, add --to ADDR --key FILE, or --config FILE.";
        text + &impact.as_ref().map_or(hint.into(), impact::describe)
    })?;
    Ok(Answer::Yes)
}

fn ask(
    args: &Args,
    registry: &Registry,
    old_version: u64,
    warnings: &mut Vec<String>,
) -> Result<Impact> {
    let node = args.node.contact()?;
    let Status { policy_version, network, .. } = node.get(&["v1", "status"])?;
    if policy_version != old_version {
        warnings.push(format!(
            "the node has version {policy_version}, and the nodes below are compared with that"
        ));
    }
    let (_, order) = PolicyFile::new(&args.new).for_network(network).load_order(registry)?;
    let receipt = node.publish(&Order::Policy(order), Delivery::Draft)?;
    let Some(impact) = receipt.impact else {
        bail!("{}", printable(&receipt.reason.unwrap_or_default()))
    };
    Ok(impact)
}
