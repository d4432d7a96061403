//! Which node a forward goes to, and what each side has to know of the other first.

use careful_whisper_node::evidence::Registry;
use careful_whisper_node::{Limits, Policy};

use super::*;
use crate::support::{all_trust, policy_text};

/// Such a node dials nobody by itself, so a test decides who has met whom.
fn quiet(code: &str, policy: &Policy) -> Builder {
    let mut limits = Limits::default();
    (limits.links, limits.repair_interval) = (0, std::time::Duration::from_secs(3600));
    builder(code, policy, &[]).limits(limits)
}

/// Both come to know of each other by gossip alone.
async fn introduce(policy: &Policy, server: &Node, client: &Node) {
    let hub = start(quiet("hub", policy)).await;
    for node in [server, client, server] {
        node.meet(&hub.addresses()[0]).await.unwrap();
    }
    hub.shutdown().await.unwrap();
    assert_eq!(attestations([server, client]), [1, 1]);
}

fn with_direct_rule(codes: &[&str]) -> Policy {
    let direct =
        policy_text("", &["app"]).replace("name = \"app\"", "name = \"seen\"\ndirect = true");
    let text = policy_text("", codes) + &direct[direct.find("[[allow]]").unwrap()..];
    Policy::parse(&text, &Registry::built_in().schemas()).unwrap()
}

/// The attestations that the first tunnel costs the server and the client. The second costs none.
async fn cost(policies: [&Policy; 2], admits: [Admit; 2]) -> [u64; 2] {
    let (echo, [exposed, forwarded]) = (Echo::start(0).await, admits);
    let server = start(quiet("app", policies[0]).expose(echo.exposed(exposed))).await;
    let client = start(quiet("app", policies[1]).forward(forward(forwarded))).await;
    introduce(&policy("", &["hub", "app"]), &server, &client).await;
    open(&client).await.unwrap();
    let first = attestations([&server, &client]);
    open(&client).await.unwrap();
    assert_eq!(attestations([&server, &client]), first);
    first.map(|count| count - 1)
}

#[tokio::test]
async fn a_peer_known_by_gossip_costs_no_attestation() {
    let policy = policy("", &["hub", "app"]);
    assert_eq!(cost([&policy; 2], [Admit::trusted(), Admit::rules(["app"])]).await, [0, 0]);
}

#[tokio::test]
async fn a_spot_check_comes_before_the_first_tunnel() {
    let [lax, strict] = ["", "reattest_share = 1.0"].map(|top| policy(top, &["hub", "app"]));
    let admits = || [Admit::trusted(), Admit::rules(["app"])];
    assert_eq!(cost([&strict, &lax], admits()).await, [1, 0]);
    assert_eq!(cost([&lax, &strict], admits()).await, [0, 1]);
}

#[tokio::test]
async fn a_direct_rule_has_the_peer_attested_whether_or_not_hearsay_trusts_it() {
    let lax = policy("", &["hub", "app"]);
    let (app, seen) = (|| Admit::rules(["app"]), || Admit::rules(["seen"]));
    for strict in [with_direct_rule(&["hub", "app"]), with_direct_rule(&["hub"])] {
        assert_eq!(cost([&strict, &lax], [seen(), app()]).await, [1, 0]);
        assert_eq!(cost([&lax, &strict], [app(), seen()]).await, [0, 1]);
    }
}

#[tokio::test]
async fn a_server_that_has_not_heard_of_the_client_attests_it() {
    let (echo, policy) = (Echo::start(0).await, policy("", &["hub", "app"]));
    let hub = start(quiet("hub", &policy)).await;
    let server = start(quiet("app", &policy).expose(echo.exposed(Admit::trusted()))).await;
    let client = start(quiet("app", &policy).forward(forward(Admit::node(server.id())))).await;
    assert_refused(&client).await;
    for node in [&server, &client] {
        node.meet(&hub.addresses()[0]).await.unwrap();
    }
    assert!(client.is_trusted(server.id()) && !server.is_trusted(client.id()));
    open(&client).await.unwrap();
    assert_eq!(attestations([&server, &client]), [2, 1]);
}

#[tokio::test]
async fn another_trusted_node_at_the_address_is_not_the_one_asked_for() {
    let (echo, server, other) = pair("").await;
    let wrong = forward(Admit::node(other.id())).address(server.addresses()[0].clone());
    let client = start(builder("app", &policy("", &["app"]), &[&server]).forward(wrong)).await;
    client.meet(&server.addresses()[0]).await.unwrap();
    assert_refused(&client).await;
    assert_eq!(echo.accepted.load(SeqCst), 0);
}

