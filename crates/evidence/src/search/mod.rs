//! Finds evidence, endorsements and event logs inside whatever another tool saved them in.
//!
//! The search knows encodings, and not the tools: it recognises each thing by its own bytes. So it
//! never reads a claim from an envelope, and what it finds is checked like any other evidence.
//! It is for files only. Nodes send each other evidence with no wrapper.

mod assemble;
mod budget;
mod carve;
mod fields;
mod item;
mod key_binding;
mod pieces;
mod trees;
mod walk;

use careful_whisper_core::{ATTACHMENT_PREFIX, Platform};

use crate::endorsements::{Endorsements, MAX_ITEMS};
use crate::formats::attachment::Attachment;
use crate::formats::encoding::unwrap;
use crate::formats::event_log::Log;
use crate::formats::x509::Certificate;
use crate::formats::x509::mark::is_marked;
use crate::platforms::azure::{Bundle, Hcl};
use crate::platforms::gce;
use crate::{Anchors, Binding, Evidence, Fault};
use budget::Budget;
use item::{Haul, Kind, Place};
pub use key_binding::KeyBinding;
use pieces::Parts;

/// The most bytes in a file that is searched.
pub const MAX_FILE_BYTES: usize = 8 << 20;

/// All the evidence in one file.
pub struct Search {
    haul: Haul,
    pieces: Vec<Parts>,
    /// The file as one piece of evidence, if it is in a platform's own form.
    plain: Option<Evidence>,
    /// What the other files hold.
    given: Vec<Vec<u8>>,
    notes: Vec<String>,
}

/// One piece of evidence, ready for a [`Registry`](crate::Registry::for_files).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Piece {
    /// With all that belongs to it. Its profile will have `mrseam` and `tcb_date`, if they apply.
    pub evidence: Evidence,
    /// What else was used or passed over.
    pub notes: Vec<String>,
    /// If it was inside a certificate: whether it is for that certificate's key, should it verify.
    pub key_binding: Option<KeyBinding>,
}

impl Search {
    /// Searches `file`, and the `endorsements` that came beside it.
    ///
    /// A quote that Google certifies is taken for `gce`, unless `anchors` names one of its issuers:
    /// that is how a plain TPM is checked.
    pub fn new(file: &[u8], endorsements: &[Vec<u8>], anchors: &Anchors) -> Result<Self, Fault> {
        Fault::at_most(
            Evidence::MAX_ENDORSEMENTS,
            endorsements.len(),
            "the number of endorsements",
        )?;
        let haul = walk_file(file, &mut Budget::default())?;
        let mut notes = Vec::new();
        let given = read_endorsements(endorsements, &mut notes)?;
        let pieces = pieces::group(&haul, &tpm_platform(&haul, &given, anchors)?)?;
        // A damaged report is not recognised, and its verifier can best say what is wrong with it.
        let plain =
            (pieces.is_empty() || is_azure_bundle(file)).then(|| plain(file, &haul)).transpose()?;
        Ok(Self { haul, pieces, plain, given, notes })
    }

    /// Each piece's platform and place in the file. The main one is first, and there always is one.
    pub fn pieces(&self) -> Vec<(Platform, String)> {
        let place = |parts: &Parts| self.haul.items[parts.main].place.to_string();
        match &self.plain {
            Some(evidence) => vec![(evidence.platform.clone(), Place::default().to_string())],
            None => {
                self.pieces.iter().map(|parts| (parts.platform.clone(), place(parts))).collect()
            }
        }
    }

    /// One of [`pieces`](Self::pieces), with the event logs in the file and those in `logs`.
    pub fn piece(&self, index: usize, logs: &[Vec<u8>]) -> Result<Piece, Fault> {
        let count = self.pieces().len();
        if index >= count {
            return Err(Fault::Malformed(format!("there is no such piece: the file has {count}")));
        }
        let mut notes = self.notes.clone();
        let parts = self.pieces.get(index);
        let main = parts.map(|parts| &self.haul.items[parts.main]);
        let mut evidence = match (&self.plain, parts) {
            (Some(plain), _) => plain.clone(),
            (None, Some(parts)) => assemble::evidence(&self.haul, parts, &mut notes)?,
            (None, None) => return Err(Fault::Malformed("the file holds no evidence".into())),
        };
        let endorsements = &mut evidence.endorsements;
        endorsements.extend_from_slice(&self.given);
        if let (Some(parts), Some(main)) = (parts, main) {
            endorsements.extend(assemble::endorsements(
                &self.haul,
                &main.place,
                assemble::room(endorsements)?,
            ));
            let own = assemble::logs(&self.haul, &self.pieces, parts, &mut notes)?;
            endorsements.extend(own.into_iter().map(|log| Attachment::EventLog.write(log)));
        }
        endorsements.extend(logs.iter().map(|log| Attachment::EventLog.write(log)));
        if endorsements.len() < Evidence::MAX_ENDORSEMENTS {
            endorsements.push(Attachment::TcbDetails.write(&[]));
        }
        let key_binding = main.and_then(|main| {
            Some(match (main.holder.as_ref()?, pieces::user_data(main)) {
                (holder, Some(Binding::Exact(user_data))) => key_binding::check(holder, &user_data),
                _ => KeyBinding::Unchecked,
            })
        });
        Ok(Piece { evidence, notes, key_binding })
    }
}

