//! The binary log of the TCG PC Client Platform Firmware Profile, which TDX's CCEL shares.

use super::{Event, Family, Log, NO_ACTION, RTMR};
use crate::Fault;
use crate::formats::digest::Hash;
use crate::formats::reader::Reader;
use crate::formats::tpm2;

const SPEC_ID: &[u8] = b"Spec ID Event03\0";
/// Where the first event's data starts, in the SHA-1 layout that a header has too.
const FIRST_DATA: usize = 32;
const MAX_ALGORITHMS: u32 = 16;

/// The algorithms of a log, each with the size of its digests.
type Sizes = Vec<(u16, usize)>;

enum Layout {
    /// TPM 1.2's, with one digest and no header.
    Sha1,
    Agile(Sizes),
}

pub(crate) fn has_header(bytes: &[u8]) -> bool {
    bytes.get(FIRST_DATA..).is_some_and(|data| data.starts_with(SPEC_ID))
}

/// The attestation agent keeps its tagged events in a file of their own, with no header.
fn is_agent_log(bytes: &[u8]) -> bool {
    matches!(bytes, [1..=4, 0, 0, 0, 6, 0, 0, 0, 1, 0, 0, 0, 0x0c, 0, ..])
}

/// A SHA-1 log starts in PCR 0, with a note, or with the firmware's code or version.
fn is_sha1_log(bytes: &[u8]) -> bool {
    let has_short_data = matches!(bytes.get(28..FIRST_DATA), Some([1..=0xff, 0, 0, 0]));
    matches!(bytes, [0, 0, 0, 0, 1 | 3 | 7 | 8, 0, 0, 0, ..]) && has_short_data
}

pub(crate) fn is_log(bytes: &[u8]) -> bool {
    has_header(bytes) || is_agent_log(bytes) || is_sha1_log(bytes)
}

/// Reads a whole log, which only padding may follow.
pub(super) fn parse(bytes: &[u8]) -> Result<(Log, usize), Fault> {
    let (log, size) = parse_start(bytes)?;
    if !is_padding(&bytes[size..]) {
        let count = log.events.len();
        return Err(Fault::Malformed(format!(
            "the event log is truncated or malformed after {count} events, at byte {size}"
        )));
    }
    Ok((log, size))
}

/// Reads as many events as there are at the start of `bytes`.
pub(crate) fn parse_start(bytes: &[u8]) -> Result<(Log, usize), Fault> {
    let mut reader = Reader(bytes);
    let layout = if has_header(bytes) {
        Layout::Agile(header(&mut reader).ok_or_else(|| Fault::malformed("the log's header"))?)
    } else if is_agent_log(bytes) {
        Layout::Agile(vec![(tpm2::id_of(Hash::Sha384), Hash::Sha384.size())])
    } else {
        Layout::Sha1
    };
    let mut log = Log { family: Family::Pcr, events: Vec::new() };
    let mut rest = reader.0;
    while let Some(event) = event(&mut reader, &layout) {
        log.push(event)?;
        rest = reader.0;
    }
    // A TPM's log always has the firmware in PCR 0, where a TD has it in MRTD, with no event.
    let is_in_rtmrs = log.extending().all(|event| RTMR.contains(&event.index));
    if is_in_rtmrs && log.banks() == [Hash::Sha384].into() {
        log.family = Family::Rtmr;
    }
    Ok((log, bytes.len() - rest.len()))
}

fn is_padding(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| matches!(byte, 0 | 0xff))
}

fn header(reader: &mut Reader<'_>) -> Option<Sizes> {
    let data = event(reader, &Layout::Sha1)?.data;
    let mut fields = Reader(&data);
    let _signature_class_and_version = fields.take(24)?;
    let count = fields.le32().filter(|count| (1..=MAX_ALGORITHMS).contains(count))?;
    (0..count).map(|_| Some((fields.le16()?, fields.le16()?.into()))).collect()
}

fn event(reader: &mut Reader<'_>, layout: &Layout) -> Option<Event> {
    if is_padding(reader.0.get(..12)?) {
        return None;
    }
    let index = reader.le32()?;
    let kind = reader.le32()?;
    let digests = match layout {
        Layout::Sha1 => vec![(Hash::Sha1, reader.take(Hash::Sha1.size())?.to_vec())],
        Layout::Agile(sizes) => digests(reader, sizes)?,
    };
    let data = reader.le32_sized()?;
    // Windows writes its notes under an index of all ones.
    (index < 32 || kind == NO_ACTION).then(|| Event { index, kind, digests, data: data.into() })
}

/// Leaves out those of an algorithm that no quote here can use, such as SM3.
fn digests(reader: &mut Reader<'_>, sizes: &Sizes) -> Option<Vec<(Hash, Vec<u8>)>> {
    let mut digests = Vec::new();
    for _ in 0..reader.le32().filter(|&count| count <= MAX_ALGORITHMS)? {
        let algorithm = reader.le16()?;
        let &(_, size) = sizes.iter().find(|(listed, _)| *listed == algorithm)?;
        let digest = reader.take(size)?;
        let bank = tpm2::hash_of(algorithm).filter(|bank| bank.size() == size);
        digests.extend(bank.map(|bank| (bank, digest.to_vec())));
    }
    Some(digests)
}

/// Writes a log of one bank, as firmware would.
pub(crate) fn write(events: &[Event], bank: Hash) -> Vec<u8> {
    let word = |value: usize| (value as u32).to_le_bytes();
    let algorithm = tpm2::id_of(bank).to_le_bytes();
    let class_and_version = [0, 0, 0, 0, 0, 2, 0, 2];
    let sizes = [&word(1)[..], &algorithm, &word(bank.size())[..2], &[0]].concat();
    let spec = [SPEC_ID, &class_and_version, &sizes].concat();
    let mut log =
        [&word(0)[..], &NO_ACTION.to_le_bytes(), &[0; 20], &word(spec.len()), &spec].concat();
    for event in events {
        log.extend([event.index, event.kind, 1].into_iter().flat_map(u32::to_le_bytes));
        log.extend(algorithm);
        log.extend(event.digest(bank).unwrap_or_default());
        log.extend(word(event.data.len()));
        log.extend(&event.data);
    }
    log
}
