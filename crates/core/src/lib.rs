//! The Careful Whisper protocol, without sockets, clocks or files.

mod codec;
mod hash;
mod id;
pub mod limits;
pub mod policy;
mod profile;
mod schema;
pub mod text;
mod time;

pub use codec::DecodeError;
pub use id::{HardwareId, Identity, NodeId, PublicKey, WeakKey};
pub use policy::{Judgement, Policy, PolicyError, Standing};
pub use profile::{Claim, Fingerprint, Platform, Profile, ProfileError, ProfileId};
pub use schema::{ClaimKind, ClaimSpec, Schema};
pub use time::Timestamp;
