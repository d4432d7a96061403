//! Evidence to start from: one piece from each emulator, and the real cases in `$EVIDENCE_DIR`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use careful_whisper_core::{Platform, Timestamp};
use careful_whisper_evidence::emulate::{Guest, Vendor};
use careful_whisper_evidence::{Anchors, Evidence, Registry};

/// What all the emulated evidence is bound to.
pub const USER_DATA: [u8; 64] = [7; 64];

pub struct Case {
    pub evidence: Evidence,
    pub anchors: Anchors,
    pub time: Timestamp,
    /// The files as they were saved, or for an emulator its own file.
    pub files: Vec<Vec<u8>>,
    pub is_emulated: bool,
}

/// Vendors are kept beside the corpus, whose signatures would not hold under new ones.
fn vendor(name: &str, generate: impl FnOnce() -> Vendor) -> Vendor {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus/vendors");
    let saved = fs::read(folder.join(name)).ok().and_then(|file| Vendor::from_bytes(&file).ok());
    saved.unwrap_or_else(|| {
        let vendor = generate();
        fs::create_dir_all(&folder).unwrap();
        fs::write(folder.join(name), vendor.to_bytes()).unwrap();
        vendor
    })
}

fn emulated(vendor: &Vendor) -> Case {
    emulated_guest(vendor, &Guest::new("code", "machine"))
}

/// Evidence with an event log and a GPU, and on the clouds with the CPU's report.
pub fn with_attachments() -> Vec<Case> {
    let case = |platform: Platform| {
        let guest =
            Guest::new("code", "machine").app("app").gpus(1).cpu_report(platform != Platform::TDX);
        emulated_guest(&vendor(platform.as_str(), || Vendor::generate(&platform).unwrap()), &guest)
    };
    [Platform::TDX, Platform::GCE, Platform::NITROTPM].map(case).into()
}

/// The evidence and logs in `wrapped` and `cloud`, which lie beside `$EVIDENCE_DIR`.
pub fn published_files() -> Vec<Vec<u8>> {
    let Some(first) = std::env::var_os("EVIDENCE_DIR").map(PathBuf::from) else {
        return Vec::new();
    };
    let groups = entries(first.join("../cloud")).into_iter().chain([first.join("../wrapped")]);
    let files = groups.flat_map(entries).flat_map(entries).filter(|it| !it.ends_with("case.json"));
    files.filter_map(|path| fs::read(path).ok()).collect()
}

fn emulated_guest(vendor: &Vendor, guest: &Guest) -> Case {
    let attester = vendor.attester(guest).unwrap();
    Case {
        evidence: attester.attest(&USER_DATA, &[]).unwrap(),
        anchors: Anchors::from_iter([vendor.root()]),
        time: SystemTime::now().into(),
        files: vec![vendor.to_bytes()],
        is_emulated: true,
    }
}

fn entries(folder: impl AsRef<Path>) -> Vec<PathBuf> {
    let found = fs::read_dir(folder).into_iter().flatten();
    let mut paths: Vec<PathBuf> = found.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// A folder with a `case.json` that gives `evidence` and `verify_at`, and `endorsements/`.
fn real(folder: &Path) -> Option<Case> {
    let case: serde_json::Value =
        serde_json::from_slice(&fs::read(folder.join("case.json")).ok()?).ok()?;
    let paths =
        [vec![folder.join(case["evidence"].as_str()?)], entries(folder.join("endorsements"))];
    let files: Vec<Vec<u8>> = paths.concat().iter().map(fs::read).collect::<Result<_, _>>().ok()?;
    // Trusting every key in sight takes the verifiers as deep as they go.
    let mut anchors = Anchors::new();
    for file in &files[1..] {
        let _ = anchors.add_file(file);
    }
    Some(Case {
        evidence: Evidence::from_files(&files[0], &files[1..]).ok()?,
        anchors,
        time: case["verify_at"].as_str()?.parse().ok()?,
        files,
        is_emulated: false,
    })
}

/// The emulated cases, then the real ones.
pub fn all() -> Vec<Case> {
    let mut vendors: Vec<Vendor> = Registry::built_in()
        .platforms()
        .map(|platform| vendor(platform.as_str(), || Vendor::generate(platform).unwrap()))
        .collect();
    vendors.push(vendor("azure-on-tdx", || Vendor::generate_azure_on_tdx().unwrap()));
    let folders = std::env::var_os("EVIDENCE_DIR").into_iter().flat_map(entries).flat_map(entries);
    vendors.iter().map(emulated).chain(folders.filter_map(|folder| real(&folder))).collect()
}
