//! Tunnels in the modes that ask for member certificates.

use std::time::Duration;

use careful_whisper_node::Platform;
use careful_whisper_node::membership::{Consortium, Credentials, Terms};

use super::*;
use crate::support::{attester, bare};

fn consortium() -> Consortium {
    Consortium::in_memory(Terms::new("test")).unwrap()
}

#[tokio::test]
async fn members_have_tunnels_until_one_is_revoked() {
    for is_hardened in [false, true] {
        let (echo, policy, consortium) = (Echo::start(0).await, policy("", &["app"]), consortium());
        let generator = consortium.serve(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
        let [ours, theirs] = ["ours", "theirs"].map(|name| consortium.credentials(name).unwrap());
        let member = Target::Member(theirs.member());
        let node = |credentials| match is_hardened {
            false => builder("app", &policy, &[]).permissioned(credentials),
            true => builder("app", &policy, &[])
                .hardened(credentials, consortium.master_key())
                .key_generator([generator.address().clone()], consortium.generator_key()),
        };
        let server = start(node(ours).expose(echo.exposed(Admit::trusted()))).await;
        let client = start(node(theirs).forward(forward_to(&server))).await;
        let (mut stream, _) = open(&client).await.unwrap();
        assert_echoes(&mut stream).await;

        let revocation =
            Revocation::sign(&operator(), "test", [member], false, SystemTime::now().into());
        server.revoke(revocation.unwrap()).await.unwrap();
        assert_cut(stream).await;
        assert_refused(&client).await;
        assert_eq!(echo.accepted.load(SeqCst), 1);
    }
}

#[tokio::test]
async fn a_node_that_the_table_trusts_gets_no_tunnel_without_a_members_certificate() {
    let (echo, policy, ours) = (Echo::start(0).await, policy("", &["app"]), consortium());
    let server = builder("app", &policy, &[]).permissioned(ours.credentials("a").unwrap());
    let server = start(server.expose(echo.exposed(Admit::trusted()))).await;
    let (folder, attester) = (tempfile::tempdir().unwrap(), attester(&Platform::TDX, "app"));
    let client = |consortium: &Consortium| {
        let node = bare(&policy, &[]).attester(attester.clone()).state(folder.path());
        start(node.permissioned(consortium.credentials("b").unwrap()).forward(forward_to(&server)))
    };
    let member = client(&ours).await;
    open(&member).await.unwrap();
    member.shutdown().await.unwrap();

    // The same key and table, with a certificate from elsewhere.
    let outsider = client(&consortium()).await;
    assert!(server.is_trusted(outsider.id()) && outsider.is_trusted(server.id()));
    assert_refused(&outsider).await;
    assert_eq!(echo.accepted.load(SeqCst), 1);
}

#[tokio::test]
async fn a_tunnel_ends_with_the_peers_certificate() {
    let (echo, policy) = (Echo::start(0).await, policy("", &["app"]));
    let folder = tempfile::tempdir().unwrap();
    let config = Consortium::create(folder.path(), &Terms::new("test"), None).unwrap();
    let consortium = Consortium::open(config).unwrap();
    let server = builder("app", &policy, &[]).permissioned(consortium.credentials("a").unwrap());
    let server = start(server.expose(echo.exposed(Admit::trusted()))).await;

    let [certificate, key] = ["b.pem", "b.key"].map(|name| folder.path().join(name));
    consortium.enrol("b", Duration::from_secs(6), &certificate, &key).unwrap();
    let brief = Credentials::load(certificate, key, consortium.authorities()).unwrap();
    let client = builder("app", &policy, &[]).permissioned(brief).forward(forward_to(&server));
    let client = start(client).await;
    let (mut stream, _) = open(&client).await.unwrap();
    assert_echoes(&mut stream).await;
    assert_cut(stream).await;
    assert!(server.is_trusted(client.id()));
}
