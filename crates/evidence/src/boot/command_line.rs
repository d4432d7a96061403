//! The kernel's command line, as GRUB and systemd-boot measure it.
//!
//! GRUB's hash leaves out the prefix that tells a command from a command line, so a forger may swap
//! prefixes. The claim is therefore given only if the rest of the register agrees with it.

use careful_whisper_core::Claim;

use super::{Findings, Proven, changed};
use crate::Fault;
use crate::formats::digest::Hash;
use crate::formats::event_log::{Event, Family, RTMR};

/// Upstream's, then Red Hat's.
const LINE_PREFIXES: [&str; 2] = ["kernel_cmdline: ", "grub_kernel_cmdline "];
const COMMAND_PREFIXES: [&str; 2] = ["grub_cmd: ", "grub_cmd "];
const OTHER_PREFIXES: [&str; 1] = ["module_cmdline: "];
const LOAD_COMMANDS: [&str; 3] = ["linux", "linuxefi", "linux16"];
/// The most that Linux takes on any architecture.
const MAX_BYTES: usize = 4096;

#[derive(PartialEq, Eq)]
enum Reading {
    GrubLine(String),
    SystemdLine(String),
    GrubCommand(String),
    /// Its data is not what was hashed, so it could stand for anything.
    Opaque,
}

pub(super) fn find(proven: &Proven<'_>, findings: &mut Findings) -> Result<(), Fault> {
    let registers: &[u32] = if proven.family == Family::Pcr { &[8, 12] } else { &RTMR[2..3] };
    let mut readings = Vec::new();
    let mut first = None;
    for (place, event) in proven.events.iter().enumerate() {
        if !registers.contains(&event.index) {
            continue;
        }
        let reading = read(event, proven.bank)?;
        if let Reading::GrubLine(line) | Reading::SystemdLine(line) = &reading
            && first.get_or_insert((place, line.clone())).1 != *line
        {
            return Err(Fault::EventLog("the event log has two different command lines".into()));
        }
        readings.push(reading);
    }
    let Some((place, line)) = first else { return Ok(()) };
    let doubt = if place >= proven.before_handover {
        "it was measured after the kernel had started"
    } else if !registers.iter().all(|index| proven.registers.contains(index)) {
        "PCRs 8 and 12 are not both quoted and in the log"
    } else if proven.family == Family::Pcr && readings.contains(&Reading::Opaque) {
        // RTMR2 also has the digests of files, so there this test cannot be made.
        "PCR 8 or 12 has an event that cannot be read"
    } else if !agrees_with_grub(&line, &readings) {
        "GRUB's linux command differs from it"
    } else if line.len() > MAX_BYTES {
        "it is longer than any kernel takes"
    } else {
        findings.claims.push(("kernel_cmdline", Claim::Text(line)));
        return Ok(());
    };
    findings.warnings.push(format!("the log's command line is not taken as a claim: {doubt}"));
    Ok(())
}

fn read(event: &Event, bank: Hash) -> Result<Reading, Fault> {
    // Some builds of GRUB log a stray byte after the NUL.
    let terminated = event.data.split(|&byte| byte == 0).next().unwrap_or_default();
    let after =
        |prefixes: &[&str]| prefixes.iter().find_map(|it| terminated.strip_prefix(it.as_bytes()));
    let proved = |text: &[u8]| {
        let is_measured =
            event.measures(bank, text) || event.measures(bank, &[text, &[0]].concat());
        is_measured.then(|| String::from_utf8(text.into()).ok()).flatten()
    };
    if let Some(line) = after(&LINE_PREFIXES) {
        return proved(line).map(Reading::GrubLine).ok_or_else(|| changed("the command line"));
    } else if let Some(command) = after(&COMMAND_PREFIXES).or_else(|| after(&OTHER_PREFIXES)) {
        return Ok(proved(command).map_or(Reading::Opaque, Reading::GrubCommand));
    }
    Ok(systemd_line(event, bank).map_or(Reading::Opaque, Reading::SystemdLine))
}

/// UTF-16. Older releases log one byte of the final NUL too few.
fn systemd_line(event: &Event, bank: Hash) -> Option<String> {
    let mut data = event.data.clone();
    data.resize(data.len().next_multiple_of(2), 0);
    let units = Vec::from_iter(data.as_chunks().0.iter().map(|&unit| u16::from_le_bytes(unit)));
    let text = String::from_utf16(&units).ok()?;
    // The NUL keeps one of GRUB's commands, which have none, from passing for UTF-16.
    let line = text.strip_suffix('\0')?;
    let is_text = line.is_ascii() && !line.contains('\0');
    (is_text && event.measures(bank, &data)).then(|| line.into())
}

/// Whether GRUB, if it is what booted, loaded a kernel with these arguments and with no others.
fn agrees_with_grub(line: &str, readings: &[Reading]) -> bool {
    // GRUB adds quotes and escapes to the line, which the command lacks.
    let words = |text: &str| {
        text.replace(['"', '\'', '\\'], "").split_whitespace().map(String::from).collect::<Vec<_>>()
    };
    let mut loads = readings
        .iter()
        .filter_map(|reading| {
            let Reading::GrubCommand(command) = reading else { return None };
            let (name, arguments) = command.split_once(' ')?;
            LOAD_COMMANDS.contains(&name).then_some(arguments)
        })
        .peekable();
    let is_grub = readings.iter().any(|it| matches!(it, Reading::GrubLine(_)));
    let expected = words(line);
    (!is_grub || loads.peek().is_some()) && loads.all(|arguments| words(arguments) == expected)
}
