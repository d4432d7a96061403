//! Which PCRs a quote covers, and their values in the forms that tools save.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use careful_whisper_core::text;
use serde_json::{Value, json};

use crate::boot::Registers;
use crate::checks::Check;
use crate::formats::digest::Hash;
use crate::formats::encoding::json_bytes;
use crate::formats::event_log::{Family, Log};
use crate::formats::reader::Reader;
use crate::formats::tpm2::{self, Writer};

/// The PCRs of a PC Client TPM, and so those that a policy can name.
pub(super) const COUNT: u8 = 24;

/// A bank and an index in it.
type Pcr = (Hash, u8);

/// `TPML_PCR_SELECTION`: banks in the order in which they are hashed, each with a mask.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Selection(Vec<(Hash, u32)>);

impl Selection {
    pub fn new(bank: Hash, indices: impl IntoIterator<Item = u8>) -> Self {
        Self(vec![(bank, indices.into_iter().fold(0, |mask, index| mask | 1 << index))])
    }

    pub fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let count = reader.be32()?;
        Self::from_banks(count, || {
            let (bank, [size]) = (reader.be16()?, reader.array()?);
            Some((bank, reader.take((*size).into())?))
        })
    }

    fn from_banks<'a>(
        count: u32,
        mut next: impl FnMut() -> Option<(u16, &'a [u8])>,
    ) -> Option<Self> {
        let mut banks: Vec<(Hash, u32)> = Vec::new();
        for _ in 0..count {
            let (bank, mask) = next().filter(|(_, mask)| mask.len() <= 4)?;
            let mask = u32::from_le_bytes(crate::formats::reader::padded(mask));
            if mask != 0 {
                let bank =
                    tpm2::hash_of(bank).filter(|&bank| banks.iter().all(|it| it.0 != bank))?;
                banks.push((bank, mask));
            }
        }
        Some(Self(banks))
    }

    pub fn to_wire(&self) -> Vec<u8> {
        let bank = |out: Writer, &(bank, mask): &(Hash, u32)| {
            out.u16(tpm2::id_of(bank)).raw(&[3]).raw(&mask.to_le_bytes()[..3])
        };
        self.0.iter().fold(Writer::default().u32(self.0.len() as u32), bank).0
    }

    pub fn pcrs(&self) -> impl Iterator<Item = Pcr> {
        self.0.iter().flat_map(|&(bank, mask)| indices(mask).map(move |index| (bank, index)))
    }

    /// The bank whose values become `pcr0` and so on: SHA-256 if it is quoted, or the strongest.
    pub fn main_bank(&self) -> Hash {
        let banks = self.0.iter().map(|&(bank, _)| bank);
        banks.max_by_key(|&bank| (bank == Hash::Sha256, bank)).unwrap_or(Hash::Sha256)
    }

    pub fn to_json(&self) -> Value {
        self.0.iter().map(|&(bank, mask)| (bank.name(), Vec::from_iter(indices(mask)))).collect()
    }
}

fn indices(mask: u32) -> impl Iterator<Item = u8> {
    (0..32).filter(move |index| mask >> index & 1 == 1)
}

/// As tpm2-tools writes it: `sha1:0,1+sha256:0,7`.
impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bank = |&(bank, mask): &(Hash, u32)| {
            let indices: Vec<_> = indices(mask).map(|index| index.to_string()).collect();
            format!("{}:{}", bank.name(), indices.join(","))
        };
        f.write_str(&self.0.iter().map(bank).collect::<Vec<_>>().join("+"))
    }
}

/// One bank only, which is all that an attester quotes.
impl FromStr for Selection {
    type Err = String;

    fn from_str(selection: &str) -> Result<Self, String> {
        let read = || {
            let (bank, list) = selection.split_once(':')?;
            let index = |it: &str| it.trim().parse().ok().filter(|&index| index < COUNT);
            let indices: Vec<u8> = list.split(',').map(index).collect::<Option<_>>()?;
            Some(Self::new(Hash::named(bank.trim())?, indices))
        };
        read().ok_or_else(|| {
            let shown = text::printable(selection);
            format!("\"{shown}\" is not a PCR selection; write it like \"sha256:0,4,9\", with PCRs 0 to 23")
        })
    }
}

/// A value of the right size for each PCR of a selection, in its order.
pub(crate) struct Values {
    values: Vec<(Pcr, Vec<u8>)>,
    /// The source said that it holds PCRs, so a wrong digest is a fault and not another kind of file.
    pub is_labelled: bool,
}

impl Values {
    fn collect(
        selection: &Selection,
        is_labelled: bool,
        mut value: impl FnMut(Pcr) -> Option<Vec<u8>>,
    ) -> Option<Self> {
        // Without the sizes, bytes could shift between neighbours and leave the digest as it is.
        let sized = |pcr: Pcr| Some((pcr, value(pcr).filter(|value| value.len() == pcr.0.size())?));
        Some(Self { values: selection.pcrs().map(sized).collect::<Option<_>>()?, is_labelled })
    }

