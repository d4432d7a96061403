//! An application's own TLS server and client, which admit only trusted nodes. Emulated.
//!
//!     cargo run -p careful-whisper-node --example own_server

mod emulated;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use careful_whisper_node::Node;
use careful_whisper_node::tunnel::Admit;
use emulated::{Emulation, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::{TlsAcceptor, TlsConnector};

async fn greet(
    node: Node,
    acceptor: TlsAcceptor,
    admit: Admit,
    socket: TcpStream,
) -> io::Result<()> {
    let mut stream = acceptor.accept(socket).await?;
    let peer = node.peer_id(stream.get_ref().1).ok_or(io::ErrorKind::PermissionDenied)?;
    let work = async {
        stream.write_all(format!("hello, {}", peer.short()).as_bytes()).await?;
        stream.shutdown().await
    };
    // TLS checks the peer once. This ends the connection if trust ends first.
    tokio::select! {
        () = node.distrusted(peer, admit) => Err(io::ErrorKind::PermissionDenied.into()),
        done = work => done,
    }
}

async fn call(node: &Node, server: SocketAddr) -> Result<String> {
    let connector = TlsConnector::from(Arc::new(node.client_config(Admit::rules(["server"]))?));
    // rustls wants a name, but it is the key that says who the server is.
    let mut stream =
        connector.connect("unused".try_into()?, TcpStream::connect(server).await?).await?;
    let mut greeting = String::new();
    stream.read_to_string(&mut greeting).await?;
    Ok(greeting)
}

#[tokio::main]
async fn main() -> Result<()> {
    let emulation = Emulation::new("", &["server", "client", "reporting"])?;
    let server = emulation.node("server")?.start().await?;

    let admit = Admit::rules(["client"]);
    let acceptor = TlsAcceptor::from(Arc::new(server.server_config(admit.clone())?));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    let node = server.clone();
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(greet(node.clone(), acceptor.clone(), admit.clone(), socket));
        }
    });

    // The second is trusted, but by another rule. The third is not trusted at all.
    for code in ["client", "reporting", "malware"] {
        let node = emulation.node(code)?.start().await?;
        node.meet(&server.addresses()[0]).await?;
        match call(&node, address).await {
            Ok(greeting) => println!("{code}: {greeting}"),
            Err(error) => println!("{code}: refused ({error})"),
        }
    }
    Ok(())
}
