//! A tunnel between two node processes, against two stunnel processes with mutual TLS.
//!
//! Needs Linux and Debian's `stunnel4` and `openssl`. Fails if the tunnel's median rate is below
//! that of stunnel's best configuration on any load.

#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, ExitCode, Stdio};
use std::thread;
use std::time::{Duration, Instant};

const BINARY: &str = env!("CARGO_BIN_EXE_careful-whisper");
const REPEATS: usize = 7;
const BLOCK: usize = 256 << 10;
const MAX_CLIENTS: u64 = 8;

/// Each client makes `connections` in turn, and on each asks for `bytes` and reads to the end.
struct Load {
    name: &'static str,
    clients: u64,
    connections: u64,
    bytes: u64,
}

const LOADS: [Load; 4] = [
    Load { name: "throughput, 1 stream", clients: 1, connections: 1, bytes: 256 << 20 },
    Load { name: "throughput, 8 streams", clients: MAX_CLIENTS, connections: 1, bytes: 32 << 20 },
    Load { name: "new connections, 1 client", clients: 1, connections: 200, bytes: 1 },
    Load { name: "new connections, 8 clients", clients: MAX_CLIENTS, connections: 40, bytes: 1 },
];

impl Load {
    /// How much work one repeat is, and in what.
    fn work(&self) -> (f64, &'static str) {
        match self.connections {
            1 => ((self.clients * self.bytes) as f64 / f64::from(1 << 20), "MiB"),
            _ => ((self.clients * self.connections) as f64, "connection"),
        }
    }

    fn run(&self, port: u16) -> Duration {
        let began = Instant::now();
        thread::scope(|scope| {
            for _ in 0..self.clients {
                scope.spawn(|| {
                    let mut buffer = vec![0; BLOCK];
                    (0..self.connections)
                        .for_each(|_| fetch(port, self.bytes, &mut buffer).unwrap());
                });
            }
        });
        began.elapsed()
    }
}

fn fetch(port: u16, bytes: u64, buffer: &mut [u8]) -> io::Result<()> {
    let (mut stream, mut received) = (TcpStream::connect(("127.0.0.1", port))?, 0);
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    stream.write_all(&bytes.to_be_bytes())?;
    loop {
        match stream.read(buffer)? {
            0 if received == bytes => return Ok(()),
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => received += count as u64,
        }
    }
}

/// Starts the service behind every tunnel, and returns its port.
fn service() -> u16 {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    for _ in 0..MAX_CLIENTS {
        let (listener, block) = (listener.try_clone().unwrap(), vec![0x5a; BLOCK]);
        let serve = move |mut stream: TcpStream| {
            let mut asked = [0; 8];
            stream.read_exact(&mut asked)?;
            let bytes = u64::from_be_bytes(asked) as usize;
            (0..bytes)
                .step_by(BLOCK)
                .try_for_each(|at| stream.write_all(&block[..BLOCK.min(bytes - at)]))
        };
        thread::spawn(move || listener.incoming().for_each(|stream| drop(stream.and_then(&serve))));
    }
    listener.local_addr().unwrap().port()
}

/// Ports below the range that the kernel gives to outgoing connections.
struct Ports(std::ops::Range<u16>);

impl Ports {
    /// The first of two free ones in a row.
    fn two(&mut self) -> u16 {
        let is_free = |port| TcpListener::bind(("127.0.0.1", port)).is_ok();
        let first = self.0.find(|&port| is_free(port) && is_free(port + 1)).unwrap();
        self.0.next();
        first
    }
}

/// Both ends of a tunnel, which are killed when it is dropped.
struct Tunnel {
    name: String,
    port: u16,
    ends: [Child; 2],
}

impl Tunnel {
    fn start(name: String, port: u16, folder: &Path, ends: [Vec<&str>; 2]) -> Self {
        let path = folder.join(format!("{port}.log"));
        let log = File::create(&path).unwrap();
        let ends = ends.map(|words| {
            let spawned = command(folder, &words).stderr(log.try_clone().unwrap()).spawn();
            spawned.unwrap_or_else(|error| panic!("cannot run {}: {error}", words[0]))
        });
        let (tunnel, began) = (Self { name, port, ends }, Instant::now());
        while fetch(port, 1, &mut [0; 2]).is_err() {
            assert!(began.elapsed().as_secs() < 30, "{}", fs::read_to_string(&path).unwrap());
            thread::sleep(Duration::from_millis(50));
        }
        tunnel
    }

    /// The user and system time of both ends so far, which Linux counts in hundredths of a second.
    fn cpu_seconds(&self) -> f64 {
        let ticks = self.ends.iter().map(|end| {
            let stat = fs::read_to_string(format!("/proc/{}/stat", end.id())).unwrap();
            let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
            fields.skip(11).take(2).map(|field| field.parse::<f64>().unwrap()).sum::<f64>()
        });
        ticks.sum::<f64>() / 100.0
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        for end in &mut self.ends {
            let _ = end.kill().and_then(|()| end.wait());
        }
    }
}

fn command(folder: &Path, words: &[&str]) -> Command {
    let mut command = Command::new(words[0]);
    command.args(&words[1..]).current_dir(folder).stdout(Stdio::null());
    command
}

