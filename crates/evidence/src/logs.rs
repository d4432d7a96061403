//! Event logs for a person to read, and held against evidence whose signature is not checked.

use careful_whisper_core::text::printable;
use serde_json::{Value, json};

use crate::boot::{self, Findings, Registers};
use crate::claims::to_json;
use crate::endorsements::Endorsements;
use crate::formats::attachment::Attachment;
use crate::formats::digest::Hash;
use crate::formats::event_log::runtime::Runtime;
use crate::formats::event_log::{Event, Family, Log, RTMR};
use crate::{Claims, Evidence, Fault, registry};

/// The most characters of an event's data to show.
const MAX_SHOWN: usize = 4096;

/// What a log says. Nothing in it is proved unless [`matches`](Self::matches) is true and the
/// evidence verifies.
#[derive(Debug, Clone, serde::Serialize)]
#[non_exhaustive]
pub struct Replay {
    /// What each register comes to, by bank: `{"sha256": {"0": "…"}}` or `{"sha384": {"rtmr0": "…"}}`.
    pub registers: Claims,
    /// In the log's order, after its header.
    pub events: Vec<Value>,
    /// What `verify` would derive. `kernel_cmdline`, `secure_boot` and `boot_digest` may be null.
    #[serde(flatten)]
    pub claims: Claims,
    /// Whether it replays to the evidence's registers; `None` without evidence.
    pub matches: Option<bool>,
    /// Why it does not match, or is not true to its own digests.
    pub reasons: Vec<String>,
    /// Why a claim is left out, and the like.
    pub warnings: Vec<String>,
}

impl Replay {
    /// Reads a log and replays it, against `evidence` if there is any.
    pub fn of(log: &[u8], evidence: Option<&Evidence>) -> Result<Self, Fault> {
        let logs = [Log::parse(log)?.0];
        let [log] = &logs;
        let quoted = match evidence {
            Some(evidence) => {
                registers(evidence, &Endorsements::sort(&evidence.endorsements)?, &logs)
            }
            None => own_registers(log),
        };
        let family = quoted.as_ref().map_or(log.family, |quoted| quoted.family);
        let (findings, reasons) = match quoted.and_then(|quoted| boot::examine(&logs, &quoted)) {
            Ok(findings) => (findings, Vec::new()),
            Err(fault) if fault.is_rejection() => (Findings::default(), vec![fault.to_string()]),
            Err(fault) => return Err(fault),
        };
        let absent =
            ["kernel_cmdline", "secure_boot", "boot_digest"].map(|it| (it.into(), Value::Null));
        let mut claims = Claims::from_iter(absent);
        claims.extend(findings.claims.iter().map(|(name, value)| ((*name).into(), to_json(value))));
        Ok(Self {
            registers: log
                .banks()
                .into_iter()
                .map(|bank| (bank.name().into(), replayed(log, family, bank)))
                .collect(),
            events: log.events.iter().map(|event| shown(event, family)).collect(),
            claims,
            matches: evidence.map(|_| reasons.is_empty()),
            reasons,
            warnings: findings.warnings,
        })
    }
}

/// Holds the logs that `evidence` brings against its registers.
pub(crate) fn check_attached(evidence: &Evidence) -> Result<(), Fault> {
    let mut held = Endorsements::sort(&evidence.endorsements)?;
    let logs = boot::parse(&held.take(Attachment::EventLog))?;
    if logs.is_empty() {
        return Ok(());
    }
    boot::examine(&logs, &registers(evidence, &held, &logs)?).map(drop)
}

fn registers(
    evidence: &Evidence,
    held: &Endorsements<'_>,
    logs: &[Log],
) -> Result<Registers, Fault> {
    let platform = &evidence.platform;
    let read = registry::built_in(platform).and_then(|definition| definition.registers);
    let read =
        read.ok_or_else(|| Fault::Unsupported(format!("an event log with {platform} evidence")))?;
    read(&evidence.bytes, held, logs)
}

/// The registers as a node would quote them, were the log all that had happened.
fn own_registers(log: &Log) -> Result<Registers, Fault> {
    let bank = log.banks().into_iter().max_by_key(|&bank| (bank == Hash::Sha256, bank));
    let replayed = bank.and_then(|bank| Some((bank, log.replay(bank)?)));
    let (bank, mut values) =
        replayed.filter(|(_, values)| !values.is_empty()).ok_or_else(|| {
            Fault::Malformed("the event log has no events with SHA-1 or SHA-2 digests".into())
        })?;
    let all = if log.family == Family::Pcr { (0..16).collect() } else { RTMR.to_vec() };
    for index in all {
        values.entry(index).or_insert_with(|| vec![0; bank.size()]);
    }
    Ok(Registers { family: log.family, bank, values })
}

fn replayed(log: &Log, family: Family, bank: Hash) -> Value {
    let key =
        |index: u32| if family == Family::Pcr { index.to_string() } else { family.name(index) };
    let values = log.replay(bank).into_iter().flatten();
    values.map(|(index, value)| (key(index), const_hex::encode(value))).collect()
}

fn shown(event: &Event, family: Family) -> Value {
    let digests = event.digests.iter().map(|(bank, it)| (bank.name(), const_hex::encode(it)));
    let is_proved = event.digests.iter().any(|&(bank, _)| event.measures(bank, &event.data));
    json!({
        "register": event.extends().then(|| family.name(event.index)),
        "index": event.index,
        "type": event.kind,
        "digests": Value::from_iter(digests),
        "data_is_measured": is_proved,
        "text": text(&event.data),
    })
}

/// The words in an event's data, whether in ASCII or in UTF-16.
fn text(data: &[u8]) -> String {
    match Runtime::read(data) {
        Some(Runtime::Dstack { name, payload }) => {
            return printable(format!("{name} {}", const_hex::encode(payload)).trim_end());
        }
        Some(Runtime::Agent(line)) => return printable(&line),
        None => {}
    }
    let narrow = Vec::from_iter(data.iter().copied().filter(|&byte| byte != 0).take(MAX_SHOWN));
    let runs = narrow.split(|byte| !byte.is_ascii_graphic() && *byte != b' ');
    // Shorter runs are mostly chance.
    let words = runs.filter(|run| run.len() >= 5 || run.len() == narrow.len());
    Vec::from_iter(words.map(String::from_utf8_lossy)).join(" ")
}
