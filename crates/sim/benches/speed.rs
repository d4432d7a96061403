//! `sim` against a Python model of the paper's experiment: whole processes, each with its defaults.
//!
//! `PAPER_MODEL` is the path of the model, and `PYTHON` an interpreter that has its packages.

#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod common;

use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    common::main(|targets| {
        let ours = common::run(Command::new(common::careful_whisper()).args(["sim", "--json"]));
        println!("       sim: {:.2} s, {:.2} s of CPU", ours.wall, ours.cpu);
        let Some(model) = std::env::var_os("PAPER_MODEL") else {
            return println!("       not compared: set PAPER_MODEL to the path of paper_model.py");
        };
        let python = std::env::var_os("PYTHON").unwrap_or("python3".into());
        let theirs = common::run(Command::new(python).arg(model));
        println!("       the model: {:.2} s, {:.2} s of CPU", theirs.wall, theirs.cpu);
        for setting in ["nodes", "topology", "success_rate", "rounds", "pairs", "trials"] {
            assert_eq!(ours.json[setting], theirs.json[setting], "{setting}");
        }
        let (wall, cpu) = (theirs.wall / ours.wall, theirs.cpu / ours.cpu);
        targets.check(wall >= 50.0, format!("{wall:.0} times as fast, and {cpu:.0} times by CPU"));
    })
}
