//! The status page, in a real browser.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use careful_whisper_node::evidence::Registry;
use careful_whisper_node::{Node, Platform, Policy, Timestamp};
use serde_json::{Value, json};

use super::browser::Browser;
use super::http::{Served, revocation_of, unlinked};
use super::operations::Ageing;
use crate::support::{attester, bare, builder, policy_text, until};

const KINDS: [(Platform, &str); 3] = [
    (Platform::TDX, "api servers"),
    (Platform::SEV_SNP, "api servers"),
    (Platform::TDX, "workers"),
];

fn policy(network: &str, codes: &[&str]) -> Policy {
    let text = policy_text("", codes).replacen("\"test\"", &json!(network).to_string(), 1);
    Policy::parse(&text, &Registry::built_in().schemas()).unwrap()
}

/// A node that meets `other` once.
async fn visit(policy: &Policy, (platform, code): &(Platform, &str), other: &Node) -> Node {
    let node = bare(policy, &[]).attester(attester(platform, code)).limits(unlinked());
    let node = node.start().await.unwrap();
    node.meet(&other.addresses()[0]).await.unwrap();
    node
}

/// A network of `count` nodes, most of which joined through two hubs, and the first one's page.
async fn fleet(count: usize) -> (Served, Browser, Vec<Node>) {
    let policy = policy("payments", &["api servers", "workers"]);
    let served = Served::start(builder("api servers", &policy, &[]).limits(unlinked())).await;
    let mut hubs = Vec::new();
    for (platform, code) in &KINDS[..2] {
        let hub = bare(&policy, &[&served.node]).attester(attester(platform, code));
        let mut limits = unlinked();
        limits.links = 1;
        hubs.push(hub.limits(limits).start().await.unwrap());
        until("the hub has joined", || served.node.trusted_count() == hubs.len()).await;
    }
    for index in 3..count {
        let door = if index % 20 == 19 { &served.node } else { &hubs[index % 2] };
        visit(&policy, &KINDS[(index + 2) % 3], door).await;
    }
    visit(&policy, &(Platform::SEV_SNP, "rogue"), &served.node).await;
    let mut browser = Browser::open(&format!("http://{}/", served.address)).await;
    browser.until(&format!("all('.node').length == {}", count - 1)).await;
    (served, browser, hubs)
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromium"]
async fn the_page_follows_five_nodes_live_and_says_when_its_node_is_gone() {
    let (served, mut browser, hubs) = fleet(5).await;
    assert_eq!(browser.eval("all('article .badge.warn').length").await, 3);
    assert_eq!(browser.eval("all('.direct .node').length").await, 2);
    assert_eq!(browser.eval("all('.gossip .node').length").await, 2);
    let relay = served.node.peer(hubs[1].id()).unwrap().profile.id().short();
    browser.until_shown(".gossip", &format!("through sev-snp {relay} · rule “workers”")).await;
    browser.until("all('.node span').every(left => /^5\\dm$/.test(left.textContent))").await;
    browser.until_shown("#refusals", "measurement").await;
    browser.until_shown("#notices", "Emulated").await;
    let background = "getComputedStyle(document.body).backgroundColor";
    browser.view("5-dark", (390, 1400), "dark").await;
    let dark = browser.eval(background).await;
    browser.view("5-light", (1100, 760), "light").await;
    assert_ne!(browser.eval(background).await, dark);

    browser.eval("all('details')[0].open = true").await;
    let joiner = visit(&served.node.policy(), &KINDS[0], &served.node).await;
    let button = format!("#node-{}", joiner.id());
    browser.until_shown(&button, &joiner.id().short()[..8]).await;
    assert_eq!(browser.eval("all('details[open]').length").await, 1);
    browser.eval(&format!("all('{button}')[0].click()")).await;
    browser.until_shown("dialog", "checked by this node").await;
    browser.view("5-dialog", (1100, 760), "light").await;
    browser.eval("all('#close')[0].click()").await;
    served.node.revoke(revocation_of(&joiner)).await.unwrap();
    browser.until(&format!("all('{button}').length == 0")).await;
    assert_eq!(browser.errors, [] as [Value; 0]);

    served.node.shutdown().await.unwrap();
    browser.until_shown("#unreachable", "may no longer hold").await;
    browser.view("5-unreachable", (1100, 760), "light").await;
    let again = builder("workers", &served.node.policy(), &[]);
    let _again = Served::start_at(again, &served.address.to_string()).await;
    browser.until_shown("#profiles", "No other node is trusted").await;
    browser.until_shown("#live", "Live").await;
    browser.close().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromium"]
async fn the_page_lists_two_hundred_nodes_and_finds_one() {
    let (_served, mut browser, hubs) = fleet(200).await;
    browser.view("200-light", (1366, 1500), "light").await;
    browser.view("200-dark", (1366, 900), "dark").await;
    let typed = hubs[0].id().short().to_uppercase();
    let find = format!("Object.assign(all('#find')[0], {{ value: '{typed}' }})");
    browser.eval(&format!("{find}.dispatchEvent(new Event('input'))")).await;
    browser
        .until(&format!("all('.node').map(node => node.id).join() == 'node-{}'", hubs[0].id()))
        .await;
    assert_eq!(browser.errors, [] as [Value; 0]);
    browser.close().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromium"]
async fn markup_in_a_rule_a_network_and_a_refusal_stays_text() {
    let (rule, network) = ("<img src=x onerror=alert(1)>", "</title><marquee>a&amp;b</marquee>");
    let policy = policy(network, &[rule]);
    let soon = Timestamp::from(SystemTime::now()) + Duration::from_secs(2 * 86_400 + 1800);
    let ageing = Arc::new(Ageing(attester(&Platform::TDX, rule), Mutex::new(soon)));
    let served = Served::start(bare(&policy, &[]).attester(ageing)).await;
    let _peer = visit(&policy, &(Platform::TDX, rule), &served.node).await;
    visit(&policy, &(Platform::TDX, "rogue"), &served.node).await;

    let mut browser = Browser::open(&format!("http://{}/", served.address)).await;
    browser.until_shown("h1", network).await;
    browser.until_shown("#profiles", rule).await;
    browser.until_shown("#refusals", rule).await;
    browser.until_shown("#notices", "expires in 2d").await;
    browser.view("markup", (1100, 760), "dark").await;
    browser.eval("all('.node')[0].click()").await;
    browser.until_shown("dialog", rule).await;
    assert_eq!(browser.eval("all('marquee, img[onerror]').length").await, 0);
    assert_eq!(browser.errors, [] as [Value; 0]);

    // Even a mistake in the script could not turn text into markup.
    let attempt = "{ try { document.body.innerHTML = '<b>' } catch (error) { return error.name } }";
    assert_eq!(browser.eval(attempt).await, "TypeError");
    browser.close().await;
}
