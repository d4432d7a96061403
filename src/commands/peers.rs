//! `peers`: the other nodes that the running node trusts.

use anyhow::Result;
use careful_whisper_core::text::printable;
use serde_json::Value;

use crate::helpers::daemon::Target;
use crate::helpers::output::{Answer, Output, list, table};

pub fn run(target: Target, output: Output) -> Result<Answer> {
    print(&target.client()?.get::<Vec<Value>>(&["v1", "peers"])?, output)
}

/// Prints peers as the API gives them.
pub fn print(peers: &[Value], output: Output) -> Result<Answer> {
    let text = |value: &Value| printable(value.as_str().unwrap_or("-"));
    let row = |peer: &Value| {
        [
            text(&peer["id"]).chars().take(16).collect(),
            text(&peer["platform"]) + if peer["emulated"] == true { " (emulated)" } else { "" },
            if peer["direct"] == true { "direct" } else { "gossip" }.into(),
            text(&peer["expires_at"]),
            text(&peer["address"]),
            list(peer["rules"].as_array().into_iter().flatten().map(text)),
        ]
    };
    output.print(&peers, || match peers {
        [] => "No other node is trusted.".into(),
        _ => table(
            [["ID", "PLATFORM", "TRUSTED BY", "EXPIRES", "ADDRESS", "RULES"].map(String::from)]
                .into_iter()
                .chain(peers.iter().map(row)),
        ),
    })?;
    Ok(Answer::Yes)
}
