//! Byte streams over TCP and vsock, behind a seam at which tests put a simulated network.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;

use careful_whisper_core::Address;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_vsock::{VsockAddr, VsockListener, VsockStream};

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

pub(crate) struct System;

fn unresolved() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, "this kind of address cannot be used here")
}

impl Network for System {
    fn bind<'a>(&'a self, address: &'a Address) -> Pending<'a, Box<dyn Listener>> {
        Box::pin(async move {
            match *address {
                Address::Ip(ip, port) => {
                    Ok(Box::new(listen_tcp(SocketAddr::new(ip, port))?) as Box<dyn Listener>)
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
                Address::Ip(ip, port) => prompt(TcpStream::connect((ip, port)).await?),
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

/// Meetings are many short turns, which Nagle's algorithm would each hold up.
fn prompt(stream: TcpStream) -> io::Result<Stream> {
    stream.set_nodelay(true)?;
    Ok(Box::new(stream))
}

impl Listener for TcpListener {
    fn address(&self) -> io::Result<Address> {
        self.local_addr().map(Address::from)
    }

    fn accept(&self) -> Pending<'_, (Stream, Address)> {
        Box::pin(async {
            let (stream, source) = TcpListener::accept(self).await?;
            Ok((prompt(stream)?, source.into()))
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