fn prepare(folder: &Path, program: &str, arguments: &str) {
    let words: Vec<&str> = [program].into_iter().chain(arguments.split(' ')).collect();
    let output = command(folder, &words).output().expect(program);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn ours(folder: &Path, ports: &mut Ports, service: u16) -> Tunnel {
    let (nodes, port) = (ports.two(), ports.two());
    prepare(folder, BINARY, &format!("init . --nodes 2 --port {nodes} --platforms tdx"));
    for (config, table) in [
        ("node-0.toml", format!("[[expose]]\nto = {service}")),
        ("node-1.toml", format!("[[forward]]\nlisten = {port}")),
    ] {
        let mut file = File::options().append(true).open(folder.join(config)).unwrap();
        writeln!(file, "{table}\nservice = \"load\"\nrules = \"tdx nodes\"").unwrap();
    }
    let ends = ["node-0.toml", "node-1.toml"].map(|config| vec![BINARY, "run", "--config", config]);
    Tunnel::start("careful-whisper".into(), port, folder, ends)
}

/// Each end pins the other's self-signed certificate, which is stunnel's cheapest mutual check, and
/// logs nothing for a good connection. The rest is Debian's default.
fn stunnel(folder: &Path, ports: &mut Ports, service: u16, key: &str, resumes: bool) -> Tunnel {
    let (port, resume) = (ports.two(), if resumes { "yes" } else { "no" });
    let algorithm = if key == "P-256" { "ec -pkeyopt ec_paramgen_curve:P-256" } else { key };
    let sides = [("server", "client", port + 1, service), ("client", "server", port, port + 1)];
    let configs = sides.map(|(own, other, accept, connect)| {
        let name = format!("{port}-{own}");
        let files = format!("-keyout {name}.key -out {name}.pem");
        prepare(
            folder,
            "openssl",
            &format!("req -x509 -newkey {algorithm} -nodes -subj /CN={own} {files}"),
        );
        let is_client = if own == "client" { "yes" } else { "no" };
        let config = format!(
            "foreground = yes\nsyslog = no\ndebug = err\n[load]\nclient = {is_client}\n\
             accept = 127.0.0.1:{accept}\nconnect = 127.0.0.1:{connect}\n\
             cert = {name}.pem\nkey = {name}.key\nverifyPeer = yes\nCAfile = {port}-{other}.pem\n\
             sslVersionMin = TLSv1.3\nsessionResume = {resume}\n\
             socket = l:TCP_NODELAY=1\nsocket = r:TCP_NODELAY=1\n"
        );
        fs::write(folder.join(&name), config).unwrap();
        name
    });
    let name = format!("stunnel, {key}, {}", if resumes { "resuming" } else { "full handshakes" });
    Tunnel::start(name, port, folder, configs.each_ref().map(|config| vec!["stunnel4", config]))
}

/// Prints one load's figures, and returns whether the first tunnel was at least the best other.
fn compare(load: &Load, tunnels: &[Tunnel]) -> bool {
    let (work, unit) = load.work();
    let before: Vec<f64> = tunnels.iter().map(Tunnel::cpu_seconds).collect();
    let mut rates = vec![Vec::new(); tunnels.len()];
    // Taking turns, and starting with another each time, shares the machine's moods out evenly.
    for repeat in 0..REPEATS {
        for index in (0..tunnels.len()).map(|turn| (turn + repeat) % tunnels.len()) {
            rates[index].push(work / load.run(tunnels[index].port).as_secs_f64());
        }
    }
    println!("\n{}: {unit}/s as median (least to most), and CPU time of both ends", load.name);
    let mut figures = Vec::new();
    for ((tunnel, rates), before) in tunnels.iter().zip(&mut rates).zip(before) {
        rates.sort_by(f64::total_cmp);
        let cpu = (tunnel.cpu_seconds() - before) * 1e3 / (work * REPEATS as f64);
        let (median, least, most) = (rates[REPEATS / 2], rates[0], rates[REPEATS - 1]);
        println!("  {:36} {median:6.0} ({least:.0} to {most:.0})  {cpu:.2} ms/{unit}", tunnel.name);
        figures.push((median, cpu));
    }
    let rate = figures[0].0 / figures[1..].iter().map(|other| other.0).fold(0.0, f64::max);
    let cpu = figures[0].1 / figures[1..].iter().map(|other| other.1).fold(f64::MAX, f64::min);
    let verdict = if rate >= 1.0 { "ok" } else { "MISSED" };
    println!(
        "  {verdict}: {rate:.2} times stunnel's best rate, for {cpu:.2} times its least CPU time"
    );
    rate >= 1.0
}

fn main() -> ExitCode {
    // `cargo test --all-targets` runs benchmarks too, unoptimised and without this flag.
    if std::env::args().all(|argument| argument != "--bench") {
        return ExitCode::SUCCESS;
    }
    let (folder, mut ports, service) =
        (tempfile::tempdir().unwrap(), Ports(31_000..32_000), service());
    let mut tunnels = vec![ours(folder.path(), &mut ports, service)];
    for (key, resumes) in [("P-256", true), ("P-256", false), ("ED25519", true), ("ED25519", false)]
    {
        tunnels.push(stunnel(folder.path(), &mut ports, service, key, resumes));
    }
    let missed = LOADS.iter().filter(|load| !compare(load, &tunnels)).count();
    ExitCode::from(u8::from(missed > 0))
}
