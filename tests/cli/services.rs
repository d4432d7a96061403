//! What a service learns of its callers, and tunnels that change while the node runs.

use std::fs;
use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::Value;

use crate::presence::{call, exchange, service};
use crate::support::{Network, Running, free_ports, until};

fn connect(port: u16) -> TcpStream {
    TcpStream::connect(("127.0.0.1", port)).unwrap()
}

#[test]
fn sighup_applies_edits_to_tunnels_and_cuts_only_those_that_changed() {
    let (network, port) = (Network::sealed(2, &[], ""), free_ports(3));
    let (first, second) = (service(1), service(2));
    for (name, listen) in [("kept", port), ("changed", port + 1)] {
        network.expose(0, name, first, &format!("# {name}"));
        network.forward(1, name, listen, "");
    }
    let nodes = network.launch(2);
    let mut streams = [port, port + 1].map(connect);
    assert_eq!(streams.each_mut().map(|stream| exchange(stream).unwrap()), [1, 1]);

    network.edit("node-0.toml", |text| {
        text.replace(&format!("{first}\n# changed"), &second.to_string())
    });
    network.expose(0, "added", service(3), "");
    network.forward(1, "added", port + 2, "");
    (0..2).for_each(|node| network.reload(node, &nodes[node]));
    until("the new service is reached", || call(port + 2).ok() == Some(3));
    assert_eq!(call(port + 1).unwrap(), 2);
    until("the changed tunnel is cut", || exchange(&mut streams[1]).is_err());

    network.edit("node-1.toml", |text| text + "[[forward]]\nservice = \"half");
    nodes[1].signal(Signal::HUP);
    until("it warns", || network.metric(1, "warnings{about=\"tunnels\"}") == 1);
    assert_eq!(exchange(&mut streams[0]).unwrap(), 1);
    network.edit("node-1.toml", |text| text.replace("[[forward]]\nservice = \"half", ""));
    let report = network.report(1);
    assert!(report.contains(&format!("kept at 127.0.0.1:{port}: 1 open, 1 in all")), "{report}");
}

#[test]
fn round_robin_uses_every_replica_and_only_local_uses_the_nodes_own() {
    let (network, port) = (Network::sealed(4, &[], ""), free_ports(4));
    (0..3).for_each(|node| network.expose(node, "db", service(node as u8), ""));
    let rotating = "balance = \"round-robin\"";
    let settings = ["", rotating, "local = true", &format!("{rotating}\nlocal = true")];
    (port..).zip(settings).for_each(|(port, more)| network.forward(0, "db", port, more));
    let _nodes = network.launch(4);
    let counts = |port| {
        let mut counts = [0; 3];
        (0..12).for_each(|_| counts[usize::from(call(port).unwrap())] += 1);
        counts
    };
    // On a loaded machine a slow handshake loses its turn, so each gets several tries.
    until("it stays with one", || matches!(counts(port), [0, 12, 0] | [0, 0, 12]));
    until("it rotates", || counts(port + 1) == [0, 6, 6]);
    assert_eq!(counts(port + 2), [12, 0, 0]);
    until("it rotates through its own too", || counts(port + 3) == [4, 4, 4]);
}

#[test]
fn a_service_looks_its_caller_up_by_the_source_port() {
    let (network, port) = (Network::sealed(2, &[], ""), free_ports(1));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    network.expose(0, "db", listener.local_addr().unwrap().port(), "");
    network.forward(1, "db", port, "");
    let _nodes = network.launch(2);
    let client = connect(port);
    let (served, source) = listener.accept().unwrap();

    let route = format!("/v1/callers/db/{}", source.port());
    let caller: Value = serde_json::from_str(&network.get(0, &route).1).unwrap();
    assert_eq!((&caller["id"], &caller["rules"][0]), (&network.id(1).into(), &"app".into()));
    assert_eq!(network.get(0, &format!("/v1/callers/db/{source}")).0, 200);
    assert_eq!(network.get(0, &route.replace("db/", "db/127.0.0.2:")).0, 404);
    assert_eq!(network.get(0, &route.replace("db/", "other/")).0, 404);
    drop((client, served));
    until("the caller is forgotten", || network.get(0, &route).0 == 404);
}

#[test]
fn the_proxy_header_names_the_rules_and_the_tunnel_ends_with_one_of_them() {
    let (network, port) = (Network::sealed(2, &[], ""), free_ports(1));
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    network.expose(0, "db", listener.local_addr().unwrap().port(), "proxy_protocol = true");
    network.forward(1, "db", port, "");
    let _nodes = network.launch(2);
    let with_admin = network.policy_text(2, &["demo", "demo"]).replacen("\"app\"", "\"admin\"", 1);
    network.sign(&with_admin, &["operator.key"]);
    assert_eq!(network.publish(0, "order.toml", &["--wait"]).status, 0);

    let mut client = connect(port);
    let (mut served, mut start) = (listener.accept().unwrap().0, [0; 16]);
    served.read_exact(&mut start).unwrap();
    let mut fields = vec![0; start[15].into()];
    served.read_exact(&mut fields).unwrap();
    let id = network.id(1);
    assert!(
        fields.ends_with(&[b"\xe0\0\x40", id.as_bytes(), b"\xe1\0\x05admin\xe1\0\x03app"].concat())
    );

    network.order(0, 3, &["demo"], &[]);
    assert_eq!(exchange(&mut client).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);
    assert!(network.trusts(0, &id));
}

#[test]
#[ignore = "needs Debian's haproxy"]
fn haproxy_reads_the_callers_id_from_the_proxy_header() {
    let (network, port) = (Network::sealed(2, &[], ""), free_ports(2));
    let settings = format!(
        "defaults\n  mode http\n  timeout client 1m\n\
         frontend app\n  bind 127.0.0.1:{port} accept-proxy\n  \
         http-request return status 200 content-type text/plain lf-string \"%[src] %[fc_pp_unique_id]\"\n"
    );
    fs::write(network.path("haproxy.cfg"), settings).unwrap();
    let mut haproxy = Command::new("/usr/sbin/haproxy");
    haproxy.args(["-db", "-f"]).arg(network.path("haproxy.cfg")).stdout(Stdio::null());
    let _haproxy = Running(haproxy.spawn().unwrap());
    until("HAProxy listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    network.expose(0, "web", port, "proxy_protocol = true");
    network.forward(1, "web", port + 1, "");
    let _nodes = network.launch(2);

    let (mut stream, mut answer) = (connect(port + 1), String::new());
    std::io::Write::write_all(&mut stream, b"GET / HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.ends_with(&format!("\r\n\r\n127.0.0.1 {}:1", network.id(1))), "{answer}");
}
