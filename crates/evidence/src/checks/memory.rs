//! What verifiers remember between calls: what they have parsed, good signatures, and the newest collateral.
//!
//! Nothing here stands in for a date or an anchor, which are checked at every use. What rests on a
//! vendor's root is kept apart from the rest, so that no other root can displace it.

use std::collections::VecDeque;
use std::sync::{Mutex, PoisonError};

use super::editions::Newest;
use super::recent::{Root, Split};
use crate::Fault;
use crate::endorsements::{Endorsements, Parsed};
use crate::formats::x509::SignatureId;

/// Enough for the chains of a few thousand machines, in under a megabyte.
const SIGNATURES: usize = 4096;

/// Most endorsements are the same from every prover, and none of those is large.
const PARSED: usize = 32;
const PARSED_BYTES: usize = 32 * 1024;

#[derive(Default)]
pub(crate) struct Memory {
    signatures: Split<SignatureId, (), SIGNATURES>,
    /// The endorsements read last, the latest first.
    parsed: Mutex<VecDeque<(Vec<u8>, Parsed)>>,
    pub(super) editions: Newest,
}

impl Memory {
    /// [`Endorsements::parse`], which is skipped for what was read lately. It implies no trust.
    pub fn parse(&self, content: &[u8]) -> Result<Parsed, Fault> {
        let recent = || self.parsed.lock().unwrap_or_else(PoisonError::into_inner);
        {
            let mut recent = recent();
            let at = recent.iter().position(|(known, _)| known == content);
            if let Some(entry) = at.and_then(|at| recent.remove(at)) {
                return Ok(recent.push_front_mut(entry).1.clone());
            }
        }
        let parsed = Endorsements::parse(content)?;
        if content.len() <= PARSED_BYTES && parsed.count() > 0 {
            let mut recent = recent();
            recent.truncate(PARSED - 1);
            recent.push_front((content.into(), parsed.clone()));
        }
        Ok(parsed)
    }

    pub fn export(&self) -> Vec<u8> {
        self.editions.export()
    }

    pub fn restore(&self, exported: &[u8]) -> Option<()> {
        self.editions.restore(exported)
    }

    pub fn knows(&self, signature: &SignatureId) -> bool {
        let is_under_a_vendor = self.signatures.vendors().get(signature).is_some();
        is_under_a_vendor || self.signatures.others().get(signature).is_some()
    }

    /// Notes a good signature by a key that chains to `root`.
    pub fn remember(&self, root: Root, signature: SignatureId) {
        self.signatures.under(root).insert(signature, ());
    }
}
