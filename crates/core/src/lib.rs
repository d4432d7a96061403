//! The Careful Whisper protocol, without sockets, clocks or files.
//!
//! An [`Endpoint`] is one node's table and [`Policy`]. A [`Meeting`] is its side of one connection,
//! and runs Connect, Verify, Attest and Sync. Time and randomness are arguments, so the daemon,
//! the simulator and the tests all drive the same machine. To run a node, use
//! `careful-whisper-node`.

mod address;
mod codec;
mod endpoint;
mod hash;
pub mod ibs;
mod id;
pub mod limits;
mod meeting;
pub mod policy;
mod profile;
mod record;
mod revocation;
mod schema;
mod sync;
mod table;
#[cfg(test)]
mod tests;
pub mod text;
mod time;
mod wire;

pub use address::{Address, AddressError};
pub use codec::DecodeError;
pub use endpoint::{
    Change, Config, Endpoint, Explanation, Mode, NodeKey, OtherNetwork, PeerInfo, Refusal, Reliance,
};
pub use id::{HardwareId, Identity, MemberId, NodeId, PublicKey, WeakKey};
pub use meeting::{
    Appraisal, Channel, EXPORTER_LABEL, Event, Meeting, MeetingError, Outcome, Role, Task,
};
pub use policy::{Judgement, Policy, PolicyError, Standing};
pub use profile::{Claim, Fingerprint, Platform, Profile, ProfileError, ProfileId};
pub use record::{Facts, Proof, Record};
pub use revocation::{Revocation, RevocationError, Target};
pub use schema::{ClaimKind, ClaimSpec, Schema};
pub use table::Declined;
pub use time::Timestamp;
pub use wire::Traffic;