/// The first event log in a file, which may be the log itself.
pub fn event_log(file: &[u8]) -> Result<Vec<u8>, Fault> {
    let found = walk_file(file, &mut Budget::default())?
        .of(Kind::EventLog)
        .next()
        .map(|item| item.bytes.clone());
    let log = found.unwrap_or_else(|| unwrap(file));
    Log::parse(&log).map(|_| log)
}

fn walk_file(file: &[u8], budget: &mut Budget) -> Result<Haul, Fault> {
    Fault::at_most(MAX_FILE_BYTES, file.len(), "a file's size in bytes")?;
    walk::walk(file, budget)
}

fn is_azure_bundle(file: &[u8]) -> bool {
    let is_bundle =
        |json: &[u8]| Bundle::parse(json).is_ok_and(|it| it.hcl_report.starts_with(Hcl::MAGIC));
    file.len() <= Evidence::MAX_BYTES && is_bundle(&unwrap(file))
}

/// The file as it stands, or why it is no evidence.
fn plain(file: &[u8], haul: &Haul) -> Result<Evidence, Fault> {
    let is_structured =
        matches!(unwrap(&file[..file.len().min(1024)]).trim_ascii_start(), [b'{' | b'[', ..]);
    let complaint = if is_azure_bundle(file) {
        return Evidence::from_files(file, &[]);
    } else if haul.of(Kind::EventLog).next().is_some() {
        "the file holds an event log and no evidence; `event-log` shows it, and --event-log checks it against evidence"
    } else if is_token(file) {
        "this is a JWT, in which another verifier gives its verdict; it does not hold the evidence"
    } else if is_structured || file.len() > Evidence::MAX_FILE_BYTES {
        "no evidence was found in the file: it holds no SEV-SNP report, SGX or TDX quote, Nitro document, \
         CCA token, TPM quote or NVIDIA report. Claims that a tool has printed cannot be checked"
    } else {
        return Evidence::from_files(file, &[]);
    };
    Err(Fault::Malformed(complaint.into()))
}

fn is_token(file: &[u8]) -> bool {
    file.trim_ascii_start().starts_with(b"eyJ")
        && file.iter().filter(|&&byte| byte == b'.').count() == 2
}

/// Each file as it is, or what the search finds in it where that is more.
fn read_endorsements(files: &[Vec<u8>], notes: &mut Vec<String>) -> Result<Vec<Vec<u8>>, Fault> {
    let mut budget = Budget::default();
    let mut read = Vec::new();
    for file in files {
        if file.starts_with(ATTACHMENT_PREFIX) {
            read.push(file.clone());
            continue;
        }
        let haul = walk_file(file, &mut budget)?;
        if haul.of(Kind::EventLog).next().is_some() {
            notes.push(
                "an event log among the endorsements was passed over; --event-log replays one"
                    .into(),
            );
        }
        let found = assemble::endorsements(&haul, &Place::default(), MAX_ITEMS);
        let count =
            |endorsements: &[Vec<u8>]| Endorsements::sort(endorsements).map(|it| it.count());
        let as_it_is = vec![unwrap(file)];
        read.extend(if count(&found)? > count(&as_it_is)? { found } else { as_it_is });
    }
    Ok(read)
}

fn tpm_platform(haul: &Haul, given: &[Vec<u8>], anchors: &Anchors) -> Result<Platform, Fault> {
    if haul.of(Kind::TpmQuote).next().is_none() {
        return Ok(Platform::TPM);
    }
    let mut certificates = Endorsements::sort(given)?.certificates;
    certificates.extend(haul.of(Kind::Der).filter_map(|item| Certificate::parse(&item.bytes)));
    let Some(leaf) = certificates.iter().find(|it| gce::names_instance(it)) else {
        return Ok(Platform::TPM);
    };
    let is_anchored = |it: &Certificate| {
        anchors.contains(&it.fingerprint)
            || anchors.contains(&it.key.fingerprint())
            || anchors.certificates.iter().any(|anchor| anchor.subject == it.issuer)
    };
    // An emulator's root is always an anchor.
    let is_plain = !is_marked(leaf) && certificates.iter().any(is_anchored);
    Ok(if is_plain { Platform::TPM } else { Platform::GCE })
}
