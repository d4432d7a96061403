//! `event-log`: shows a log, and what it replays to.

use std::path::PathBuf;

use anyhow::{Context, Result};
use careful_whisper_core::text::printable;
use careful_whisper_evidence::search::Search;
use careful_whisper_evidence::{Anchors, Evidence, Replay};
use serde_json::Value;

use crate::helpers::evidence_files::{read, read_event_log, shown};
use crate::helpers::output::{Answer, Output};

#[derive(clap::Args)]
pub struct Args {
    /// A TCG log, a CCEL, dstack's JSON or the attestation agent's log, or a file with one inside
    file: PathBuf,
    /// Evidence whose registers to compare with. Its signature is not checked
    #[arg(long, value_name = "FILE")]
    evidence: Option<PathBuf>,
    /// A file with the values of a TPM quote's PCRs, if the evidence lacks them
    #[arg(long, value_name = "FILE", requires = "evidence")]
    endorsements: Vec<PathBuf>,
}

pub fn run(args: Args, output: Output) -> Result<Answer> {
    let log = read_event_log(&args.file)?;
    let evidence = args.evidence()?;
    let replay = Replay::of(&log, evidence.as_ref());
    let replay = replay.with_context(|| format!("cannot replay {}", shown(&args.file)))?;
    output.print(&replay, || to_text(&replay))?;
    Ok(replay.reasons.is_empty().into())
}

impl Args {
    fn evidence(&self) -> Result<Option<Evidence>> {
        let Some(path) = &self.evidence else { return Ok(None) };
        let endorsements: Vec<_> =
            self.endorsements.iter().map(|it| read(it)).collect::<Result<_>>()?;
        let search = Search::new(&read(path)?, &endorsements, &Anchors::new());
        let piece = search.and_then(|search| search.piece(0, &[]));
        Ok(Some(piece.with_context(|| format!("cannot read {}", shown(path)))?.evidence))
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => printable(text),
        Value::Null => "-".into(),
        other => other.to_string(),
    }
}

fn to_text(replay: &Replay) -> String {
    let mut text = String::from(
        "   #  register  type        digest    data (= where it is what was hashed)\n",
    );
    for (number, event) in replay.events.iter().enumerate() {
        let digest = event["digests"].as_object().and_then(|all| all.values().next_back());
        let digest = digest.map(plain).unwrap_or_default();
        let mark = if event["data_is_measured"] == true { '=' } else { ' ' };
        let kind = event["type"].as_u64().unwrap_or_default();
        let register = plain(&event["register"]);
        let line = format!(
            "{number:4}  {register:8}  {kind:#010x}  {digest:8.8}  {mark} {}",
            plain(&event["text"])
        );
        text.extend([line.trim_end(), "\n"]);
    }
    for (bank, registers) in &replay.registers {
        text += &format!("\nIt replays to, in {bank}:\n");
        for (name, value) in registers.as_object().into_iter().flatten() {
            text += &format!("  {name:>5}  {}\n", plain(value));
        }
    }
    text += "\n";
    text.extend(replay.claims.iter().map(|(name, value)| format!("{name:14}  {}\n", plain(value))));
    text.extend(replay.warnings.iter().map(|warning| format!("warning: {warning}\n")));
    text.extend(replay.reasons.iter().map(|reason| format!("mismatch: {reason}\n")));
    text + match replay.matches {
        Some(true) => {
            "It matches the evidence's registers. `verify --event-log` checks the signature too.\n"
        }
        Some(false) => "It does not match the evidence.\n",
        None => "Nothing signs a log: `verify --event-log` proves it against evidence.\n",
    }
}
