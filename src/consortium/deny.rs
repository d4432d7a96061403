//! `consortium deny`, and `consortium id`, which names a member the same way.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use careful_whisper_core::text::format_duration;
use careful_whisper_node::membership::{Consortium, MemberId};
use serde_json::json;

use super::Target;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Member {
    /// The member's certificate file, or its ID
    member: PathBuf,
    #[command(flatten)]
    target: Target,
}

impl Member {
    fn id(&self, consortium: &Consortium) -> Result<MemberId> {
        if let Some(id) = self.member.to_str().and_then(|text| text.parse().ok()) {
            return Ok(id);
        }
        ensure!(
            self.member.exists(),
            "{} is neither a certificate file nor a member's ID, which has 32 hex digits",
            self.member.display()
        );
        Ok(consortium.identify(&self.member)?)
    }
}

pub fn identify(args: Member, output: Output) -> Result<()> {
    let member = args.id(&args.target.open()?)?;
    output.print(&json!({ "member": member }), || member.to_string())
}

pub fn run(args: Member, output: Output) -> Result<()> {
    let consortium = args.target.open()?;
    let member = args.id(&consortium)?;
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
