//! What `verify` and `policy new` share: their flags, and checking the files that those name.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context as _, Result, anyhow, ensure};
use careful_whisper_core::policy::Policy;
use careful_whisper_core::text::printable;
use careful_whisper_core::{Platform, Timestamp};
use careful_whisper_evidence::{
    Anchors, Context, Evidence, Fault, Registry, Verified, VerifyError,
};
use careful_whisper_node::PolicyFile;

/// A piece of evidence, and what to check it with.
#[derive(clap::Args)]
pub struct EvidenceFiles {
    /// A report, quote, document or token: binary, hex or base64 (- for standard input)
    file: PathBuf,
    /// Certificates, CRLs, collateral, keys, signatures or PCR values: a file, or a folder of them
    #[arg(long, value_name = "PATH")]
    endorsements: Vec<PathBuf>,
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
        let evidence = Evidence::from_files(&bytes, &endorsements).with_context(cannot_check)?;
        let time = self.at.unwrap_or_else(|| SystemTime::now().into());
        match registry.verify(&evidence, &Context::new(time, &anchors)) {
            Err(error) if !error.is_rejection() => {
                if matches!(error.fault(), Fault::Missing { .. }) {
                    // A damaged file looks like an absent one. A TPM has kinds of its own.
                    let files = endorsements
                        .iter()
                        .zip(&paths)
                        .filter(|_| evidence.platform != Platform::TPM);
                    for (content, path) in files {
                        let fault = Evidence::read_endorsement(content).err();
                        warnings.extend(fault.map(|fault| format!("{}: {fault}", shown(path))));
                    }
                    warnings.push(
                        "Give files with --endorsements, and anchors with --trust-anchor.".into(),
                    );
                }
                let notes: String = warnings.iter().map(|warning| format!("\n{warning}")).collect();
                Err(anyhow!("{error}{notes}").context(cannot_check()))
            }
            outcome => Ok(Checked { platform: evidence.platform, outcome, policy, warnings }),
        }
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

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut content = Vec::new();
    let limit = Evidence::MAX_FILE_BYTES;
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
        fs::metadata(path).is_ok_and(|it| it.len() > Evidence::MAX_FILE_BYTES as u64)
    };
    for path in paths.extract_if(.., is_large) {
        warnings
            .push(format!("{} is too large to be an endorsement, and was not read", shown(&path)));
    }
    Ok(paths)
}
