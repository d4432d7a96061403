//! 5,000 nodes in one process, which is 25 million records.

#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod common;

use std::process::{Command, ExitCode};

fn main() -> ExitCode {
    common::main(|targets| {
        let arguments = "sim --nodes 5000 --trials 1 --rounds 1000 --json".split(' ');
        let run = common::run(Command::new(common::careful_whisper()).args(arguments));
        let (round, gib) = (&run.json["converged_at_round"], run.peak_bytes as f64 / 2f64.powi(30));
        targets.check(
            run.json["final_trust"] == 1.0,
            format!("5,000 nodes trust each other from round {round}"),
        );
        targets.check(
            run.peak_bytes > 0 && gib <= 6.0,
            format!("{gib:.2} GiB at the peak; {:.0} s, {:.0} s of CPU", run.wall, run.cpu),
        );
    })
}
