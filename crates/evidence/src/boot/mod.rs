//! Holds event logs against quoted registers, and derives claims about what booted.

mod app;
mod command_line;
mod secure_boot;

use std::collections::{BTreeMap, BTreeSet};

use careful_whisper_core::{Claim, ClaimSpec, Schema};

use crate::Fault;
use crate::checks::Check;
use crate::claims::spec::{bytes, flag, set, word};
use crate::formats::digest::{Hash, of_parts};
use crate::formats::event_log::{Event, Family, Log, RTMR};
use crate::formats::reader::is_zero;
pub(crate) use app::claims as app_claims;
pub(crate) use secure_boot::variable as secure_boot_variable;

/// A firmware's log, and one for each kind of runtime event.
const MAX_LOGS: usize = 4;
/// Option ROMs, the boot loader and kernel, and what GRUB, Linux and systemd measure of the rest.
const BOOT_PCRS: [u32; 7] = [2, 4, 8, 9, 11, 12, 13];
/// A GPT event's data, which changes with the disk's size, starts with the table's header.
pub(crate) const PARTITION_TABLE: &[u8] = b"EFI PART";

/// The claims that any firmware's log can give.
pub(crate) fn claims() -> Vec<ClaimSpec> {
    let mut command_line = word("kernel_cmdline", &[]).omittable();
    // Nothing signs the order of events across registers, and so nothing shows which came in time.
    command_line.rests_on = [&["boot_digest"][..], &["rtmr2"], &["pcr8", "pcr12"]].map(set).into();
    let claims =
        [bytes("boot_digest", &[32]).code(), command_line, flag("secure_boot").omittable()];
    claims.map(ClaimSpec::opt_in).into()
}

/// For the first release's platforms, whose users may have a deny rule on Azure's `secure_boot`.
pub(crate) fn mark_latecomer(schema: &mut Schema) {
    let specs = schema.claims.iter_mut();
    specs.filter(|spec| spec.name == "secure_boot").for_each(|spec| spec.is_latecomer = true);
}

/// The registers of one bank, as evidence has them.
pub(crate) struct Registers {
    pub family: Family,
    pub bank: Hash,
    /// By their index in a log.
    pub values: BTreeMap<u32, Vec<u8>>,
}

/// What logs say, in the order in which to show it.
#[derive(Default)]
pub(crate) struct Findings {
    pub claims: Vec<(&'static str, Claim)>,
    pub warnings: Vec<String>,
}

/// The events that a replay has proved.
struct Proven<'a> {
    family: Family,
    bank: Hash,
    /// The registers whose events are all here.
    registers: BTreeSet<u32>,
    events: Vec<&'a Event>,
    /// How many of them the log puts before the firmware's hand-over to the kernel.
    before_handover: usize,
}

impl Proven<'_> {
    fn of(&self, index: u32) -> impl Iterator<Item = &Event> {
        self.events.iter().copied().filter(move |event| event.index == index)
    }
}

pub(crate) fn parse(logs: &[&[u8]]) -> Result<Vec<Log>, Fault> {
    Fault::at_most(MAX_LOGS, logs.len(), "the number of event logs")?;
    logs.iter().map(|bytes| Ok(Log::parse(bytes)?.0)).collect()
}

/// Replays `logs`, and notes the claims that they prove.
pub(crate) fn note(check: &mut Check<'_>, logs: &[Log], quoted: &Registers) -> Result<(), Fault> {
    let Findings { claims, warnings } = examine(logs, quoted)?;
    for (name, value) in claims {
        match &value {
            // On Azure the paravisor has said whether Secure Boot is on.
            _ if check.has(name) => {}
            // A policy's values are trimmed, and spaces at the ends mean nothing to a kernel.
            Claim::Text(text) => {
                check.show(name, text.as_str());
                check.fact(name, text.trim());
            }
            _ => check.claim(name, value),
        }
    }
    warnings.into_iter().for_each(|warning| check.warn(warning));
    Ok(())
}

pub(crate) fn examine(logs: &[Log], quoted: &Registers) -> Result<Findings, Fault> {
    let mut findings = Findings::default();
    if logs.is_empty() {
        return Ok(findings);
    }
    let Registers { family, bank, .. } = *quoted;
    let mut proven =
        Proven { family, bank, registers: BTreeSet::new(), events: Vec::new(), before_handover: 0 };
    let mut has_firmware_log = false;
    for log in logs {
        let matching = compare(log, quoted, &mut findings.warnings)?;
        let is_new =
            |it: &&Event| matching.contains(&it.index) && !proven.registers.contains(&it.index);
        if is_from_firmware(log, family) && !has_firmware_log {
            has_firmware_log = true;
            let early = log.extending().take_while(|event| !is_handover(event, bank));
            proven.before_handover = proven.events.len() + early.filter(is_new).count();
        }
        proven.events.extend(log.extending().filter(is_new));
        proven.registers.extend(matching);
    }
    if has_firmware_log {
        findings.claims.extend(boot_digest(&proven, quoted).map(|it| ("boot_digest", it)));
        command_line::find(&proven, &mut findings)?;
        let secure_boot = secure_boot::find(&proven)?;
        findings.claims.extend(secure_boot.map(|it| ("secure_boot", Claim::Bool(it))));
    }
    if family == Family::Rtmr {
        app::find(&proven, &mut findings)?;
    }
    Ok(findings)
}

