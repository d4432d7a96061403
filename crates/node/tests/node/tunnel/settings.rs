//! `[[expose]]` and `[[forward]]` in `node.toml`.

use careful_whisper_node::{Error, Platform};

use super::*;
use crate::support::{policy_text, vendor};

async fn start_with(tables: &str) -> Result<Node, Error> {
    let folder = tempfile::tempdir().unwrap();
    let write =
        |name: &str, content: &[u8]| std::fs::write(folder.path().join(name), content).unwrap();
    write("policy.toml", policy_text("", &["app"]).as_bytes());
    write("vendor.key", &vendor(&Platform::TDX).to_bytes());
    let config = format!(
        "listen = \"127.0.0.1:0\"\npolicy = \"policy.toml\"\n\
         [emulated]\nvendor = \"vendor.key\"\ncode = \"app\"\nmachine = \"one\"\n{tables}"
    );
    write("node.toml", config.replace('\n', "\r\n").as_bytes());
    Builder::from_file(folder.path().join("node.toml"))?.start().await
}

#[tokio::test]
async fn a_port_alone_is_on_loopback_and_stray_spaces_do_no_harm() {
    let echo = Echo::start(5).await;
    let expose = format!(
        "[[expose]]\nservice = \" echo\"\nto = {}\nrules = [\"app \"]",
        echo.address.port()
    );
    let server = start_with(&expose).await.unwrap();
    let (id, address) = (server.id().to_string().to_uppercase(), &server.addresses()[0]);
    let forward = format!(
        "[[forward]]\nservice = \"echo \"\nlisten = 0\nnode = \" 0x{id}\"\naddress = \"{address}\""
    );
    let client = start_with(&forward).await.unwrap();
    assert!(client.forwards()[0].ip().is_loopback());
    assert_eq!(open(&client).await.unwrap().1, 5);
}

#[tokio::test]
async fn a_mistake_stops_the_start_and_is_named() {
    let taken = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let taken = format!("listen = {}\nrules = \"app\"", taken.local_addr().unwrap().port());
    for (table, keys, message) in [
        ("expose", "to = 1\nrules = \"apps\"", "no allow rule \"apps\"; the nearest is \"app\""),
        ("expose", "to = 1\nrules = []", "admits nobody"),
        ("expose", "to = 1\nrule = \"app\"", "the nearest known is `rules`"),
        ("expose", "to = 70000", "up to 65535"),
        ("expose", "to = 0", "must be a TCP port"),
        ("expose", "to = 1\nconnections = 0", "from 1 to"),
        ("expose", "to = 1\n[[expose]]\nservice = \"db\"\nto = 2", "two services"),
        (
            "expose",
            "to = 1\n[[expose]]\nservice = \"a\\nb\"\nto = 2",
            "\"a\\nb\": a service's name",
        ),
        ("forward", "listen = 0", "`node` or `rules`"),
        ("forward", "listen = 0\nrules = [\"app\", \"db\"]", "no allow rule \"db\""),
        ("forward", "listen = \"db.example:1\"\nrules = \"app\"", "an IP address"),
        ("forward", &taken, "cannot listen on 127.0.0.1"),
    ] {
        let error =
            start_with(&format!("[[{table}]]\nservice = \"db\"\n{keys}")).await.unwrap_err();
        assert!(error.to_string().contains(message), "{keys}: {error}");
    }
}
