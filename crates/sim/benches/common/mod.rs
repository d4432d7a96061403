//! What the benchmarks share: targets that decide the exit status, and timing a whole process.

// Each benchmark uses a part of this.
#![allow(dead_code)]

use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

#[derive(Default)]
pub struct Targets {
    missed: bool,
}

impl Targets {
    pub fn check(&mut self, is_met: bool, figure: String) {
        println!("{} {figure}", if is_met { "ok    " } else { "MISSED" });
        self.missed |= !is_met;
    }
}

/// `cargo test --all-targets` runs benchmarks too, unoptimised and without `--bench`.
pub fn main(measure: fn(&mut Targets)) -> ExitCode {
    let mut targets = Targets::default();
    if std::env::args().any(|argument| argument == "--bench") {
        measure(&mut targets);
    }
    ExitCode::from(u8::from(targets.missed))
}

/// A size from Linux's `/proc/PROCESS/status`, in bytes.
pub fn memory(process: &str, field: &str) -> Option<u64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field))?;
    Some(line.split_whitespace().nth(1)?.parse::<u64>().ok()? * 1024)
}

/// The user and system time of the children that have been waited for.
fn children_cpu() -> Duration {
    let stat = std::fs::read_to_string("/proc/self/stat").expect("needs Linux");
    let ticks = stat.rsplit_once(')').unwrap().1.split_whitespace().skip(13).take(2);
    Duration::from_millis(10 * ticks.map(|field| field.parse::<u64>().unwrap()).sum::<u64>())
}

/// Builds the command, and returns its path.
pub fn careful_whisper() -> PathBuf {
    let build = Command::new(env!("CARGO"))
        .args(["build", "--release", "--package=careful-whisper", "--message-format=json"])
        .stderr(Stdio::inherit())
        .output()
        .unwrap();
    assert!(build.status.success());
    let messages = serde_json::Deserializer::from_slice(&build.stdout).into_iter::<Value>();
    let mut built = messages.filter_map(|it| it.unwrap()["executable"].as_str().map(PathBuf::from));
    built.find(|path| path.ends_with("careful-whisper")).unwrap()
}

pub struct Run {
    pub json: Value,
    pub wall: f64,
    pub cpu: f64,
    pub peak_bytes: u64,
}

/// Runs a command that prints a little JSON.
pub fn run(command: &mut Command) -> Run {
    let (started, cpu) = (Instant::now(), children_cpu());
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut peak_bytes = 0;
    while child.try_wait().unwrap().is_none() {
        peak_bytes = peak_bytes.max(memory(&child.id().to_string(), "VmHWM").unwrap_or(0));
        std::thread::sleep(Duration::from_millis(5));
    }
    let (wall, output) = (started.elapsed().as_secs_f64(), child.wait_with_output().unwrap());
    assert!(output.status.success(), "{command:?} failed");
    let json = serde_json::from_slice(&output.stdout).unwrap();
    Run { json, wall, cpu: (children_cpu() - cpu).as_secs_f64(), peak_bytes }
}
