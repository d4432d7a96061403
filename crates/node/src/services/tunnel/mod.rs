//! Tunnels, which carry an unmodified application's TCP connections between trusted nodes.
//!
//! One node [exposes](crate::Builder::expose) a local service by name, and another
//! [forwards](crate::Builder::forward) a local port to it. An application that speaks TLS itself can use
//! [`server_config`](crate::Node::server_config) and [`client_config`](crate::Node::client_config) in their place.
//!
//! ```
//! use careful_whisper_node::tunnel::{Admit, Expose, Forward};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//! use tokio::net::{TcpListener, TcpStream};
//! # use careful_whisper_node::evidence::emulate::{Guest, Vendor};
//! # use careful_whisper_node::{Node, Platform, Policy, evidence::Registry};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let vendor = Vendor::generate(&Platform::TDX)?;
//! # let rule = vendor.allow_rule(&Guest::new("code", ""))?;
//! # let text = format!("network = \"example\"\n[[allow]]\nname = \"app\"\n{rule}");
//! # let policy = Policy::parse(&text, &Registry::built_in().schemas())?;
//! # let [first, second] = ["1", "2"].map(|machine| vendor.attester(&Guest::new("code", machine)));
//! let database = TcpListener::bind("127.0.0.1:0").await?;
//! let server = Node::builder(policy.clone())
//!     .attester(first?)
//!     .listen("127.0.0.1:0".parse()?)
//!     .expose(Expose::new("db", database.local_addr()?.into(), Admit::rules(["app"])))
//!     .start()
//!     .await?;
//! let forward = Forward::new("db", "127.0.0.1:0".parse()?, Admit::node(server.id()));
//! let client = Node::builder(policy)
//!     .attester(second?)
//!     .forward(forward.address(server.addresses()[0].clone()))
//!     .start()
//!     .await?;
//!
//! let mut near = TcpStream::connect(client.forwards()[0]).await?;
//! near.write_u8(7).await?;
//! assert_eq!(database.accept().await?.0.read_u8().await?, 7);
//! # Ok(()) }
//! ```

mod choice;
mod expose;
mod forward;
mod member;
mod opener;
mod proxy;
mod relay;
mod service;
mod set;
mod settings;
mod streams;
mod wire;

/// The version of rustls whose configurations [`Node`](crate::Node) gives.
pub use rustls;
pub(crate) use set::{Options, Tunnels, UnknownRules};
pub use settings::{Expose, Forward};

pub use crate::config::tunnel::Balance;
pub use crate::trust::Admit;
