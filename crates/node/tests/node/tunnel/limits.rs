//! Tunnels have limits of their own, apart from the mesh's.

use careful_whisper_node::Limits;

use super::*;

#[tokio::test]
async fn each_end_holds_its_limit_and_gives_places_back() {
    for (exposed, forwarded) in [(2, 100), (100, 2)] {
        let (echo, policy) = (Echo::start(0).await, policy("", &["app"]));
        let expose = echo.exposed(Admit::trusted()).connections(exposed);
        let server = start(builder("app", &policy, &[]).expose(expose)).await;
        let client =
            start(builder("app", &policy, &[]).forward(forward_to(&server).connections(forwarded)))
                .await;
        let (first, (mut second, _)) = (open(&client).await.unwrap(), open(&client).await.unwrap());
        assert_refused(&client).await;
        assert_echoes(&mut second).await;
        drop(first);
        timeout(PATIENCE, async { while open(&client).await.is_err() {} }).await.unwrap();
    }
}

#[tokio::test]
async fn open_tunnels_leave_the_mesh_its_places() {
    let (echo, policy, mut limits) =
        (Echo::start(0).await, policy("", &["app"]), Limits::default());
    (limits.connections, limits.handshakes) = (6, 6);
    let server =
        start(builder("app", &policy, &[]).limits(limits).expose(echo.exposed(Admit::trusted())))
            .await;
    let client =
        start(builder("app", &policy, &[]).without_gossip().forward(forward_to(&server))).await;
    let mut held = Vec::new();
    for _ in 0..20 {
        held.push(open(&client).await.unwrap());
    }
    let joiner = start(builder("app", &policy, &[]).without_gossip()).await;
    joiner.meet(&server.addresses()[0]).await.unwrap();
    assert!(server.is_trusted(joiner.id()));
}
