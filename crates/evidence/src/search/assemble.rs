//! Makes one piece into evidence as a node would send it.

use careful_whisper_core::Platform;

use super::item::{Haul, Item, Kind, Place};
use super::pieces::{self, Parts};
use crate::endorsements::{Endorsements, MAX_ITEMS};
use crate::formats::attachment::Attachment;
use crate::formats::event_log::{Family, Log};
use crate::platforms::azure::{Bundle, Hcl};
use crate::{Evidence, Fault};

/// The piece's own parts. `notes` gets what a person should know of them.
pub(super) fn evidence(
    haul: &Haul,
    parts: &Parts,
    notes: &mut Vec<String>,
) -> Result<Evidence, Fault> {
    let main = &haul.items[parts.main];
    let others = parts.others.iter().map(|&at| &haul.items[at]);
    let mut evidence = Evidence::new(parts.platform.clone(), main.bytes.clone(), Vec::new());
    let endorsements = &mut evidence.endorsements;
    match main.kind {
        Kind::HclReport if parts.platform == Platform::AZURE => {
            evidence.bytes = azure_bundle(haul, main, others)?.to_json();
            return Ok(evidence);
        }
        Kind::HclReport => {
            evidence.bytes = Hcl::parse(&main.bytes)?.hardware_report.into();
            notes.push(
                "this is Azure's HCL report with no vTPM quote, so only the SEV-SNP report in it was \
                 checked, which measures the paravisor and not the guest"
                    .into(),
            );
        }
        Kind::TpmQuote => {
            endorsements.extend(pieces::signatures(haul, main).into_iter().map(Vec::from));
            endorsements
                .extend(pieces::pcr_values(haul, main).map(|it| it.to_json().to_string().into()));
        }
        _ => {}
    }
    let kind =
        if main.kind == Kind::NvidiaReport { Attachment::Device } else { Attachment::CpuReport };
    endorsements.extend(others.map(|item| kind.write(&item.bytes)));
    Ok(evidence)
}

fn azure_bundle<'a>(
    haul: &Haul,
    hcl: &Item,
    mut others: impl Iterator<Item = &'a Item>,
) -> Result<Bundle, Fault> {
    let quote = others.next().ok_or_else(|| {
        Fault::Malformed(
            "this is Azure's HCL report alone, whose TD report proves nothing off its machine; the \
             evidence also has the TD quote and the vTPM's quote"
                .into(),
        )
    })?;
    let signature = pieces::signatures(haul, quote).first().map(|it| it.to_vec());
    let remedy = "it belongs beside the quote";
    Ok(Bundle {
        message: quote.bytes.clone(),
        signature: signature.ok_or_else(|| Fault::missing("the vTPM quote's signature", remedy))?,
        pcrs: pieces::pcr_values(haul, quote).map(|values| values.into_list()).unwrap_or_default(),
        hcl_report: hcl.bytes.clone(),
        td_quote: others.next().map(|item| item.bytes.clone()).unwrap_or_default(),
        vcek: Vec::new(),
    })
}

/// The certificates, CRLs, keys and documents closest to `place`, as many as there is room for.
pub(super) fn endorsements(haul: &Haul, place: &Place, room: usize) -> Vec<Vec<u8>> {
    let mut chosen: Vec<&Item> = Vec::new();
    for item in [Kind::Document, Kind::Der].into_iter().flat_map(|kind| haul.near(kind, place)) {
        if chosen.len() < room && chosen.iter().all(|held| held.bytes != item.bytes) {
            chosen.push(item);
        }
    }
    let (ders, documents): (Vec<_>, Vec<_>) =
        chosen.into_iter().partition(|it| it.kind == Kind::Der);
    let packed = Vec::from_iter(ders.iter().flat_map(|item| &item.bytes).copied());
    let documents = documents.into_iter().map(|item| item.bytes.clone());
    documents.chain([packed]).filter(|it| !it.is_empty()).collect()
}

/// How many more certificates, CRLs, keys and documents a verifier would read.
pub(super) fn room(endorsements: &[Vec<u8>]) -> Result<usize, Fault> {
    Ok(MAX_ITEMS.saturating_sub(Endorsements::sort(endorsements)?.count()))
}

fn family(platform: &Platform) -> Option<Family> {
    match platform.as_str() {
        "tdx" => Some(Family::Rtmr),
        "tpm" | "gce" | "nitrotpm" | "azure" => Some(Family::Pcr),
        _ => None,
    }
}

/// The logs in the file that belong to this piece: of its kind, and closer to no other of that kind.
pub(super) fn logs<'a>(
    haul: &'a Haul,
    all: &[Parts],
    parts: &Parts,
    notes: &mut Vec<String>,
) -> Result<Vec<&'a [u8]>, Fault> {
    let ours = family(&parts.platform);
    let mut logs = Vec::new();
    for log in haul.of(Kind::EventLog) {
        let closeness = |piece: &Parts| haul.items[piece.main].place.closeness(&log.place);
        let mut rivals = all.iter().filter(|piece| family(&piece.platform) == ours);
        let is_nearest = ours.is_some() && rivals.all(|rival| closeness(rival) <= closeness(parts));
        if !is_nearest || Some(Log::parse(&log.bytes)?.0.family) != ours {
            notes.push(format!(
                "the event log in {} is not this evidence's, and was passed over",
                log.place
            ));
        } else if !logs.contains(&&log.bytes[..]) {
            notes.push(format!("the event log is in {}", log.place));
            logs.push(&log.bytes[..]);
        }
    }
    Ok(logs)
}
