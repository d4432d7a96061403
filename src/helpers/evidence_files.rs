//! What `verify` and `policy new` share: their flags, and checking the files that those name.

use std::fs::{self, File};
use std::io::Read;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context as _, Result, anyhow, ensure};
use careful_whisper_core::policy::Policy;
use careful_whisper_core::text::printable;
use careful_whisper_core::{ATTACHMENT_PREFIX, Platform, Timestamp};
use careful_whisper_evidence::search::{self, KeyBinding, Search};
use careful_whisper_evidence::{
    Anchors, Context, Evidence, Fault, Registry, Verified, VerifyError,
};
use careful_whisper_node::PolicyFile;

/// A piece of evidence, and what to check it with.
#[derive(clap::Args)]
pub struct EvidenceFiles {
    /// A report, quote, document or token, alone or as another tool saved it (- for standard input)
    file: PathBuf,
    /// Certificates, CRLs, collateral, keys, signatures or PCR values: a file, or a folder of them
    #[arg(long, value_name = "PATH")]
    endorsements: Vec<PathBuf>,
    /// An event log, which has to replay to the evidence. One inside the evidence needs no flag
    #[arg(long, value_name = "FILE")]
    event_log: Vec<PathBuf>,
    /// Which piece to check, if the file holds several [default: the main one]
    #[arg(long, value_name = "N")]
    piece: Option<NonZeroUsize>,
    /// A root to trust besides the vendors', or a CCA or TPM key
    #[arg(long, value_name = "FILE")]
    trust_anchor: Vec<PathBuf>,
    /// Check dates as of this time, such as 2026-01-31T12:00:00Z [default: now]
    #[arg(long, value_name = "TIME")]
    at: Option<Timestamp>,
    /// A policy, whose roots are trusted too
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
}

/// Evidence that could be checked.
pub struct Checked {
    pub platform: Platform,
    /// An error here is a rejection.
    pub outcome: Result<Verified, VerifyError>,
    pub policy: Option<Policy>,
    /// About the files, not the evidence.
    pub warnings: Vec<String>,
    pub source: Source,
}

/// Where in its file the evidence was.
#[derive(serde::Serialize)]
pub struct Source {
    pub found_in: String,
    pub notes: Vec<String>,
    /// All pieces, if the file has several.
    pub pieces: Vec<Listed>,
    pub key_binding: Option<KeyBinding>,
}

#[derive(serde::Serialize)]
pub struct Listed {
    pub piece: usize,
    pub platform: Platform,
    pub found_in: String,
    pub checked: bool,
}

impl Source {
    /// For people. There are none for a file that is plain evidence.
    pub fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        if self.found_in != "the file" {
            lines.push(format!("the evidence is in {}", self.found_in));
        }
        lines.extend_from_slice(&self.notes);
        for Listed { piece, platform, found_in, .. } in self.pieces.iter().filter(|it| !it.checked)
        {
            lines.push(format!(
                "passed over: {platform} evidence in {found_in}, which --piece {piece} checks"
            ));
        }
        lines.extend(self.key_binding.and_then(|binding| match binding {
            KeyBinding::Bound => Some("the evidence is bound to the certificate's key".into()),
            _ => None,
        }));
        lines
    }
}

