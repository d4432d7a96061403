//! The Careful Whisper protocol, without sockets, clocks or files.

mod codec;
mod hash;
mod id;
mod profile;
mod schema;
pub mod text;
mod time;

pub use codec::DecodeError;
pub use id::{HardwareId, Identity, NodeId, PublicKey, WeakKey};
pub use profile::{Claim, Fingerprint, Platform, Profile, ProfileError, ProfileId};
pub use schema::{ClaimKind, ClaimSpec, Schema};
pub use time::Timestamp;
