//! A signed policy as it travels: its text, and the Rego files that it pins.
//!
//! Only a few top-level keys are read here, so that a node can pass on a policy that it is too old
//! to understand.

use std::collections::BTreeSet;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use toml::de::DeTable;

use super::source::{Parsed, PolicyError, Source};
use super::{parse, signed};
use crate::codec::{DecodeError, Put, Reader};
use crate::hash::hash256;
use crate::id::PublicKey;
use crate::limits::{MAX_ORDER_BYTES, MAX_POLICY_BYTES};
use crate::text::{self, printable};

const MAX_FILES: usize = 256;

/// Which published policies a node takes. All of it belongs in the measured image.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PolicyTerms {
    /// The keys that may sign.
    pub keys: Vec<PublicKey>,
    /// How many of them have to.
    pub threshold: usize,
    /// The `name` of this node's policy; empty for the unnamed one.
    pub name: String,
    /// The lowest version that counts.
    pub min_version: u64,
    /// Whether it also follows unnamed policies that lie in other nodes' files. A node with no file
    /// has to, or the first to reach it could hold it to an old version.
    pub takes_unpublished: bool,
}

impl PolicyTerms {
    /// Any version of the unnamed policy, signed by one of `keys`.
    pub fn new(keys: Vec<PublicKey>) -> Self {
        Self { keys, threshold: 1, name: String::new(), min_version: 1, takes_unpublished: false }
    }
}

/// A policy for nodes to pass on. Cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PolicyOrder {
    inner: Arc<Inner>,
    is_published: bool,
}

#[derive(Debug, PartialEq, Eq)]
struct Inner {
    text: String,
    files: Vec<Vec<u8>>,
    network: String,
    name: String,
    version: u64,
    id: [u8; 32],
}

fn malformed(error: DecodeError) -> PolicyError {
    PolicyError::whole(format_args!("the order is malformed: {error}"))
}

impl PolicyOrder {
    /// An order that has not been published. `files` are exactly those that `text` pins.
    pub fn new(text: String, files: Vec<Vec<u8>>) -> Result<Self, PolicyError> {
        let size = text.len() + files.iter().map(Vec::len).sum::<usize>();
        // What is left is for the lengths.
        if text.len() > MAX_POLICY_BYTES || size > MAX_ORDER_BYTES - 4096 || files.len() > MAX_FILES
        {
            return Err(PolicyError::whole(
                "a policy may have 4 MiB, and 8 MiB with up to 256 Rego files",
            ));
        }
        let source = Source(&text);
        let document = source.document()?;
        let top = document.get_ref();
        let network =
            top.get("network").map(|it| source.text(it)).transpose()?.unwrap_or_default().into();
        let name = top
            .get("name")
            .map(|it| source.parsed(it, parse::name))
            .transpose()?
            .unwrap_or_default();
        let version = top.get("version").map(|it| source.number(it)).transpose()?.unwrap_or(0);
        // No signature covers the files, so a courier could otherwise swap one and spoil the order.
        let digests =
            Vec::from_iter(files.iter().map(|file| <[u8; 32]>::from(Sha256::digest(file))));
        let pins = pins(source, top)?;
        if digests.len() != pins.len() || BTreeSet::from_iter(digests) != pins {
            return Err(PolicyError::whole("the Rego files are not those that the policy pins"));
        }
        let id = content_digest(&text);
        drop(document);
        let inner = Inner { text, files, network, name, version, id };
        Ok(Self { inner: Arc::new(inner), is_published: false })
    }

    /// The same, as an operator has published it.
    pub fn published(self) -> Self {
        Self { is_published: true, ..self }
    }

    /// The same without its signatures, to show to somebody who must not be able to publish it.
    pub fn unsigned(&self) -> Result<Self, PolicyError> {
        Self::new(signed::content(self.text()).into(), self.inner.files.clone())
    }

    /// Whether nodes replace their policy by it. An unnamed one that lies in a file is that node's own.
    pub fn spreads(&self) -> bool {
        self.is_published || !self.inner.name.is_empty()
    }

    /// For the wire and the store.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![self.is_published.into()];
        bytes.put_bytes(self.text().as_bytes());
        bytes.put_list(&self.inner.files, |out, file| out.put_bytes(file));
        bytes
    }

    /// Reads what [`Self::to_bytes`] wrote. With `terms`, the signatures are checked before
    /// anything else is parsed.
    pub fn from_bytes(bytes: &[u8], terms: Option<&PolicyTerms>) -> Result<Self, PolicyError> {
        let read = |mut reader: Reader<'_>| {
            let is_published = reader.bool()?;
            let text = reader.text(MAX_POLICY_BYTES, "the policy")?.to_owned();
            let file =
                |reader: &mut Reader<'_>| Ok(reader.bytes(MAX_ORDER_BYTES, "a file")?.to_vec());
            let files = reader.list(MAX_FILES, "the number of files", file)?;
            reader.finish().map(|()| (is_published, text, files))
        };
        let (is_published, text, files) = read(Reader(bytes)).map_err(malformed)?;
        if let Some(terms) = terms {
            signed::verify_threshold(&text, &terms.keys, terms.threshold)?;
        }
        Ok(Self { is_published, ..Self::new(text, files)? })
    }

    /// The policy, with its signatures.
    pub fn text(&self) -> &str {
        &self.inner.text
    }

    /// The Rego file that a rule pins by this SHA-256.
    pub fn file(&self, pin: &[u8; 32]) -> Option<&[u8]> {
        self.inner.files.iter().find(|file| Sha256::digest(file)[..] == *pin).map(Vec::as_slice)
    }

    /// The network's name.
    pub fn network(&self) -> &str {
        &self.inner.network
    }

    /// The policy's `name`; empty if it has none.
    pub fn name(&self) -> &str {
        &self.inner.name
    }

    /// The policy's `version`.
    pub fn version(&self) -> u64 {
        self.inner.version
    }

    /// The same as [`Policy::content_digest`](super::Policy::content_digest).
    pub fn id(&self) -> [u8; 32] {
        self.inner.id
    }

    /// An upper bound on the size of [`Self::to_bytes`].
    pub(crate) fn size(&self) -> usize {
        16 + self.text().len() + self.inner.files.iter().map(|file| file.len() + 8).sum::<usize>()
    }

    /// Checks that it is for this network and recent enough, though not who signed it.
    pub fn check_place(&self, network: &str, terms: &PolicyTerms) -> Result<(), PolicyError> {
        let least = if self.name() == terms.name { terms.min_version.max(1) } else { 1 };
        if self.network() != network {
            let theirs = printable(self.network());
            Err(PolicyError::whole(format_args!(
                "the policy is for the network \"{theirs}\", and this node is in \"{network}\""
            )))
        } else if self.version() < least {
            Err(PolicyError::too_old(self.version(), least))
        } else {
            Ok(())
        }
    }
}

pub(super) fn content_digest(text: &str) -> [u8; 32] {
    hash256("policy-content", &[signed::content(text).as_bytes()])
}

fn pins(source: Source<'_>, top: &DeTable<'_>) -> Parsed<BTreeSet<[u8; 32]>> {
    let mut pins = BTreeSet::new();
    for rules in ["allow", "deny"].into_iter().filter_map(|key| top.get(key)) {
        source.each(rules, |rule| {
            let pin = source.table(rule)?.get("rego_sha256");
            pins.extend(
                pin.map(|pin| source.parsed(pin, text::parse_hex_array::<32>)).transpose()?,
            );
            Ok(())
        })?;
    }
    Ok(pins)
}