impl EvidenceFiles {
    /// Fails if the evidence could not be checked.
    pub fn check(&self, registry: &Registry) -> Result<Checked> {
        let policy =
            self.policy.as_ref().map(|path| PolicyFile::new(path).load(registry)).transpose()?;
        let mut anchors: Anchors = policy.iter().flat_map(Policy::roots).collect();
        for path in &self.trust_anchor {
            anchors
                .add_file(&read(path)?)
                .with_context(|| format!("{} is not a trust anchor", shown(path)))?;
        }
        let bytes = read(&self.file)?;
        let mut files = Vec::new();
        let mut warnings = Vec::new();
        for path in &self.endorsements {
            let paths = if path.is_dir() { list(path, &mut warnings)? } else { vec![path.clone()] };
            for path in paths {
                files.push((read(&path)?, path));
            }
        }
        // The evidence may lie in the same folder.
        let (endorsements, paths): (Vec<_>, Vec<_>) =
            files.into_iter().filter(|(content, _)| *content != bytes).unzip();

        let cannot_check = || format!("cannot check {}", shown(&self.file));
        let logs: Vec<_> =
            self.event_log.iter().map(|path| read_event_log(path)).collect::<Result<_>>()?;
        let has_gce_rule =
            |policy: &Policy| policy.rules().iter().any(|it| it.platform == Some(Platform::GCE));
        let tpm_anchors =
            if policy.as_ref().is_some_and(has_gce_rule) { &Anchors::new() } else { &anchors };
        let search = Search::new(&bytes, &endorsements, tpm_anchors).with_context(cannot_check)?;
        let (evidence, source) = self.choose(&search, &logs).with_context(cannot_check)?;
        if source.key_binding == Some(KeyBinding::Unchecked) {
            warnings.push("the binding of the certificate's key is unchecked, as it follows no known convention".into());
        }
        let time = self.at.unwrap_or_else(|| SystemTime::now().into());
        match registry.verify(&evidence, &Context::new(time, &anchors)) {
            Err(error) if !error.is_rejection() => {
                if matches!(error.fault(), Fault::Missing { .. }) {
                    // A damaged file looks like an absent one. A TPM has kinds of its own.
                    let files = endorsements
                        .iter()
                        .zip(&paths)
                        .filter(|_| ![Platform::TPM, Platform::GCE].contains(&evidence.platform))
                        .filter(|(content, _)| !content.starts_with(ATTACHMENT_PREFIX));
                    for (content, path) in files {
                        let fault = Evidence::read_endorsement(content).err();
                        warnings.extend(fault.map(|fault| format!("{}: {fault}", shown(path))));
                    }
                    warnings.push(
                        "Give files with --endorsements, and anchors with --trust-anchor.".into(),
                    );
                }
                let notes: String = source
                    .lines()
                    .iter()
                    .chain(&warnings)
                    .map(|warning| format!("\n{warning}"))
                    .collect();
                Err(anyhow!("{error}{notes}").context(cannot_check()))
            }
            Ok(verified) if source.key_binding == Some(KeyBinding::Broken) => {
                let fault =
                    Fault::Binding("the evidence is for another key than the certificate's".into());
                let outcome = Err(VerifyError::from(fault).with_claims(verified.claims().clone()));
                Ok(Checked { platform: evidence.platform, outcome, policy, warnings, source })
            }
            outcome => {
                Ok(Checked { platform: evidence.platform, outcome, policy, warnings, source })
            }
        }
    }

    fn choose(&self, search: &Search, logs: &[Vec<u8>]) -> Result<(Evidence, Source)> {
        let chosen = self.piece.map_or(1, NonZeroUsize::get);
        let piece = search.piece(chosen - 1, logs)?;
        let listed = |(piece, (platform, found_in))| Listed {
            piece,
            platform,
            found_in,
            checked: piece == chosen,
        };
        let mut pieces = Vec::from_iter((1..).zip(search.pieces()).map(listed));
        let found_in = pieces[chosen - 1].found_in.clone();
        if pieces.len() == 1 {
            pieces.clear();
        }
        Ok((
            piece.evidence,
            Source { found_in, notes: piece.notes, pieces, key_binding: piece.key_binding },
        ))
    }

    /// A rejection, led by its fixed word, with the flag that may help.
    pub fn explain(&self, error: &VerifyError) -> String {
        let hint = match error.fault() {
            Fault::UntrustedRoot(_) => " (--trust-anchor names one)",
            Fault::Expired { .. } if self.at.is_none() => " (--at checks as of an earlier time)",
            _ => "",
        };
        format!("{}: {error}{hint}", error.fault().code())
    }
}

pub fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

pub fn read_event_log(path: &Path) -> Result<Vec<u8>> {
    search::event_log(&read(path)?).with_context(|| format!("cannot read {}", shown(path)))
}

pub fn read(path: &Path) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    let limit = search::MAX_FILE_BYTES;
    let mut take = |source: &mut dyn Read| source.take(limit as u64 + 1).read_to_end(&mut content);
    let size = if path == "-" {
        take(&mut std::io::stdin())
    } else {
        File::open(path).and_then(|mut file| take(&mut file))
    };
    let size = size.with_context(|| format!("cannot read {}", shown(path)))?;
    ensure!(size <= limit, "{} is over the limit of {} MiB", shown(path), limit >> 20);
    Ok(content)
}

/// The files directly in `folder`, but for hidden ones and those too large to matter.
fn list(folder: &Path, warnings: &mut Vec<String>) -> Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder).with_context(|| format!("cannot read {}", shown(folder)))? {
        let entry = entry?;
        if entry.path().is_file() && !entry.file_name().as_encoded_bytes().starts_with(b".") {
            paths.push(entry.path());
        }
        let limit = Evidence::MAX_ENDORSEMENTS;
        ensure!(paths.len() <= limit, "{} is over the limit of {limit} files", shown(folder));
    }
    paths.sort();
    let is_large = |path: &mut PathBuf| {
        fs::metadata(path).is_ok_and(|it| it.len() > search::MAX_FILE_BYTES as u64)
    };
    for path in paths.extract_if(.., is_large) {
        warnings
            .push(format!("{} is too large to be an endorsement, and was not read", shown(&path)));
    }
    Ok(paths)
}
