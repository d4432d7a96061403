//! An application's own TLS, with the configurations that a node gives.

use careful_whisper_node::NodeId;
use careful_whisper_node::tunnel::rustls::{
    CipherSuite, ClientConfig, HandshakeKind, NamedGroup, ServerConfig,
};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::*;
use crate::support::network;

fn name() -> careful_whisper_node::tunnel::rustls::pki_types::ServerName<'static> {
    "any".try_into().unwrap()
}

/// Passes a byte each way. Returns whom the server and the client saw.
async fn talk(
    nodes: [&Node; 2],
    server: &Arc<ServerConfig>,
    client: &Arc<ClientConfig>,
) -> io::Result<[NodeId; 2]> {
    let (near, far) = tokio::io::duplex(1 << 16);
    let serve = async {
        let mut stream = TlsAcceptor::from(server.clone()).accept(far).await?;
        assert_eq!(stream.get_ref().1.handshake_kind(), Some(HandshakeKind::Full));
        let group = stream.get_ref().1.negotiated_key_exchange_group().unwrap().name();
        let suite = stream.get_ref().1.negotiated_cipher_suite().unwrap().suite();
        assert_eq!(
            (group, suite),
            (NamedGroup::X25519MLKEM768, CipherSuite::TLS13_AES_256_GCM_SHA384)
        );
        let byte = stream.read_u8().await?;
        stream.write_u8(byte).await?;
        io::Result::Ok((nodes[0].peer_id(stream.get_ref().1).unwrap(), stream))
    };
    let call = async {
        let mut stream = TlsConnector::from(client.clone()).connect(name(), near).await?;
        stream.write_u8(1).await?;
        stream.read_u8().await?;
        Ok(nodes[1].peer_id(stream.get_ref().1).unwrap())
    };
    tokio::try_join!(serve, call).map(|((by_server, _), by_client)| [by_server, by_client])
}

async fn talk_admitting(
    nodes: [&Node; 2],
    [server, client]: [Admit; 2],
) -> io::Result<[NodeId; 2]> {
    let (server, client) =
        (nodes[0].server_config(server).unwrap(), nodes[1].client_config(client).unwrap());
    talk(nodes, &server.into(), &client.into()).await
}

#[tokio::test]
async fn each_end_admits_only_whom_it_names() {
    let nodes = network(3, &policy("", &["app", "other"])).await;
    let (pair, third) = ([&nodes[0], &nodes[1]], nodes[2].id());
    let fitting = [Admit::rules(["other", "app"]), Admit::node(nodes[0].id())];
    assert_eq!(talk_admitting(pair, fitting).await.unwrap(), [nodes[1].id(), nodes[0].id()]);
    for wrong in [Admit::node(third), Admit::rules(["other"])] {
        assert!(talk_admitting(pair, [wrong.clone(), Admit::trusted()]).await.is_err());
        assert!(talk_admitting(pair, [Admit::trusted(), wrong]).await.is_err());
    }
    let error = nodes[0].server_config(Admit::rules(["ap"])).unwrap_err().to_string();
    assert!(error.contains("no allow rule \"ap\"; the nearest is \"app\""), "{error}");
}

#[tokio::test]
async fn trust_on_one_side_is_not_enough() {
    let honest = start(builder("app", &policy("", &["app"]), &[])).await;
    let rogue = start(builder("rogue", &policy("", &["app"]), &[])).await;
    rogue.meet(&honest.addresses()[0]).await.unwrap();
    assert!(rogue.is_trusted(honest.id()));
    for pair in [[&honest, &rogue], [&rogue, &honest]] {
        assert!(talk_admitting(pair, [Admit::trusted(), Admit::trusted()]).await.is_err());
    }
}

#[tokio::test]
async fn a_revocation_ends_the_wait_and_holds_for_configurations_made_before_it() {
    let nodes = network(2, &policy("", &["app"])).await;
    let pair = [&nodes[0], &nodes[1]];
    let server = Arc::new(nodes[0].server_config(Admit::trusted()).unwrap());
    let client = Arc::new(nodes[1].client_config(Admit::trusted()).unwrap());
    let distrusted = tokio::spawn(nodes[0].distrusted(nodes[1].id(), Admit::trusted()));
    for _ in 0..2 {
        talk(pair, &server, &client).await.unwrap();
    }
    assert!(!distrusted.is_finished());
    revoke(&nodes[0], &nodes[1]).await;
    timeout(PATIENCE, distrusted).await.unwrap().unwrap();
    assert!(talk(pair, &server, &client).await.is_err());
}

#[tokio::test]
async fn a_stopped_node_admits_nobody_and_a_parked_wait_does_not_hold_it_up() {
    let nodes = network(2, &policy("", &["app"])).await;
    let mut distrusted = Box::pin(nodes[0].distrusted(nodes[1].id(), Admit::trusted()));
    assert!(futures_util::FutureExt::now_or_never(&mut distrusted).is_none());
    timeout(PATIENCE, nodes[0].shutdown()).await.unwrap().unwrap();
    timeout(PATIENCE, distrusted).await.unwrap();
    assert!(
        talk_admitting([&nodes[0], &nodes[1]], [Admit::trusted(), Admit::trusted()]).await.is_err()
    );
}

#[tokio::test]
async fn an_applications_handshake_is_no_good_on_the_mesh_even_under_its_alpn() {
    let nodes = network(2, &policy("", &["app"])).await;
    let alpn = vec![b"careful-whisper/1".to_vec()];

    let mut server = nodes[0].server_config(Admit::trusted()).unwrap();
    server.alpn_protocols.clone_from(&alpn);
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().into();
    let serve =
        async { TlsAcceptor::from(Arc::new(server)).accept(listener.accept().await?.0).await };
    let (served, met) = tokio::join!(serve, nodes[1].meet(&address));
    assert!(served.is_err());
    assert!(met.unwrap_err().to_string().contains("BadSignature"));

    let mut client = nodes[1].client_config(Admit::trusted()).unwrap();
    client.alpn_protocols = alpn;
    let socket = TcpStream::connect(nodes[0].addresses()[0].to_string()).await.unwrap();
    let error = TlsConnector::from(Arc::new(client)).connect(name(), socket).await.unwrap_err();
    assert!(error.to_string().contains("BadSignature"), "{error}");
}

#[tokio::test]
async fn a_client_that_is_looped_back_refuses_its_own_node_unless_it_names_it() {
    let nodes = network(2, &policy("", &["app"])).await;
    let node = &nodes[0];
    until("it holds its own record", || node.is_trusted(node.id())).await;
    let looped = |client| talk_admitting([node, node], [Admit::trusted(), client]);
    looped(Admit::node(node.id())).await.unwrap();
    assert!(looped(Admit::rules(["app"])).await.is_err());
}
