//! The command, and networks of `run` processes from `init`.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

pub use crate::verify::Ran;

pub const BINARY: &str = env!("CARGO_BIN_EXE_careful-whisper");

pub fn finish(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran {
        status: output.status.code().unwrap_or(-1),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

pub fn until(what: &str, mut condition: impl FnMut() -> bool) {
    let began = Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "timed out waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

/// The first of `count` free ports in a row, below the range that the kernel hands out.
pub fn free_ports(count: u16) -> u16 {
    static USED: AtomicU16 = AtomicU16::new(0);
    let base = 10_000 + (std::process::id() % 20) as u16 * 1000;
    let mut candidates = (0..100).map(|_| base + USED.fetch_add(count, Ordering::Relaxed));
    candidates
        .find(|&first| {
            (first..first + count).all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
        })
        .unwrap()
}

/// A process that is killed when dropped.
pub struct Running(pub Child);

impl Running {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// A folder written by `init`. Commands run inside it.
pub struct Network {
    pub folder: TempDir,
    pub port: u16,
}

impl Network {
    pub fn init(nodes: u16, options: &[&str]) -> Self {
        let network = Self { folder: TempDir::new().unwrap(), port: free_ports(nodes + 1) };
        let (nodes, port) = (nodes.to_string(), network.port.to_string());
        let ran = network
            .command(&[&["init", ".", "--nodes", &nodes, "--port", &port], options].concat());
        assert_eq!(ran.status, 0, "{}", ran.stderr);
        network
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn edit(&self, name: &str, change: impl FnOnce(String) -> String) {
        fs::write(self.path(name), change(fs::read_to_string(self.path(name)).unwrap())).unwrap();
    }

    pub fn command(&self, args: &[&str]) -> Ran {
        finish(Command::new(BINARY).current_dir(&self.folder).args(args))
    }

    /// Runs a command about one node, with `--json`.
    pub fn ask(&self, node: usize, args: &[&str]) -> Ran {
        self.command(&[args, &["--config", &format!("node-{node}.toml"), "--json"]].concat())
    }

    /// Starts a command in the background, adding its standard error to the file `log`.
    pub fn spawn(&self, args: &[&str], log: &str) -> Running {
        let log = File::options().create(true).append(true).open(self.path(log)).unwrap();
        Running(
            Command::new(BINARY)
                .current_dir(&self.folder)
                .args(args)
                .stdout(Stdio::null())
                .stderr(log)
                .spawn()
                .unwrap(),
        )
    }

    /// Starts a node, and waits until it answers.
    pub fn start(&self, node: usize) -> Running {
        let mut running = self
            .spawn(&["run", "--config", &format!("node-{node}.toml")], &format!("node-{node}.log"));
        until("the node answers", || {
            assert!(running.0.try_wait().unwrap().is_none(), "{}", self.log(node));
            self.ask(node, &["status"]).status == 0
        });
        running
    }

    /// Starts the first `count` nodes, and waits until they trust each other.
    pub fn start_trusting(&self, count: usize) -> Vec<Running> {
        let running = (0..count).map(|node| self.start(node)).collect();
        until("all trust each other", || {
            (0..count).all(|node| self.status(node)["trusted"] == count - 1)
        });
        running
    }

    pub fn log(&self, node: usize) -> String {
        fs::read_to_string(self.path(&format!("node-{node}.log"))).unwrap()
    }

    pub fn status(&self, node: usize) -> Value {
        self.ask(node, &["status"]).json()
    }

    pub fn id(&self, node: usize) -> String {
        self.status(node)["id"].as_str().unwrap().into()
    }

    pub fn trusts(&self, node: usize, id: &str) -> bool {
        let ran = self.ask(node, &["check", id]);
        assert_eq!(ran.json()["trusted"], ran.status == 0);
        ran.status == 0
    }

    /// Gets a route from the node's socket. Returns the status and the body.
    pub fn get(&self, node: usize, route: &str) -> (u16, String) {
        let mut stream = UnixStream::connect(self.path(&format!("node-{node}.sock"))).unwrap();
        write!(stream, "GET {route} HTTP/1.0\r\n\r\n").unwrap();
        let answer = std::io::read_to_string(stream).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.into())
    }

    /// The value of a metric that has no labels.
    pub fn metric(&self, node: usize, name: &str) -> u64 {
        let metrics = self.get(node, "/metrics").1;
        let prefix = format!("careful_whisper_{name} ");
        metrics.lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
    }

    /// What `status` prints for people.
    pub fn report(&self, node: usize) -> String {
        self.command(&["status", "--config", &format!("node-{node}.toml")]).stdout
    }

    /// Sends SIGHUP, and waits until the node has logged the result.
    pub fn reload(&self, node: usize, running: &Running) {
        let results = || {
            let log = self.log(node);
            log.matches("policy reloaded").count() + log.matches("old policy stays").count()
        };
        let before = results();
        running.signal(Signal::HUP);
        until("the node reloads", || results() > before);
    }

    pub fn revoke(&self, node: usize, what: &[&str]) -> Ran {
        self.ask(node, &[&["revoke", "--key", "operator.key"], what].concat())
    }
}