#[tokio::test]
async fn a_service_is_only_for_its_rules_and_a_reload_that_ends_the_match_cuts_it() {
    let (echo, policy) = (Echo::start(0).await, policy("", &["db", "api", "web"]));
    let server =
        start(builder("db", &policy, &[]).expose(echo.exposed(Admit::rules(["api"])))).await;
    let api = start(builder("api", &policy, &[]).forward(forward_to(&server))).await;
    let web = start(builder("web", &policy, &[]).forward(forward_to(&server))).await;
    assert_refused(&web).await;
    assert!(server.is_trusted(web.id()));
    assert_eq!(echo.accepted.load(SeqCst), 0);

    let (mut stream, _) = open(&api).await.unwrap();
    server.set_policy(crate::support::policy("", &["db", "api"])).unwrap();
    assert_echoes(&mut stream).await;
    let renamed = policy_text("", &["db", "api"]).replace("name = \"api\"", "name = \"old\"");
    server.set_policy(Policy::parse(&renamed, &Registry::built_in().schemas()).unwrap()).unwrap();
    assert_cut(stream).await;
    assert!(server.is_trusted(api.id()));
}

#[tokio::test]
async fn a_forward_by_rule_stays_with_one_node_and_fails_over_to_those_that_serve() {
    let policy = policy("", &["db", "api"]);
    let client = start(builder("api", &policy, &[]).forward(forward(Admit::rules(["db"])))).await;
    let mut nodes = Vec::new();
    for (mark, code) in [(0, "db"), (1, "db"), (2, "api")] {
        let expose = Echo::start(mark).await.exposed(Admit::trusted());
        nodes.push(start(builder(code, &policy, &[&client]).expose(expose)).await);
    }
    // Bound and not listening, so the port stays ours and refuses.
    let dead = tokio::net::TcpSocket::new_v4().unwrap();
    dead.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let down = Expose::new("echo", dead.local_addr().unwrap().into(), Admit::trusted());
    nodes.push(start(builder("db", &policy, &[&client]).expose(down)).await);
    nodes.push(start(builder("db", &policy, &[&client])).await);
    nodes.push(client.clone());
    until("all trust each other", || all_trust(&nodes)).await;

    let first = open(&client).await.unwrap().1;
    assert!(first < 2);
    for _ in 0..5 {
        assert_eq!(open(&client).await.unwrap().1, first);
    }
    nodes[usize::from(first)].shutdown().await.unwrap();
    assert_eq!(open(&client).await.unwrap().1, 1 - first);
    nodes[usize::from(1 - first)].shutdown().await.unwrap();
    assert_refused(&client).await;
}

#[tokio::test]
async fn a_silent_address_is_given_up_for_a_node_that_answers() {
    let (echo, policy, mut limits) =
        (Echo::start(3).await, policy("", &["app"]), Limits::default());
    limits.timeout = std::time::Duration::from_secs(4);
    let silent = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let forward = forward(Admit::rules(["app"])).address(silent.local_addr().unwrap().into());
    let server = start(builder("app", &policy, &[]).expose(echo.exposed(Admit::trusted()))).await;
    let client = start(builder("app", &policy, &[&server]).limits(limits).forward(forward)).await;
    until("the client knows the server", || client.is_trusted(server.id())).await;
    assert_eq!(open(&client).await.unwrap().1, 3);
    timeout(PATIENCE, silent.accept()).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_forward_that_is_looped_back_does_not_take_its_own_node_for_a_server() {
    let (echo, policy) = (Echo::start(0).await, policy("", &["app"]));
    let mirror = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let looped = forward(Admit::rules(["app"])).address(mirror.local_addr().unwrap().into());
    let node = quiet("app", &policy).expose(echo.exposed(Admit::trusted())).forward(looped);
    let (node, other) = (start(node).await, start(quiet("app", &policy)).await);
    other.meet(&node.addresses()[0]).await.unwrap();
    other.meet(&node.addresses()[0]).await.unwrap();
    assert!(node.is_trusted(node.id()));
    let mut back = TcpStream::connect(node.addresses()[0].to_string()).await.unwrap();
    tokio::spawn(async move {
        tokio::io::copy_bidirectional(&mut mirror.accept().await?.0, &mut back).await
    });
    assert_refused(&node).await;
    assert_eq!(echo.accepted.load(SeqCst), 0);
}
