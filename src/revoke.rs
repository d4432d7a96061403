//! `revoke`: signs a revocation and hands it to the running node.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};
use careful_whisper_core::{MemberId, NodeId, Revocation, Target, text};
use careful_whisper_node::api::Client;
use careful_whisper_node::{Status, files};
use serde_json::Value;

use crate::daemon;
use crate::output::{Answer, Output};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true))]
pub struct Args {
    /// Revoke the node with this ID; a unique prefix of a known one will do
    #[arg(long, value_name = "ID", group = "what")]
    node: Vec<String>,
    /// Revoke every node on the machine with this hardware ID, or this digest of one
    #[arg(long, value_name = "HEX", group = "what")]
    hardware: Vec<String>,
    /// Revoke every node with this measurement, and every record that rests on one's word
    #[arg(long, value_name = "HEX", group = "what")]
    measurement: Vec<String>,
    /// Revoke every node of this member, and every record that they issued
    #[arg(long, value_name = "ID", group = "what")]
    member: Vec<MemberId>,
    /// Sign a dated list of all that this key has revoked, as `revocation_list_max_age` needs
    #[arg(long, group = "what")]
    list: bool,
    /// The operator's key file
    #[arg(long, short, value_name = "FILE")]
    key: PathBuf,
    #[command(flatten)]
    target: daemon::Target,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    let (operator, client) = (files::read_key(&args.key)?, args.target.client()?);
    let Status { network, .. } = client.get(&["v1", "status"])?;
    let mut targets: Vec<Target> = args.member.iter().copied().map(Target::Member).collect();
    for node in &args.node {
        targets.push(Target::Node(resolve(&client, node)?));
    }
    for hardware in &args.hardware {
        targets.push(Target::Hardware(value("--hardware", hardware, &[8, 16, 32, 64])?));
    }
    for measurement in &args.measurement {
        targets.push(Target::Measurement(value("--measurement", measurement, &[20, 32, 48, 64])?));
    }
    // The node's host may be withholding revocations, so a list also draws on our own journal.
    let journal = args.key.with_added_extension("revoked");
    if args.list {
        let held: Vec<Value> = client.get(&["v1", "revocations"])?;
        let journal = if journal.exists() { files::read_text(&journal)? } else { String::new() };
        let signed = held
            .iter()
            .filter_map(|held| held["signed"].as_str())
            .chain(journal.lines().filter(|line| !line.trim().is_empty()));
        for signed in signed {
            let earlier = Revocation::from_bytes(&text::parse_hex(signed)?)
                .context("an earlier revocation is damaged")?;
            // The node's host may have written this answer, so we repeat only our own word.
            if earlier.signer() == operator.public_key() && earlier.is_signed_for(&network) {
                targets.extend(earlier.targets().cloned());
            }
        }
    }
    let revocation =
        Revocation::sign(&operator, &network, targets, args.list, SystemTime::now().into())?;
    let signed = hex::encode(revocation.as_bytes());
    let answer: Value = client.post(&["v1", "revocations"], &signed)?;
    let adds_target =
        [&args.node, &args.hardware, &args.measurement].iter().any(|values| !values.is_empty())
            || !args.member.is_empty();
    if let Some(Err(error)) = adds_target.then(|| append(&journal, &signed)) {
        eprintln!("warning: revoked, but not noted in {}: {error}", journal.display());
    }
    output.print(&answer, || {
        let mut text: String =
            revocation.targets().map(|target| format!("Revoked {target}\n")).collect();
        if args.list {
            text += &format!(
                "Signed the list of all {} revoked, dated {}\n",
                revocation.targets().count(),
                revocation.issued_at()
            );
        }
        text + if answer["stored"] == true {
            "The node has stored it and is spreading it."
        } else {
            "The node is spreading it, but has no store to keep it in."
        }
    })?;
    Ok(Answer::Yes)
}

fn resolve(client: &Client, node: &str) -> Result<NodeId> {
    ensure!(!node.trim().is_empty(), "--node is empty");
    if let Ok(whole) = node.parse() {
        return Ok(whole);
    }
    let answer: Value = client.get(&["v1", "peers", node])?;
    Ok(answer["id"]
        .as_str()
        .ok_or_else(|| {
            anyhow!("no known node has an ID that begins with {node}; give the whole ID")
        })?
        .parse()?)
}

/// A revocation is for ever, and one that matches nothing is a false comfort, so slips are refused.
fn value(flag: &str, hex: &str, lengths: &[usize]) -> Result<Vec<u8>> {
    let bytes = text::parse_hex(hex).context(flag.to_owned())?;
    if !lengths.contains(&bytes.len()) {
        let digits: Vec<usize> = lengths.iter().map(|length| length * 2).collect();
        bail!(
            "{flag} takes a whole value, of {digits:?} hex digits, and this has {}",
            bytes.len() * 2
        );
    }
    ensure!(
        bytes.iter().any(|&byte| byte != 0),
        "{flag} is all zero, as every unused register and masked ID is"
    );
    Ok(bytes)
}

fn append(journal: &Path, line: &str) -> std::io::Result<()> {
    let mut file = OpenOptions::new().create(true).append(true).open(journal)?;
    file.write_all(format!("{line}\n").as_bytes())?;
    file.sync_all()
}
