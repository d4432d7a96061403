//! The policy as a file: read, checked against its signature, and read again on request.

#[cfg(feature = "rego")]
mod rego;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use careful_whisper_core::policy::{ExternalCondition, PolicyOrder, PolicyTerms, signed};
use careful_whisper_core::{Policy, PolicyError, PublicKey, Schema, text};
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
    threshold: usize,
    name: Option<String>,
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
            threshold: 1,
            name: None,
            min_version: 0,
            network: None,
            requires_pins: false,
        }
    }

    /// Requires a signature by one of `keys`, if there are any, and a version of `min_version` or more.
    pub fn signed_by(self, keys: Vec<PublicKey>, min_version: u64) -> Self {
        Self { keys, min_version, ..self }
    }

    /// No file: the node gets its policy from a peer or from `publish`. It needs
    /// [`Self::signed_by`] and [`Self::for_network`].
    pub fn none() -> Self {
        Self::new("")
    }

    /// Requires signatures by this many of the keys, in place of one.
    pub fn threshold(self, threshold: usize) -> Self {
        Self { threshold, ..self }
    }

    /// Requires the policy to have this `name`. Without it, a signed policy must have none.
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into().trim().into()), ..self }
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

    /// Which published policies may take its place; `None` unless it is signed.
    pub(crate) fn terms(&self) -> Option<PolicyTerms> {
        let mut terms = PolicyTerms::new(self.keys.clone());
        terms.threshold = self.threshold;
        terms.name = self.name.clone().unwrap_or_default();
        terms.min_version = self.min_version.max(1);
        self.is_signed().then_some(terms)
    }

    /// Whether there is no file, and the node can do without.
    pub(crate) fn is_awaited(&self) -> bool {
        self.is_signed() && self.names_network() && self.path.try_exists().is_ok_and(|it| !it)
    }

    pub(crate) fn check_settings(&self) -> Result<(), Error> {
        let keys = BTreeSet::from_iter(&self.keys).len();
        let most = keys.min(signed::MAX_SIGNATURES);
        let fault = if self.threshold != 1 && !(1..=most).contains(&self.threshold) {
            format!(
                "`policy_threshold` is {}, and `policy_keys` can give {most} signatures",
                self.threshold
            )
        } else if self.path.as_os_str().is_empty() && !self.is_awaited() {
            "name a `policy` file; or give `network` and `policy_keys`, and publish one".into()
        } else {
            return Ok(());
        };
        Err(Error::Config(fault))
    }

    /// As [`Self::load`], but gives [`Policy::none`] if there is no file and the node can wait for a
    /// published policy.
    pub fn load_or_wait(&self, registry: &Registry) -> Result<Policy, Error> {
        self.check_settings()?;
        match &self.network {
            Some(network) if self.is_awaited() => {
                Ok(Policy::none(network.trim(), &registry.schemas()))
            }
            _ => self.load(registry),
        }
    }

    /// Reads and validates it, for the platforms in `registry`.
    pub fn load(&self, registry: &Registry) -> Result<Policy, Error> {
        self.read(registry).map(|(policy, ..)| policy)
    }

    /// Reads and validates it, and packs it with its Rego files for nodes to pass on.
    pub fn load_order(&self, registry: &Registry) -> Result<(Policy, PolicyOrder), Error> {
        let (policy, text, files) = self.clone().require_pins().read(registry)?;
        let order = PolicyOrder::new(text, files.into_iter().collect());
        Ok((policy, order.map_err(|error| Error::file(&self.path, error))?))
    }

    /// The policy, its text, and the Rego files that it pins.
    fn read(&self, registry: &Registry) -> Result<(Policy, String, BTreeSet<Vec<u8>>), Error> {
        let text = files::read_text(&self.path)?;
        if self.is_signed() {
            let verified = signed::verify_threshold(&text, &self.keys, self.threshold.max(1));
            verified.map_err(|error| Error::file(&self.path, error))?;
        }
        let schemas = registry.schemas();
        let pinned = RefCell::default();
        let load = |name: &str, pin| self.condition(name, pin, &schemas, &pinned);
        let policy = Policy::parse_with(&text, &schemas, &load)
            .map_err(|error| Error::file(&self.path, error))?;
        let wanted = self
            .name
            .as_deref()
            .or(self.names_network().then_some("").filter(|_| self.is_signed()));
        if let Some(wanted) = wanted.filter(|&wanted| wanted != policy.name()) {
            return Err(Error::file(&self.path, other_name(policy.name(), wanted)));
        }
        if let Some(ours) = self.network.as_ref().filter(|ours| ours.trim() != policy.network()) {
            let why = format!(
                "the policy is for the network {:?}, and this node is in {ours:?}",
                policy.network()
            );
            return Err(Error::file(&self.path, why));
        }
        self.check_version(&policy, self.min_version.max(self.is_signed().into()))?;
        Ok((policy, text, pinned.into_inner()))
    }

    /// A signature covers the policy's text alone, so without a pin the host could write the Rego.
    fn condition(
        &self,
        name: &str,
        pin: Option<[u8; 32]>,
        schemas: &[Schema],
        pinned: &RefCell<BTreeSet<Vec<u8>>>,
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
            _ => {
                let is_as_saved = pin.is_some_and(|pin| digests[0].as_ref() == pin);
                pinned.borrow_mut().insert(if is_as_saved { bytes } else { source.clone().into() });
                compile(&name, source, schemas)
            }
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

    fn check_version(&self, policy: &Policy, least: u64) -> Result<(), Error> {
        if policy.version() >= least {
            return Ok(());
        }
        Err(Error::file(&self.path, PolicyError::too_old(policy.version(), least)))
    }
}

pub(crate) fn other_name(found: &str, wanted: &str) -> String {
    let shown =
        |name: &str| if name.is_empty() { "no name".into() } else { format!("the name {name:?}") };
    format!(
        "the policy has {}, and this node's `policy_name` asks for {}",
        shown(found),
        shown(wanted)
    )
}

/// Reads a policy that came as an order, whose Rego files are known by their pins alone.
pub(crate) fn parse_order(order: &PolicyOrder, registry: &Registry) -> Result<Policy, PolicyError> {
    let schemas = registry.schemas();
    let load = |name: &str, pin: Option<[u8; 32]>| {
        let name = text::printable(name);
        let file = pin.and_then(|pin| order.file(&pin));
        let file =
            file.ok_or_else(|| format!("a published policy must pin {name}, with rego_sha256"))?;
        compile(&name, text::decode(file).map_err(|error| format!("{name}: {error}"))?, &schemas)
    };
    Policy::parse_with(order.text(), &schemas, &load)
}

#[cfg(feature = "rego")]
use rego::compile;

#[cfg(not(feature = "rego"))]
fn compile(_: &str, _: String, _: &[Schema]) -> Result<Arc<dyn ExternalCondition>, String> {
    Err("this build has no Rego; build it again with `--features rego`".into())
}
