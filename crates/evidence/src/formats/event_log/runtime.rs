//! What dstack and Confidential Containers' attestation agent measure after the boot.
//!
//! Each becomes an event whose data is the very bytes that were hashed, so that one rule holds for
//! all logs: believe data only if it hashes to the digest.

use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::{Event, Family, Log, RTMR};
use crate::Fault;
use crate::formats::digest::Hash;
use crate::formats::reader::Reader;

const DSTACK_EVENT: u32 = 0x0800_0001;
/// `EV_EVENT_TAG`.
const TAGGED_EVENT: u32 = 6;
const AGENT_TAG: u32 = 0x4141_454c;
pub(crate) const AGENT_TEXT_START: &[u8] = b"INIT sha";

/// The meaning of a runtime event's data.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Runtime {
    Dstack {
        name: String,
        payload: Vec<u8>,
    },
    /// `domain operation content`.
    Agent(String),
}

impl Runtime {
    pub fn read(data: &[u8]) -> Option<Self> {
        let mut reader = Reader(data);
        match reader.le32()? {
            DSTACK_EVENT => {
                // Split here, and not as the JSON did, or "a:b" and "c" could pass for "a" and "b:c".
                let mut parts = reader.0.strip_prefix(b":")?.splitn(2, |&byte| byte == b':');
                let name = str::from_utf8(parts.next()?).ok()?.into();
                Some(Self::Dstack { name, payload: parts.next()?.into() })
            }
            AGENT_TAG => Some(Self::Agent(str::from_utf8(reader.le32_sized()?).ok()?.into())),
            _ if data.starts_with(b"{") => {
                #[derive(Deserialize)]
                struct Canonical {
                    #[serde(alias = "event")]
                    name: String,
                    payload: String,
                }
                let Canonical { name, payload } = serde_json::from_slice(data).ok()?;
                Some(Self::Dstack { name, payload: const_hex::decode(payload).ok()? })
            }
            _ => {
                let line = str::from_utf8(data).ok()?;
                (!line.contains(char::is_control)).then(|| Self::Agent(line.into()))
            }
        }
    }
}

/// The data of a dstack event of version 1.
pub(crate) fn dstack_data(name: &str, payload: &[u8]) -> Vec<u8> {
    [&DSTACK_EVENT.to_le_bytes()[..], b":", name.as_bytes(), b":", payload].concat()
}

/// The same, as an event.
pub(crate) fn dstack_event(name: &str, payload: &[u8]) -> Event {
    let data = dstack_data(name, payload);
    Event::new(RTMR[3], DSTACK_EVENT, Hash::Sha384, &data, &data)
}

#[derive(Deserialize)]
struct Entry<'a> {
    imr: usize,
    event_type: u32,
    #[serde(default)]
    digest: String,
    #[serde(default)]
    event: String,
    #[serde(default)]
    event_payload: String,
    #[serde(default, borrow)]
    version: Option<&'a RawValue>,
}

impl Entry<'_> {
    fn into_event(self) -> Option<Event> {
        let payload = const_hex::decode(&self.event_payload).ok()?;
        let mut digest = const_hex::decode(&self.digest).ok()?;
        let data = if self.event_type == DSTACK_EVENT {
            self.measured(&payload, &digest)
        } else {
            payload
        };
        if digest.is_empty() && self.event_type == DSTACK_EVENT {
            digest = Hash::Sha384.of(&data);
        }
        let digests = vec![(Hash::of_size(digest.len())?, digest)];
        Some(Event { index: *RTMR.get(self.imr)?, kind: self.event_type, digests, data })
    }

    /// What a runtime event hashed: the form that fits its digest, or else that of its version.
    fn measured(&self, payload: &[u8], digest: &[u8]) -> Vec<u8> {
        let name = &self.event;
        let hex = const_hex::encode(payload);
        let first = dstack_data(name, payload);
        let second = json!({ "name": name, "payload": hex, "type": DSTACK_EVENT }).to_string();
        let draft =
            json!({ "event": name, "event_type": DSTACK_EVENT, "payload": hex, "version": 2 });
        let forms = [first, second.into_bytes(), draft.to_string().into_bytes()];
        let is_second =
            self.version.is_some_and(|it| ["2", "\"v2\"", "\"V2\""].contains(&it.get()));
        let fitting = forms.iter().find(|form| Hash::Sha384.of(form) == digest);
        fitting.unwrap_or(&forms[usize::from(is_second)]).clone()
    }
}

/// A JSON list of events.
pub(super) fn parse_dstack(bytes: &[u8]) -> Result<Log, Fault> {
    let entries: Vec<Entry<'_>> = serde_json::from_slice(bytes)
        .map_err(|_| Fault::Malformed("the JSON holds no event log".into()))?;
    let mut log = Log { family: Family::Rtmr, events: Vec::new() };
    for (number, entry) in entries.into_iter().enumerate() {
        let event = entry.into_event();
        log.push(event.ok_or_else(|| Fault::malformed(&format!("event {number} of the log")))?)?;
    }
    Ok(log)
}

/// The agent's log until July 2025: one line for each event.
pub(super) fn parse_agent_text(bytes: &[u8]) -> Result<Log, Fault> {
    let text = str::from_utf8(bytes).map_err(|_| Fault::malformed("the event log"))?;
    let mut log = Log { family: Family::Rtmr, events: Vec::new() };
    for line in text.lines().filter(|line| !line.trim().is_empty()).map(str::as_bytes) {
        log.push(Event::new(RTMR[3], TAGGED_EVENT, Hash::Sha384, line, line))?;
    }
    Ok(log)
}
