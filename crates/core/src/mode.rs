//! The three modes in which a network can run.

use std::fmt;
use std::str::FromStr;

use crate::text::printable;

/// What a network withstands. All its nodes run in the same mode.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// A hostile host and network.
    #[default]
    Open = 0,
    /// Also outsiders using up resources: members show a certificate first.
    Permissioned = 1,
    /// Also some broken TEEs: subject and issuer sign every record.
    Hardened = 2,
}

impl Mode {
    pub(crate) const ALL: [Self; 3] = [Self::Open, Self::Permissioned, Self::Hardened];
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Open => "open",
            Self::Permissioned => "permissioned",
            Self::Hardened => "hardened",
        })
    }
}

impl FromStr for Mode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mode = Self::ALL.into_iter().find(|mode| mode.to_string().eq_ignore_ascii_case(text));
        mode.ok_or_else(|| {
            format!("\"{}\" is not a mode; use open, permissioned or hardened", printable(text))
        })
    }
}

crate::text::serde_as_text!(Mode);