    /// What the PCRs hold after the events of `logs`. Without any they hold zeros, but ones in
    /// those of a dynamic launch.
    pub fn replayed(selection: &Selection, logs: &[Log]) -> Self {
        let mut values = Vec::new();
        for &(bank, mask) in &selection.0 {
            let replays = logs.iter().filter_map(|log| log.replay(bank));
            let replayed: BTreeMap<_, _> = replays.flatten().collect();
            for index in indices(mask) {
                let at_reset = vec![if (17..=22).contains(&index) { 0xff } else { 0 }; bank.size()];
                values.push((
                    (bank, index),
                    replayed.get(&index.into()).cloned().unwrap_or(at_reset),
                ));
            }
        }
        Self { values, is_labelled: false }
    }

    /// From values by index, whose sizes tell their banks.
    pub fn from_table(table: &[(u8, Vec<u8>)], selection: &Selection) -> Option<Self> {
        Self::collect(selection, true, |(bank, index)| {
            let entry = table.iter().find(|(at, value)| *at == index && value.len() == bank.size());
            entry.map(|(_, value)| value.clone())
        })
    }

    /// From a list of the selected PCRs, or of a whole bank.
    pub fn from_list(list: &[Vec<u8>], selection: &Selection) -> Option<Self> {
        if list.len() == selection.pcrs().count() {
            let mut list = list.iter();
            return Self::collect(selection, true, |_| list.next().cloned());
        }
        Self::collect(selection, true, |(_, index)| list.get(usize::from(index)).cloned())
    }

    /// From a file: the values end to end, tpm2-tools' binary form or its text, or JSON by bank.
    pub fn read(content: &[u8], selection: &Selection) -> Option<Self> {
        if let Some(labelled) =
            serialized(content).or_else(|| json_map(content)).or_else(|| listing(content))
        {
            return Self::collect(selection, true, |pcr| labelled.get(&pcr).cloned());
        }
        let mut reader = Reader(content);
        let values =
            Self::collect(selection, false, |(bank, _)| reader.take(bank.size()).map(Vec::from));
        values.filter(|_| reader.0.is_empty())
    }

    pub fn into_list(self) -> Vec<Vec<u8>> {
        self.values.into_iter().map(|(_, value)| value).collect()
    }

    pub fn concat(&self) -> Vec<u8> {
        self.values.iter().flat_map(|(_, value)| value).copied().collect()
    }

    pub fn registers(&self, bank: Hash) -> Registers {
        let of_bank = self.values.iter().filter(|((found, _), _)| *found == bank);
        let values = of_bank.map(|((_, index), value)| (u32::from(*index), value.clone()));
        Registers { family: Family::Pcr, bank, values: values.collect() }
    }

    /// By bank and index, as [`Self::read`] takes them back.
    pub fn to_json(&self) -> Value {
        let mut json = json!({});
        for ((bank, index), value) in &self.values {
            json[bank.name()][index.to_string()] = const_hex::encode(value).into();
        }
        json
    }

    pub fn note(&self, check: &mut Check<'_>, main_bank: Hash) {
        for ((bank, index), value) in &self.values {
            if *bank == main_bank && *index < COUNT {
                check.fact(format!("pcr{index}"), &value[..]);
            }
        }
        check.show("pcrs", self.to_json());
    }
}

/// tpm2-tools' "serialized" form: the C structures `TPML_PCR_SELECTION` and `TPML_DIGEST` as they
/// lie in little-endian memory.
fn serialized(content: &[u8]) -> Option<BTreeMap<Pcr, Vec<u8>>> {
    let mut reader = Reader(content);
    let count = reader.le32()?;
    let mut banks = reader.take(16 * 8)?.chunks(8);
    let selection = Selection::from_banks(count, || {
        let mut bank = Reader(banks.next()?);
        let (hash, [size]) = (bank.le16()?, bank.array()?);
        Some((hash, bank.take((*size).into())?))
    })?;
    let mut digests = Vec::new();
    for _ in 0..reader.le32()? {
        let count = reader.le32()?;
        let slots = reader.take(8 * 66)?.chunks(66);
        for mut slot in slots.take(count as usize).map(Reader) {
            let size = slot.le16()?;
            digests.push(slot.take(size.into())?.to_vec());
        }
    }
    (reader.0.is_empty() && !digests.is_empty()).then(|| selection.pcrs().zip(digests).collect())
}

/// `{"sha256": {"0": "…"}}`, as `verify` prints them, perhaps under `pcrs`.
fn json_map(content: &[u8]) -> Option<BTreeMap<Pcr, Vec<u8>>> {
    let json: Value = serde_json::from_slice(content).ok()?;
    let mut values = BTreeMap::new();
    for (bank, pcrs) in json.get("pcrs").unwrap_or(&json).as_object()? {
        for (index, value) in pcrs.as_object()? {
            values.insert((Hash::named(bank)?, index.parse().ok()?), json_bytes(value)?);
        }
    }
    Some(values)
}

/// What `tpm2_pcrread` and `tpm2_quote` print: a bank's name, then a line for each PCR.
fn listing(content: &[u8]) -> Option<BTreeMap<Pcr, Vec<u8>>> {
    let mut bank = None;
    let mut values = BTreeMap::new();
    for (key, value) in
        std::str::from_utf8(content).ok()?.lines().filter_map(|line| line.split_once(':'))
    {
        match (bank, key.trim().parse(), text::parse_hex(value)) {
            (Some(bank), Ok(index), Ok(value)) => drop(values.insert((bank, index), value)),
            _ => bank = Hash::named(key.trim()),
        }
    }
    (!values.is_empty()).then_some(values)
}
