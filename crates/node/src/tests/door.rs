//! Strangers at the door for orders.

use std::time::{Duration, SystemTime};

use careful_whisper_core::policy::signed;
use careful_whisper_core::{Identity, Role};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use super::support::*;
use super::{Outsider, SYSTEM};
use crate::net::Network;
use crate::orders::{Delivery, Order, Outcome, PolicyOrder, Remote};
use crate::tls::{Tls, TlsStream};
use crate::{Address, Revocation, Target};

async fn knock(address: &Address) -> std::io::Result<TlsStream> {
    let tls = Tls::new(&Outsider::new().0, &[b"careful-whisper-orders/1"]).unwrap();
    tls.handshake(SYSTEM.connect(address).await?, Role::Dialler).await
}

/// One of the things that a stranger can do, by number.
async fn pester(address: &Address, way: usize) {
    let stranger = Identity::from_seed(&[way as u8 | 0x80; 32]);
    let forged = signed::sign(&policy_text("version = 99", &["evil"]), &stranger);
    let targets = [Target::Node(Outsider::new().id())];
    let revocation = Revocation::sign(&stranger, "test", targets, false, SystemTime::now().into());
    let order = match way % 5 {
        0 => Order::Policy(PolicyOrder::new(forged, Vec::new()).unwrap()),
        1 => Order::Revocation(revocation.unwrap()),
        2 => order(1, "", &["app"]),
        junk => {
            let Ok(mut stream) = knock(address).await else { return };
            let _ = stream.write_all([&b"\xff\xff\xff\xff"[..], b"\0\0\x01\0{"][junk - 3]).await;
            let _ = stream.flush().await;
            let rest = async { stream.read_to_end(&mut Vec::new()).await };
            return drop(tokio::time::timeout(Duration::from_millis(200), rest).await);
        }
    };
    let remote = Remote::new(address.clone(), None).unwrap();
    if let Ok(receipt) = remote.publish(&order, Delivery::Forced).await {
        assert_ne!(receipt.outcome, Outcome::Taken);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_orders_from_strangers_disturbs_neither_links_nor_the_operator() {
    let nodes = fleet(2).await;
    until("they are linked", || nodes[0].status().links > 0).await;
    let address = nodes[0].addresses()[0].clone();
    let mut absences = nodes[1].subscribe_presence();
    let mut flood = JoinSet::new();
    for first in 0..30 {
        let address = address.clone();
        flood.spawn(async move {
            for way in first..first + 10 {
                pester(&address, way).await;
            }
        });
    }

    let remote = Remote::new(address, Some(&operator())).unwrap();
    let receipt = remote.publish(&order(2, "", &["app"]), Delivery::Guarded).await.unwrap();
    assert_eq!(receipt.outcome, Outcome::Taken);
    until("it spreads", || nodes[1].policy().version() == 2).await;
    while let Some(ended) = flood.join_next().await {
        ended.unwrap();
        assert!(nodes.iter().all(|node| node.status().links > 0));
    }
    assert!(all_trust(&nodes) && absences.try_recv().is_err());
    assert!(nodes.iter().all(|node| node.policy().version() == 2 && node.revocations().is_empty()));
}

#[tokio::test]
async fn strangers_who_fill_the_door_keep_out_neither_an_operator_nor_a_new_node() {
    let nodes = fleet(1).await;
    let address = nodes[0].addresses()[0].clone();
    let mut idlers = Vec::new();
    let mut greetings = Vec::new();
    for _ in 0..12 {
        let mut stream = knock(&address).await.unwrap();
        let mut greeting = vec![0; stream.read_u32().await.unwrap() as usize];
        stream.read_exact(&mut greeting).await.unwrap();
        greetings.push(String::from_utf8(greeting).unwrap());
        idlers.push(stream);
    }
    assert!(
        greetings[0].contains("hello") && greetings.contains(&"\"busy\"".into()),
        "{greetings:?}"
    );
    let remote = Remote::new(address, Some(&operator())).unwrap();
    let receipt = remote.publish(&order(2, "", &["app"]), Delivery::Guarded).await.unwrap();
    assert_eq!(receipt.outcome, Outcome::Taken);
    let new = sealed("app", &[&nodes[0]]).start().await.unwrap();
    until("it joins", || new.is_trusted(nodes[0].id())).await;
}
