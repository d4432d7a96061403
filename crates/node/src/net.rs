//! Byte streams over TCP and vsock, behind a seam at which tests put a simulated network.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::time::Duration;

use careful_whisper_core::Address;
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_vsock::{VsockAddr, VsockListener, VsockStream};

use crate::Error;

/// Enough for a whole fleet that restarts at once; the kernel may lower it.
const BACKLOG: u32 = 4096;

pub(crate) trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

pub(crate) type Stream = Box<dyn Io>;
pub(crate) type Pending<'a, T> = Pin<Box<dyn Future<Output = io::Result<T>> + Send + 'a>>;

pub(crate) trait Listener: Send + Sync {
    fn address(&self) -> io::Result<Address>;
    fn accept(&self) -> Pending<'_, (Stream, Address)>;
}

pub(crate) trait Network: Send + Sync {
    /// `address` is not a name.
    fn bind<'a>(&'a self, address: &'a Address) -> Pending<'a, Box<dyn Listener>>;
    /// `address` is not a name.
    fn connect<'a>(&'a self, address: &'a Address) -> Pending<'a, Stream>;
    /// What a name stands for at this moment; any other address stands for itself.
    fn resolve<'a>(&'a self, address: &'a Address) -> Pending<'a, Vec<Address>>;
}

/// The machine's own network.
#[derive(Clone, Copy)]
pub(crate) struct System {
    /// How long a TCP connection may be idle before the kernel asks whether its peer is still there.
    pub(crate) keep_alive: Duration,
}

struct SystemListener(TcpListener, System);

/// Gives up on `work` after `limit`, with an error of the same type as its own.
pub(crate) async fn within<T>(
    limit: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(limit, work).await?
}

/// Listens on `address`, which may be a name. Returns where, with the port that was given.
pub(crate) async fn listen(
    network: &dyn Network,
    address: &Address,
) -> Result<(Box<dyn Listener>, Address), Error> {
    let bind = async {
        let resolved = network.resolve(address).await?;
        let listener = network.bind(resolved.first().unwrap_or(address)).await?;
        listener.address().map(|bound| (listener, bound))
    };
    bind.await.map_err(|error| Error::Listen { address: address.clone(), error })
}

fn unresolved() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "this kind of address cannot be used here")
}

impl Network for System {
    fn bind<'a>(&'a self, address: &'a Address) -> Pending<'a, Box<dyn Listener>> {
        Box::pin(async move {
            match *address {
                Address::Ip(ip, port) => {
                    let listener = listen_tcp(SocketAddr::new(ip, port))?;
                    Ok(Box::new(SystemListener(listener, *self)) as Box<dyn Listener>)
                }
                Address::Vsock(context, port) => {
                    Ok(Box::new(VsockListener::bind(VsockAddr::new(context, port))?) as _)
                }
                _ => Err(unresolved()),
            }
        })
    }

    fn connect<'a>(&'a self, address: &'a Address) -> Pending<'a, Stream> {
        Box::pin(async move {
            match *address {
                Address::Ip(ip, port) => self.prepare(TcpStream::connect((ip, port)).await?),
                Address::Vsock(context, port) => {
                    Ok(Box::new(VsockStream::connect(VsockAddr::new(context, port)).await?) as _)
                }
                _ => Err(unresolved()),
            }
        })
    }

    fn resolve<'a>(&'a self, address: &'a Address) -> Pending<'a, Vec<Address>> {
        Box::pin(async move {
            match address {
                Address::Name(name, port) => Ok(tokio::net::lookup_host((&**name, *port))
                    .await?
                    .map(Address::from)
                    .collect()),
                other => Ok(vec![other.clone()]),
            }
        })
    }
}

pub(crate) fn listen_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

impl System {
    fn prepare(self, stream: TcpStream) -> io::Result<Stream> {
        // Meetings are many short turns, which Nagle's algorithm would each hold up.
        stream.set_nodelay(true)?;
        // A library operating system may lack these options, and a link has a timeout of its own.
        if let Err(error) = keep_alive(&stream, self.keep_alive) {
            tracing::debug!("cannot turn on TCP keep-alive: {error}");
        }
        Ok(Box::new(stream))
    }
}

/// Has the kernel close the connection about twice `idle` after its peer has vanished. A tunnel
/// from a node of the first release has no heartbeats, and would otherwise stay open for ever.
pub(crate) fn keep_alive(stream: &TcpStream, idle: Duration) -> io::Result<()> {
    const PROBES: u32 = 3;
    // The kernel counts in whole seconds, up to this many.
    let seconds = |span: Duration| Duration::from_secs(span.as_secs().clamp(1, 32_767));
    sockopt::set_tcp_keepidle(stream, seconds(idle))?;
    sockopt::set_tcp_keepintvl(stream, seconds(idle / PROBES))?;
    sockopt::set_tcp_keepcnt(stream, PROBES)?;
    Ok(sockopt::set_socket_keepalive(stream, true)?)
}

impl Listener for SystemListener {
    fn address(&self) -> io::Result<Address> {
        self.0.local_addr().map(Address::from)
    }

    fn accept(&self) -> Pending<'_, (Stream, Address)> {
        Box::pin(async {
            let (stream, source) = self.0.accept().await?;
            Ok((self.1.prepare(stream)?, source.into()))
        })
    }
}

impl Listener for VsockListener {
    fn address(&self) -> io::Result<Address> {
        self.local_addr().map(|address| Address::Vsock(address.cid(), address.port()))
    }

    fn accept(&self) -> Pending<'_, (Stream, Address)> {
        Box::pin(async {
            let (stream, source) = VsockListener::accept(self).await?;
            Ok((Box::new(stream) as Stream, Address::Vsock(source.cid(), source.port())))
        })
    }
}
