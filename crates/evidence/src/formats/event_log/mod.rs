//! Event logs: the list of what was measured into a TPM's PCRs or a TD's RTMRs.
//!
//! Nothing signs a log. Replaying it proves the digests and their order within each register, and
//! nothing about an event's type, its data or its place among other registers' events.

pub(crate) mod runtime;
pub(crate) mod tcg;

use std::collections::{BTreeMap, BTreeSet};

use super::digest::Hash;
use crate::Fault;

/// Real logs have some hundred.
const MAX_EVENTS: usize = 20_000;
/// `EV_NO_ACTION`: a note in the log, which extends nothing.
const NO_ACTION: u32 = 3;
/// `EV_EFI_HCRTM_EVENT`.
const HARDWARE_ROOT: u32 = 0x8000_0010;
const STARTUP_LOCALITY: &[u8] = b"StartupLocality\0";

/// The kind of register that a log's indices stand for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    Pcr,
    /// The index is the RTMR's number plus one.
    Rtmr,
}

impl Family {
    /// The register's name, as a claim.
    pub fn name(self, index: u32) -> String {
        match (self, index) {
            (Self::Pcr, _) => format!("pcr{index}"),
            (Self::Rtmr, 0) => "mrtd".into(),
            (Self::Rtmr, _) => format!("rtmr{}", index - 1),
        }
    }
}

/// The indices of the RTMRs.
pub(crate) const RTMR: [u32; 4] = [1, 2, 3, 4];

#[derive(Debug, Clone)]
pub(crate) struct Event {
    pub index: u32,
    pub kind: u32,
    pub digests: Vec<(Hash, Vec<u8>)>,
    pub data: Vec<u8>,
}

impl Event {
    /// An event whose digest is that of `measured`.
    pub fn new(index: u32, kind: u32, bank: Hash, measured: &[u8], data: &[u8]) -> Self {
        Self { index, kind, digests: vec![(bank, bank.of(measured))], data: data.into() }
    }

    pub fn extends(&self) -> bool {
        self.kind != NO_ACTION
    }

    pub fn digest(&self, bank: Hash) -> Option<&[u8]> {
        self.digests.iter().find(|(found, _)| *found == bank).map(|(_, digest)| &digest[..])
    }

    /// Whether these are the bytes that were measured.
    pub fn measures(&self, bank: Hash, bytes: &[u8]) -> bool {
        self.digest(bank).is_some_and(|digest| digest == bank.of(bytes))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Log {
    /// By the log's own look. Evidence overrules it.
    pub family: Family,
    pub events: Vec<Event>,
}

impl Log {
    /// Reads a log in any known form, and says how many bytes it takes without its padding.
    pub fn parse(bytes: &[u8]) -> Result<(Self, usize), Fault> {
        let (log, size) = match bytes.trim_ascii_start() {
            [] => return Err(Fault::Malformed("the event log is empty".into())),
            _ if tcg::is_log(bytes) => tcg::parse(bytes)?,
            [b'[' | b'{', ..] => (runtime::parse_dstack(bytes)?, bytes.len()),
            _ if bytes.starts_with(runtime::AGENT_TEXT_START) => {
                (runtime::parse_agent_text(bytes)?, bytes.len())
            }
            _ => {
                return Err(Fault::Malformed(
                    "this is no event log of a known kind: expected a TCG log, a CCEL, dstack's JSON \
                     or the attestation agent's log. IMA's log is not read"
                        .into(),
                ));
            }
        };
        Ok((log, size))
    }

    fn push(&mut self, event: Event) -> Result<(), Fault> {
        self.events.push(event);
        Fault::at_most(MAX_EVENTS, self.events.len(), "the number of events in the log")
    }

    /// The banks for which every event has a digest.
    pub fn banks(&self) -> BTreeSet<Hash> {
        let is_whole = |&bank: &Hash| self.extending().all(|it| it.digest(bank).is_some());
        Hash::ALL.into_iter().filter(is_whole).collect()
    }

    pub fn extending(&self) -> impl Iterator<Item = &Event> {
        self.events.iter().filter(|event| event.extends())
    }

    /// What each register with events comes to. `None` if an event lacks this bank.
    pub fn replay(&self, bank: Hash) -> Option<BTreeMap<u32, Vec<u8>>> {
        let mut registers = BTreeMap::new();
        for event in self.extending() {
            let value =
                registers.entry(event.index).or_insert_with(|| self.start(event.index, bank));
            *value = bank.extend(value, event.digest(bank)?);
        }
        Some(registers)
    }

    /// Zeros, but PCR 0 ends in the locality from which the TPM was started.
    fn start(&self, index: u32, bank: Hash) -> Vec<u8> {
        let mut value = vec![0; bank.size()];
        if index == 0 {
            let mut notes = self.events.iter().filter(|it| !it.extends() && it.index == 0);
            let locality = notes.find_map(|it| it.data.strip_prefix(STARTUP_LOCALITY)?.first());
            // Some firmware that starts from locality 4 says so only by its first event.
            let first = self.extending().find(|event| event.index == 0);
            let implied =
                if first.is_some_and(|event| event.kind == HARDWARE_ROOT) { 4 } else { 0 };
            value[bank.size() - 1] = locality.copied().unwrap_or(implied);
        }
        value
    }
}
