//! Tunnels whose other end goes silent without closing them.

use std::time::Duration;

use careful_whisper_node::{Address, Limits};
use tokio::sync::watch;

use super::*;

const TIMEOUT: Duration = Duration::from_secs(2);

fn impatient(builder: Builder) -> Builder {
    let mut limits = Limits::default();
    limits.timeout = TIMEOUT;
    builder.without_gossip().limits(limits)
}

/// A way to `to`. Each message on the returned channel silences the connections then open, as a
/// power cut would: nothing more passes, and nothing is closed.
async fn unreliable_way(to: &Address) -> (Address, watch::Sender<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().into();
    let (power_cut, to) = (watch::Sender::new(()), to.to_string());
    let cuts = power_cut.clone();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let mut far = TcpStream::connect(&to).await.unwrap();
            let mut cut = cuts.subscribe();
            tokio::spawn(async move {
                tokio::select! {
                    _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
                    _ = cut.changed() => std::future::pending().await,
                }
            });
        }
    });
    (address, power_cut)
}

#[tokio::test]
async fn both_ends_notice_a_dead_peer_and_the_service_gets_its_place_back() {
    let (echo, policy) = (Echo::start(0).await, policy("", &["app"]));
    let expose = echo.exposed(Admit::trusted()).connections(1);
    let server = start(impatient(builder("app", &policy, &[])).expose(expose)).await;
    let (way, power_cut) = unreliable_way(&server.addresses()[0]).await;
    let forward = forward(Admit::node(server.id())).address(way);
    let client = start(impatient(builder("app", &policy, &[])).forward(forward)).await;
    let (stream, _) = open(&client).await.unwrap();

    power_cut.send_replace(());
    assert_cut(stream).await;
    until("the service loses its client", || echo.broken.load(SeqCst) == 1).await;
    assert_echoes(&mut open(&client).await.unwrap().0).await;
}

#[tokio::test]
async fn a_live_peer_may_be_idle_slow_to_read_or_more_patient() {
    let (echo, policy) = (Echo::start(0).await, policy("", &["app"]));
    let expose = echo.exposed(Admit::trusted());
    let server = start(impatient(builder("app", &policy, &[])).expose(expose)).await;
    let client = start(builder("app", &policy, &[]).forward(forward_to(&server))).await;
    let (mut idle, _) = open(&client).await.unwrap();
    let (mut reader, mut writer) = open(&client).await.unwrap().0.into_split();
    let sent = vec![7; 40 << 20];
    let read_late = async {
        tokio::time::sleep(4 * TIMEOUT).await;
        reader.read_exact(&mut vec![0; sent.len()]).await
    };
    tokio::try_join!(writer.write_all(&sent), read_late).unwrap();
    assert_echoes(&mut idle).await;
}
