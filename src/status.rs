//! `status`: about the running node.

use anyhow::Result;
use careful_whisper_core::text::printable;
use careful_whisper_node::Status;

use crate::daemon::Target;
use crate::output::{Answer, Output, list, table};

pub fn run(target: Target, output: Output) -> Result<Answer> {
    let status: Status = target.client()?.get(&["v1", "status"])?;
    output.print(&status, || describe(&status))?;
    Ok(Answer::Yes)
}

fn describe(status: &Status) -> String {
    let emulated = if status.emulated { " (emulated)" } else { "" };
    let mut rows = vec![
        ("id", status.id.to_string()),
        ("network", format!("{} ({})", printable(&status.network), status.mode)),
        ("platform", format!("{}{emulated}", list(&status.platforms))),
        ("listening", list(&status.addresses)),
        (
            "own record",
            status
                .expires_at
                .map_or_else(|| "none that its policy accepts".into(), |at| format!("until {at}")),
        ),
        ("trusted nodes", status.trusted.to_string()),
        (
            "attestations",
            format!(
                "{} verified, {} refused",
                status.attestations_verified, status.attestations_refused
            ),
        ),
        ("links", status.links.to_string()),
        ("records", status.records.to_string()),
        ("revocations", status.revocations.to_string()),
        ("policy version", status.policy_version.to_string()),
        (
            "store",
            if status.persistent { "sealed on disk" } else { "none; trust is kept in memory" }
                .into(),
        ),
    ];
    rows.extend(
        status.revocation_list_expires_at.map(|at| ("revocation list", format!("good until {at}"))),
    );
    rows.extend(status.relies_on.iter().map(|reliance| {
        let retired = if reliance.retired { ", retired" } else { "" };
        (
            "relies on",
            format!(
                "profile {} ({}{retired}) for {} nodes",
                reliance.profile.short(),
                reliance.platform,
                reliance.nodes
            ),
        )
    }));
    let warnings = status.expiries.iter().filter_map(|expiry| expiry.warning.as_deref());
    rows.extend(warnings.map(|warning| ("warning", printable(warning))));
    table(rows.into_iter().map(|(name, value)| [name.into(), value]))
}
