//! `consortium deny`, and `consortium id`, which names a member the same way.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use careful_whisper_core::NodeId;
use careful_whisper_core::text::format_duration;
use careful_whisper_node::membership::{Consortium, MemberId};
use serde_json::json;

use super::Target;
use crate::helpers::output::Output;

#[derive(clap::Args)]
pub struct IdArgs {
    /// The certificate file of a member or an intermediate CA, or its ID
    member: PathBuf,
    #[command(flatten)]
    target: Target,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("whom").required(true))]
pub struct Args {
    /// The certificate file of a member or an intermediate CA, or its ID
    #[arg(group = "whom")]
    member: Option<PathBuf>,
    /// Deny one node, by its whole ID, in place of a member
    #[arg(long, value_name = "ID", group = "whom")]
    node: Option<NodeId>,
    #[command(flatten)]
    target: Target,
}

fn member_id(member: &Path, consortium: &Consortium) -> Result<MemberId> {
    if let Some(id) = member.to_str().and_then(|text| text.parse().ok()) {
        return Ok(id);
    }
    ensure!(
        member.exists(),
        "{} is neither a certificate file nor a member's ID, which has 32 hex digits",
        member.display()
    );
    Ok(consortium.identify(member)?)
}

pub fn identify(args: IdArgs, output: Output) -> Result<()> {
    let member = member_id(&args.member, &args.target.open()?)?;
    output.print(&json!({ "member": member }), || member.to_string())
}

pub fn run(args: Args, output: Output) -> Result<()> {
    let consortium = args.target.open()?;
    match (args.member, args.node) {
        (Some(member), _) => deny_member(member_id(&member, &consortium)?, &consortium, output),
        (None, Some(node)) => deny_node(node, &consortium, output),
        (None, None) => bail!("name a member, or a node with --node"),
    }
}

fn deny_node(node: NodeId, consortium: &Consortium, output: Output) -> Result<()> {
    ensure!(
        consortium.listen().is_some(),
        "this consortium has no key generator to refuse the node; use `careful-whisper revoke --node`"
    );
    let is_new = consortium.deny_node(node)?;
    output.print(&json!({ "node": node, "new": is_new }), || {
        format!(
            "Node {node} {} denied, and gets no more epoch keys. Its member can still start another.\n\
             To have nodes drop it now:\n  \
             careful-whisper revoke --node {node} --key OPERATOR_KEY --config NODE_CONFIG",
            if is_new { "is" } else { "was already" }
        )
    })
}

fn deny_member(member: MemberId, consortium: &Consortium, output: Output) -> Result<()> {
    let is_new = consortium.deny(member)?;
    output.print(&json!({ "member": member, "new": is_new }), || {
        let effect = match (consortium.listen(), consortium.terms()) {
            (Some(_), terms) => format!(
                "It gets no more epoch keys. Those that it holds last up to {}, and its records one lifetime more.",
                format_duration(terms.prefetch + terms.epoch)
            ),
            (None, _) => "With no key generator, that only stops it from enrolling again.".into(),
        };
        format!(
            "Member {member} {} denied.\n{effect}\nTo have nodes drop it now:\n  \
             careful-whisper revoke --member {member} --key OPERATOR_KEY --config NODE_CONFIG",
            if is_new { "is" } else { "was already" }
        )
    })
}
