//! Why evidence was rejected, or could not be checked.

use careful_whisper_core::{Fingerprint, Timestamp};

use crate::Claims;

/// What was wrong. Text from the evidence is escaped before it gets here.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Fault {
    /// Could not be checked: the input is cut short or is not in its format.
    #[error("{0}")]
    Malformed(String),
    /// Could not be checked: a version or an algorithm that this verifier does not know.
    #[error("{0} is not supported")]
    Unsupported(String),
    /// Could not be checked: the input is past a limit.
    #[error("{what} is over the limit of {limit}")]
    TooLarge { what: String, limit: usize },
    /// Could not be checked: an endorsement is absent.
    #[error("{what} is missing; {remedy}")]
    Missing { what: String, remedy: String },
    /// Could not be checked: a validation service did not answer.
    #[error("{0}")]
    Unavailable(String),
    #[error("the signature on {0} is not valid")]
    Signature(String),
    #[error("the root of trust, {0}, is neither the vendor's nor named as a trust anchor")]
    UntrustedRoot(Fingerprint),
    #[error("{what} expired at {until}, and the time is {now}")]
    Expired { what: String, until: Timestamp, now: Timestamp },
    #[error("{what} is not yet valid: it starts at {from}, and the time is {now}")]
    NotYetValid { what: String, from: Timestamp, now: Timestamp },
    #[error("{0} is revoked")]
    Revoked(String),
    /// One signed part of the evidence does not commit to another.
    #[error("{0}")]
    Binding(String),
    /// An event log is not that of the evidence, or an event is not what was measured.
    #[error("{0}")]
    EventLog(String),
    /// Any other rejection.
    #[error("{0}")]
    Invalid(String),
}

impl Fault {
    /// Whether the evidence was checked and found wanting, as against not checked at all.
    pub fn is_rejection(&self) -> bool {
        !matches!(
            self,
            Self::Malformed(_)
                | Self::Unsupported(_)
                | Self::TooLarge { .. }
                | Self::Missing { .. }
                | Self::Unavailable(_)
        )
    }

    /// A fixed word for scripts and metrics.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "malformed",
            Self::Unsupported(_) => "unsupported",
            Self::TooLarge { .. } => "too-large",
            Self::Missing { .. } => "missing",
            Self::Unavailable(_) => "unavailable",
            Self::Signature(_) => "signature",
            Self::UntrustedRoot(_) => "untrusted-root",
            Self::Expired { .. } => "expired",
            Self::NotYetValid { .. } => "not-yet-valid",
            Self::Revoked(_) => "revoked",
            Self::Binding(_) => "binding",
            Self::EventLog(_) => "event-log-mismatch",
            Self::Invalid(_) => "invalid",
        }
    }

    pub(crate) fn missing(what: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::Missing { what: what.into(), remedy: remedy.into() }
    }

    pub(crate) fn malformed(what: &str) -> Self {
        Self::Malformed(format!("{what} is truncated or malformed"))
    }

    pub(crate) fn at_most(limit: usize, found: usize, what: &str) -> Result<(), Self> {
        if found <= limit { Ok(()) } else { Err(Self::TooLarge { what: what.into(), limit }) }
    }
}

/// A [`Fault`], with whatever claims had been read when it was found.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{fault}")]
pub struct VerifyError {
    fault: Fault,
    claims: Box<Claims>,
}

impl VerifyError {
    /// Adds what the evidence claims.
    pub fn with_claims(self, claims: Claims) -> Self {
        Self { claims: Box::new(claims), ..self }
    }

    /// What was wrong.
    pub fn fault(&self) -> &Fault {
        &self.fault
    }

    /// See [`Fault::is_rejection`].
    pub fn is_rejection(&self) -> bool {
        self.fault.is_rejection()
    }

    /// What the evidence claims, unverified. Empty if it could not be parsed.
    pub fn claims(&self) -> &Claims {
        &self.claims
    }
}

impl From<Fault> for VerifyError {
    fn from(fault: Fault) -> Self {
        Self { fault, claims: Box::default() }
    }
}
