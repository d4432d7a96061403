//! Claims: as they are printed, as they enter a profile, and as a schema declares them.

use careful_whisper_core::{Claim, ClaimKind, ClaimSpec};
use serde_json::Value;

/// All that a piece of evidence says, for people and scripts. Bytes are lower-case hex.
pub type Claims = serde_json::Map<String, serde_json::Value>;

pub(crate) fn to_json(claim: &Claim) -> Value {
    match claim {
        Claim::Bool(value) => (*value).into(),
        Claim::Number(value) => (*value).into(),
        Claim::Text(text) => text.as_str().into(),
        Claim::Bytes(bytes) => const_hex::encode(bytes).into(),
        other => other.to_string().into(),
    }
}

pub(crate) trait IntoClaim {
    fn into_claim(self) -> Claim;
}

macro_rules! into_claim {
    ($($type:ty => $make:expr),* $(,)?) => {$(
        impl IntoClaim for $type {
            fn into_claim(self) -> Claim {
                $make(self.into())
            }
        }
    )*};
}

into_claim! {
    Claim => std::convert::identity,
    bool => Claim::Bool,
    u8 => Claim::Number,
    u16 => Claim::Number,
    u32 => Claim::Number,
    u64 => Claim::Number,
    &[u8] => Claim::Bytes,
    &str => Claim::Text,
}

/// Short ways to declare a schema's claims.
pub(crate) mod spec {
    use super::{Claim, ClaimKind, ClaimSpec};

    pub fn flag(name: &str) -> ClaimSpec {
        ClaimSpec::new(name, ClaimKind::Bool)
    }

    /// A flag that must be `safe` unless a rule says otherwise.
    pub fn guarded(name: &str, safe: bool) -> ClaimSpec {
        flag(name).defaults([Claim::Bool(safe)])
    }

    pub fn number(name: &str) -> ClaimSpec {
        ClaimSpec::new(name, ClaimKind::Number)
    }

    pub fn bytes(name: &str, lengths: &[usize]) -> ClaimSpec {
        ClaimSpec::new(name, ClaimKind::Bytes(lengths.to_vec()))
    }

    pub fn word(name: &str, words: &[&str]) -> ClaimSpec {
        ClaimSpec::new(name, ClaimKind::Text(set(words)))
    }

    pub fn set(names: &[&str]) -> Vec<String> {
        names.iter().map(|&name| name.into()).collect()
    }
}
