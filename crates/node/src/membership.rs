//! Member certificates and epoch keys, for the permissioned and hardened modes.
//!
//! A node joins such a network with its [`Credentials`], through [`Builder::permissioned`](crate::Builder::permissioned) or
//! [`Builder::hardened`](crate::Builder::hardened). A [`Consortium`] enrols and denies members, and runs the
//! [`KeyGenerator`]. `docs/permissioned.md` gives the files and the wire formats.
//!
//! ```
//! use careful_whisper_node::evidence::emulate::{Guest, Vendor};
//! use careful_whisper_node::evidence::Registry;
//! use careful_whisper_node::membership::{Consortium, Terms};
//! use careful_whisper_node::{Node, Platform, Policy};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (vendor, guest) = (Vendor::generate(&Platform::TDX)?, Guest::new("my code", "machine"));
//! # let text = format!("network = \"example\"\n[[allow]]\n{}", vendor.allow_rule(&guest)?);
//! # let policy = Policy::parse(&text, &Registry::built_in().schemas())?;
//! let consortium = Consortium::in_memory(Terms::new("example"))?;
//! let generator = consortium.serve(&"127.0.0.1:0".parse()?).await?;
//!
//! // A member with files of its own uses `Credentials::load`.
//! let node = Node::builder(policy)
//!     .attester(vendor.attester(&guest)?)
//!     .hardened(consortium.credentials("acme")?, consortium.master_key())
//!     .key_generator([generator.address().clone()], consortium.generator_key())
//!     .start()
//!     .await?;
//! # Ok(()) }
//! ```

pub use careful_whisper_core::ibs::MasterKey;
pub use careful_whisper_core::{MemberId, PublicKey};

pub use crate::consortium::{Consortium, KeyGenerator, Terms};
pub use crate::member::Credentials;
