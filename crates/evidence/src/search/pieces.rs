//! Groups what was found into pieces of evidence, and ranks them.

use careful_whisper_core::Platform;

use super::item::{Haul, Item, Kind, Table};
use crate::formats::cbor::Cbor;
use crate::formats::cose::Sign1;
use crate::formats::digest::Hash;
use crate::platforms::azure::{Hcl, Silicon};
use crate::platforms::snp::{self, at};
use crate::platforms::tpm::{self, Values};
use crate::platforms::{intel, nitrotpm, vtpm};
use crate::{Binding, Fault};

const MAX_PIECES: usize = 256;

/// The parts of one piece, by their place among the items.
pub(super) struct Parts {
    pub platform: Platform,
    pub main: usize,
    /// Azure's vTPM quote and TD quote, a vTPM's CPU report, or further NVIDIA devices.
    pub others: Vec<usize>,
}

/// All pieces, the one that proves most first.
pub(super) fn group(haul: &Haul, vtpm_platform: &Platform) -> Result<Vec<Parts>, Fault> {
    let items = &haul.items;
    let mut pieces = Vec::<Parts>::new();
    for (at, item) in items.iter().enumerate() {
        let Some(platform) = platform(item, vtpm_platform) else { continue };
        let is_copy = |piece: &Parts| {
            [piece.main].iter().chain(&piece.others).any(|&held| items[held].bytes == item.bytes)
        };
        if pieces.iter().any(is_copy) {
            continue;
        }
        let answers_alike = |piece: &&mut Parts| {
            let first = &items[piece.main];
            item.kind == Kind::NvidiaReport && first.bytes.get(..36) == item.bytes.get(..36)
        };
        match pieces.iter_mut().find(answers_alike) {
            Some(devices) => devices.others.push(at),
            None => pieces.push(Parts { platform, main: at, others: Vec::new() }),
        }
        Fault::at_most(MAX_PIECES, pieces.len(), "the number of pieces of evidence")?;
    }
    for piece in &mut pieces {
        add_companions(piece, items);
    }
    let absorbed = Vec::from_iter(pieces.iter().flat_map(|piece| piece.others.clone()));
    pieces.retain(|piece| !absorbed.contains(&piece.main));
    pieces.sort_by_key(|piece| rank(piece, &items[piece.main]));
    Ok(pieces)
}

fn platform(item: &Item, vtpm_platform: &Platform) -> Option<Platform> {
    Some(match item.kind {
        Kind::SnpReport => Platform::SEV_SNP,
        Kind::IntelQuote if (intel::TDX.recognises)(&item.bytes) => Platform::TDX,
        Kind::IntelQuote => Platform::SGX,
        Kind::NitroDocument if (nitrotpm::NITROTPM.recognises)(&item.bytes) => Platform::NITROTPM,
        Kind::NitroDocument => Platform::NITRO,
        Kind::CcaToken => Platform::CCA,
        Kind::TpmQuote => vtpm_platform.clone(),
        Kind::HclReport => Platform::AZURE,
        Kind::NvidiaReport => Platform::NVIDIA,
        _ => return None,
    })
}

fn add_companions(piece: &mut Parts, items: &[Item]) {
    let main = &items[piece.main];
    // Of equals the first, as `max_by_key` takes the last.
    let nearest = |fits: &dyn Fn(&Item) -> bool| {
        let fitting = items.iter().enumerate().rev().filter(|(_, item)| fits(item));
        fitting.max_by_key(|(_, item)| item.place.closeness(&main.place)).map(|(at, _)| at)
    };
    if piece.platform == Platform::AZURE {
        let is_tdx = Hcl::parse(&main.bytes).is_ok_and(|hcl| hcl.silicon == Silicon::Tdx);
        match nearest(&|item| item.kind == Kind::TpmQuote) {
            Some(quote) => {
                piece.others.push(quote);
                piece.others.extend(nearest(&|item| is_tdx && item.kind == Kind::IntelQuote));
            }
            None if !is_tdx => piece.platform = Platform::SEV_SNP,
            None => {}
        }
    } else if [Platform::GCE, Platform::NITROTPM].contains(&piece.platform)
        && let Some(ours) = user_data(main)
    {
        let is_ours = |item: &Item| {
            let is_cpu = item.kind == Kind::SnpReport || (intel::TDX.recognises)(&item.bytes);
            is_cpu && user_data(item).is_some_and(|theirs| vtpm::is_same_user_data(&ours, &theirs))
        };
        piece.others.extend(nearest(&is_ours));
    }
}

