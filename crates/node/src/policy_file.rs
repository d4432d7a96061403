//! The policy as a file: read, checked against its signature, and read again on request.

use std::path::{Path, PathBuf};

use careful_whisper_core::policy::signed;
use careful_whisper_core::{Policy, PublicKey};
use careful_whisper_evidence::Registry;

use crate::{Error, files};

/// Where a policy lies, and what it must satisfy to be believed.
#[derive(Debug, Clone)]
pub struct PolicyFile {
    path: PathBuf,
    keys: Vec<PublicKey>,
    min_version: u64,
}

impl PolicyFile {
    /// A policy that is trusted for lying where it does, as in a measured image.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), keys: Vec::new(), min_version: 0 }
    }

    /// Requires a signature by one of `keys`, if there are any, and a version of `min_version` or more.
    pub fn signed_by(self, keys: Vec<PublicKey>, min_version: u64) -> Self {
        Self { keys, min_version, ..self }
    }

    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn is_signed(&self) -> bool {
        !self.keys.is_empty()
    }

    /// Reads and validates it, for the platforms in `registry`.
    pub fn load(&self, registry: &Registry) -> Result<Policy, Error> {
        let text = files::read_text(&self.path)?;
        if self.is_signed() {
            signed::verify(&text, &self.keys).map_err(|error| Error::file(&self.path, error))?;
        }
        let policy = Policy::parse(&text, &registry.schemas())
            .map_err(|error| Error::file(&self.path, error))?;
        self.check_version(&policy, self.min_version.max(self.is_signed().into()))?;
        Ok(policy)
    }

    /// An old policy with a good signature is the host's easiest attack (trust rule 10).
    pub(crate) fn check_version(&self, policy: &Policy, least: u64) -> Result<(), Error> {
        if policy.version() >= least {
            return Ok(());
        }
        let version = policy.version();
        Err(Error::file(
            &self.path,
            format!(
                "the policy has version {version}, and this node needs {least} or more; raise `version` and sign it again"
            ),
        ))
    }
}
