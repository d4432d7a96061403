//! `sim paper`: the paper's whole evaluation.

use std::path::PathBuf;

use anyhow::Context;
use careful_whisper_core::text::printable;
use careful_whisper_sim::paper::Plan;

use super::{Runs, progress_bar, write};
use crate::helpers::output::{Answer, Output};

/// Run the paper's whole evaluation, and write SVG plots and one self-contained HTML page
#[derive(clap::Args)]
pub struct Args {
    /// The folder to write to
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    runs: Runs,
}

pub fn run(Args { out, runs }: Args, output: Output) -> anyhow::Result<Answer> {
    std::fs::create_dir_all(&out).with_context(|| format!("cannot make {}", out.display()))?;
    let mut plan = Plan::default();
    (plan.rounds, plan.trials, plan.seed) = (runs.rounds, runs.trials, runs.seed);
    let bar = progress_bar(plan.steps())?;
    let evaluation = plan.run(runs.resources(), &|| bar.inc(1))?;
    drop(bar);
    let mut files = Vec::new();
    for (name, text) in evaluation.files() {
        let path = out.join(name);
        write(&path, &text)?;
        files.push(path.display().to_string());
    }
    let value = serde_json::json!({ "files": files, "experiments": evaluation.reports() });
    output.print(&value, || {
        files.iter().map(|file| format!("wrote {}\n", printable(file))).collect()
    })?;
    Ok(Answer::Yes)
}
