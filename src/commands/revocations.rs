//! `revocations`: the revocations that the running node holds.

use anyhow::Result;
use careful_whisper_core::text::printable;
use serde_json::Value;

use crate::helpers::contact::Source;
use crate::helpers::output::{Answer, Output, table};

pub fn run(target: Source, output: Output) -> Result<Answer> {
    let held: Vec<Value> = target.contact()?.get(&["v1", "revocations", "held"])?;
    output.print(&held, || {
        if held.is_empty() {
            return "The node holds no revocation.".into();
        }
        let heading = ["STATE", "DATED", "SIGNER", "TARGET"].map(String::from);
        table([heading].into_iter().chain(held.iter().flat_map(rows)))
    })?;
    Ok(Answer::Yes)
}

/// One row for each target. A list that revokes nothing still gets one.
fn rows(revocation: &Value) -> Vec<[String; 4]> {
    let text = |value: &Value| printable(value.as_str().unwrap_or("-"));
    let mut targets =
        Vec::from_iter(revocation["targets"].as_array().into_iter().flatten().map(text));
    if targets.is_empty() {
        targets.push("none".into());
    }
    let row = |target| {
        let state = text(&revocation["state"]).replace('_', " ");
        [state, text(&revocation["issued_at"]), text(&revocation["signer"]), target]
    };
    targets.into_iter().map(row).collect()
}
