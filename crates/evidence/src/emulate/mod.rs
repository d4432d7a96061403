//! Evidence in the vendors' true formats, under throwaway roots.
//!
//! It goes through the production verifiers, which accept it only if its root is named as an
//! anchor, and then mark the profile as emulated.

mod authority;
mod guest;
mod key;
mod vendor;

pub(crate) use authority::{Authority, Subject, is_marked};
pub use guest::{Edition, Guest};
pub(crate) use key::{Key, Secrets};
pub(crate) use vendor::Mint;
pub use vendor::Vendor;
