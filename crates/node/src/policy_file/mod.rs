//! The policy as a file: read, checked against its signature, and read again on request.

#[cfg(feature = "rego")]
mod rego;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use careful_whisper_core::policy::{ExternalCondition, signed};
use careful_whisper_core::{Policy, PublicKey, Schema, text};
use careful_whisper_evidence::Registry;

use crate::{Error, files};

/// A policy's `version`, and which text had it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct PolicyVersion {
    pub(crate) number: u64,
    /// `None` from a store that did not keep it.
    pub(crate) digest: Option<[u8; 32]>,
}

impl PolicyVersion {
    pub(crate) fn of(policy: &Policy) -> Self {
        Self { number: policy.version(), digest: Some(policy.content_digest()) }
    }
}

/// Where a policy lies, and what it must satisfy to be believed.
#[derive(Debug, Clone)]
pub struct PolicyFile {
    path: PathBuf,
    keys: Vec<PublicKey>,
    min_version: u64,
    network: Option<String>,
    requires_pins: bool,
}

impl PolicyFile {
    /// A policy that is trusted for lying where it does, as in a measured image.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self {
            path: path.into(),
            keys: Vec::new(),
            min_version: 0,
            network: None,
            requires_pins: false,
        }
    }

    /// Requires a signature by one of `keys`, if there are any, and a version of `min_version` or more.
    pub fn signed_by(self, keys: Vec<PublicKey>, min_version: u64) -> Self {
        Self { keys, min_version, ..self }
    }

    /// Requires the policy to be this network's. A node with [`Self::signed_by`] needs it, or its
    /// host could hand it any policy that those keys have signed, such as a test network's.
    pub fn for_network(self, name: impl Into<String>) -> Self {
        Self { network: Some(name.into()), ..self }
    }

    /// Requires `rego_sha256` beside each `rego`, as a signature does: for a policy about to be signed.
    pub fn require_pins(self) -> Self {
        Self { requires_pins: true, ..self }
    }

    /// The file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn names_network(&self) -> bool {
        self.network.is_some()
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
        let schemas = registry.schemas();
        let load = |name: &str, pin| self.condition(name, pin, &schemas);
        let policy = Policy::parse_with(&text, &schemas, &load)
            .map_err(|error| Error::file(&self.path, error))?;
        if let Some(ours) = self.network.as_ref().filter(|ours| ours.trim() != policy.network()) {
            let why = format!(
                "the policy is for the network {:?}, and this node is in {ours:?}",
                policy.network()
            );
            return Err(Error::file(&self.path, why));
        }
        self.check_version(&policy, self.min_version.max(self.is_signed().into()))?;
        Ok(policy)
    }

    /// A signature covers the policy's text alone, so without a pin the host could write the Rego.
    fn condition(
        &self,
        name: &str,
        pin: Option<[u8; 32]>,
        schemas: &[Schema],
    ) -> Result<Arc<dyn ExternalCondition>, String> {
        let path = self.path.parent().unwrap_or(Path::new("")).join(name.trim());
        let name = text::printable(name);
        let bytes = files::read(&path).map_err(|error| text::printable(&error.to_string()))?;
        let source = text::decode(&bytes).map_err(|error| format!("{name}: {error}"))?;
        // The first is what `sha256sum` prints; the second survives a change of line ends.
        let digests = [&bytes, source.as_bytes()].map(|content| digest(&SHA256, content));
        let found = hex::encode(digests[1]);
        match pin {
            Some(pin) if digests.iter().all(|digest| digest.as_ref() != pin) => Err(format!(
                "{name} is not the file that `rego_sha256` pins: its SHA-256 is {found}"
            )),
            None if self.is_signed() || self.requires_pins => Err(format!(
                "a signed policy must pin {name}; add rego_sha256 = \"{found}\" to this rule"
            )),
            _ => compile(&name, source, schemas),
        }
    }

    /// Checks that a signed policy may follow the highest one that the node has had in force. Two
    /// texts at one version would leave the host to choose between them.
    pub(crate) fn check_follows(
        &self,
        policy: &Policy,
        highest: PolicyVersion,
    ) -> Result<(), Error> {
        if !self.is_signed() {
            return Ok(());
        }
        let is_other_text = highest.digest.is_some_and(|it| it != policy.content_digest());
        let is_fork = policy.version() == highest.number && is_other_text;
        self.check_version(policy, highest.number.saturating_add(is_fork.into()))
    }

    /// An old policy with a good signature is the host's easiest attack (trust rule 10).
    fn check_version(&self, policy: &Policy, least: u64) -> Result<(), Error> {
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

#[cfg(feature = "rego")]
use rego::compile;

#[cfg(not(feature = "rego"))]
fn compile(_: &str, _: String, _: &[Schema]) -> Result<Arc<dyn ExternalCondition>, String> {
    Err("this build has no Rego; build it again with `--features rego`".into())
}