/// Lower is better.
fn rank(piece: &Parts, main: &Item) -> u8 {
    let bank = || Some(tpm::Quote::parse(&main.bytes).ok()?.0.selection.main_bank());
    match piece.platform.as_str() {
        "azure" | "gce" | "nitrotpm" if !piece.others.is_empty() => 0,
        "nitrotpm" => 2,
        "gce" | "tpm" if bank() == Some(Hash::Sha256) => 3,
        "gce" | "tpm" if bank() != Some(Hash::Sha1) => 4,
        "gce" | "tpm" => 5,
        "nvidia" => 6,
        // A TD report with no quote of either kind.
        "azure" => 7,
        _ => 1,
    }
}

/// What the item says it was made for, unverified.
pub(super) fn user_data(item: &Item) -> Option<Binding> {
    let bytes = &item.bytes;
    Some(match item.kind {
        Kind::SnpReport => {
            Binding::Exact(snp::Report::parse(bytes).ok()?.0.bytes(at::REPORT_DATA).into())
        }
        Kind::IntelQuote => Binding::Exact(intel::Quote::parse(bytes).ok()?.report_data().into()),
        Kind::TpmQuote => tpm::Quote::parse(bytes).ok()?.0.binding(),
        Kind::NitroDocument => {
            let document = Sign1::parse(bytes, "").ok()?.claims;
            Binding::Exact(document.get("user_data").and_then(Cbor::bytes)?.into())
        }
        _ => return None,
    })
}

/// The signatures that could be a TPM quote's, the likeliest first.
pub(super) fn signatures<'a>(haul: &'a Haul, item: &Item) -> Vec<&'a [u8]> {
    let Ok((quote, _)) = tpm::Quote::parse(&item.bytes) else { return Vec::new() };
    let mut found = haul.near(Kind::TpmSignature, &item.place);
    let is_bare = |blob: &&Item| !quote.signatures([&blob.bytes[..]].into_iter()).is_empty();
    found.extend(haul.of(Kind::Blob).filter(is_bare));
    // A name decides only the order of trying.
    let likelihood = |it: &&Item| {
        (it.place.closeness(&item.place), it.kind == Kind::TpmSignature, it.place.mentions("sig"))
    };
    found.sort_by_cached_key(|it| std::cmp::Reverse(likelihood(it)));
    let kind = found.first().map(|it| it.kind);
    found.into_iter().filter(|it| Some(it.kind) == kind).take(3).map(|it| &it.bytes[..]).collect()
}

/// The values that a TPM quote proves, or else the nearest that pose as its values.
pub(super) fn pcr_values(haul: &Haul, item: &Item) -> Option<Values> {
    let (quote, _) = tpm::Quote::parse(&item.bytes).ok()?;
    let selection = &quote.selection;
    let tables = haul.tables.iter().filter_map(|(place, table)| {
        let values = match table {
            Table::ByIndex(table) => Values::from_table(table, selection),
            Table::List(list) => Values::from_list(list, selection),
        };
        Some((place, values?))
    });
    let blobs =
        haul.of(Kind::Blob).filter_map(|it| Some((&it.place, Values::read(&it.bytes, selection)?)));
    let offered =
        tables.chain(blobs).filter(|(_, values)| values.is_labelled || quote.is_of(values));
    let best =
        offered.max_by_key(|(place, values)| (quote.is_of(values), place.closeness(&item.place)));
    best.map(|(_, values)| values)
}