/// The registers that nothing extends after the firmware and the boot loader have.
fn is_closed_at_boot(family: Family, index: u32) -> bool {
    match family {
        Family::Pcr => index <= 8,
        Family::Rtmr => index != RTMR[3],
    }
}

fn is_from_firmware(log: &Log, family: Family) -> bool {
    log.extending().any(|event| is_closed_at_boot(family, event.index))
}

pub(crate) const HANDOVER: &[u8] = b"Exit Boot Services Invocation";

fn is_handover(event: &Event, bank: Hash) -> bool {
    event.measures(bank, HANDOVER)
}

/// The quoted registers that `log` accounts for. Fails if it should account for one and does not.
fn compare(
    log: &Log,
    quoted: &Registers,
    warnings: &mut Vec<String>,
) -> Result<BTreeSet<u32>, Fault> {
    let Registers { family, bank, .. } = *quoted;
    let replayed = log.replay(bank).ok_or_else(|| {
        Fault::EventLog(format!("the event log lacks {} digests, which were quoted", bank.name()))
    })?;
    let is_firmware = is_from_firmware(log, family);
    // systemd goes on extending PCRs 9 and 11 after a unified kernel image, in a log of its own.
    let is_left_open =
        |index| family == Family::Pcr && [9, 11].contains(&index) && replayed.contains_key(&11);
    let mut matching = BTreeSet::new();
    let mut differing = Vec::new();
    for (&index, value) in &quoted.values {
        let name = family.name(index);
        match replayed.get(&index) {
            Some(found) if found == value => drop(matching.insert(index)),
            None if is_zero(value) => drop(matching.insert(index)),
            Some(_) if is_left_open(index) => {
                warnings.push(format!(
                    "{name} was extended after the log ends, so its events are not proved"
                ));
            }
            Some(_) => differing.push(name),
            None if is_firmware && is_closed_at_boot(family, index) => differing.push(name),
            None => {}
        }
    }
    if !differing.is_empty() {
        return Err(Fault::EventLog(format!(
            "the event log does not replay to the quoted {}; it is from another boot, or is incomplete or changed",
            differing.join(", ")
        )));
    } else if !replayed.keys().any(|index| matching.contains(index)) {
        return Err(Fault::EventLog("the event log has no event for any quoted register".into()));
    }
    Ok(matching)
}

/// One value for the boot loader, kernel, initrd and command line.
///
/// It covers whole registers. Cutting them at the hand-over would let a kernel choose the cut.
fn boot_digest(proven: &Proven<'_>, quoted: &Registers) -> Option<Claim> {
    let is_measured = |index| quoted.values.get(&index).is_some_and(|value| !is_zero(value));
    let values: Vec<(u32, Vec<u8>)> = match proven.family {
        // Without PCR 9 or 11, nothing has measured the initrd.
        Family::Pcr if is_measured(4) && (is_measured(9) || is_measured(11)) => {
            // Those of zeros count too, or a node could leave out a PCR that it had extended.
            let boot = quoted.values.iter().filter(|(index, _)| BOOT_PCRS.contains(index));
            boot.map(|(&index, value)| (index, value.clone())).collect()
        }
        Family::Rtmr if is_measured(RTMR[1]) && is_measured(RTMR[2]) => {
            vec![
                (RTMR[1], without_partition_table(proven)?),
                (RTMR[2], quoted.values.get(&RTMR[2])?.clone()),
            ]
        }
        _ => return None,
    };
    let names = Vec::from_iter(values.iter().map(|&(index, _)| proven.family.name(index)));
    let mut parts: Vec<&[u8]> = vec![b"careful-whisper/1/boot-digest"];
    for (name, (_, value)) in names.iter().zip(&values) {
        parts.extend([name.as_bytes(), value]);
    }
    Some(Claim::Bytes(of_parts(&parts)[..32].to_vec()))
}

/// RTMR1 as it would be without the GPT event. No program can pass for one: it starts with `MZ`.
fn without_partition_table(proven: &Proven<'_>) -> Option<Vec<u8>> {
    let bank = proven.bank;
    let is_table = |it: &Event| it.data.starts_with(PARTITION_TABLE) && it.measures(bank, &it.data);
    let mut kept = proven.of(RTMR[1]).filter(|event| !is_table(event));
    kept.try_fold(vec![0; bank.size()], |value, event| {
        Some(bank.extend(&value, event.digest(bank)?))
    })
}

fn changed(what: &str) -> Fault {
    Fault::EventLog(format!("{what} in the event log is not what was measured"))
}
