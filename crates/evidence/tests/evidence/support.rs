use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use careful_whisper_core::{ATTACHMENT_PREFIX, Platform, Timestamp};
use careful_whisper_evidence::emulate::{Guest, Vendor};
use careful_whisper_evidence::{Anchors, Context, Evidence, Registry, Verified, VerifyError};

use crate::corpus::Case;

pub const DAY: Duration = Duration::from_secs(86_400);
pub const USER_DATA: [u8; 64] = [0x5a; 64];

/// One for each platform, and Azure again over TDX.
pub static VENDORS: LazyLock<Vec<Vendor>> = LazyLock::new(|| {
    let registry = Registry::built_in();
    let each = registry.platforms().map(Vendor::generate);
    each.chain([Vendor::generate_azure_on_tdx()]).map(Result::unwrap).collect()
});

pub fn vendor(platform: &Platform) -> &'static Vendor {
    VENDORS.iter().find(|vendor| vendor.platform() == platform).unwrap()
}

pub fn now() -> Timestamp {
    SystemTime::now().into()
}

pub fn guest() -> Guest {
    Guest::new("api", "one")
}

/// Evidence with all that its verification depends on.
#[derive(Clone)]
pub struct Trial {
    pub evidence: Evidence,
    pub anchors: Anchors,
    pub time: Timestamp,
}

impl Trial {
    pub fn emulated(vendor: &Vendor, guest: &Guest) -> Self {
        let evidence = vendor.attester(guest).unwrap().attest(&USER_DATA, &[]).unwrap();
        Self { evidence, anchors: Anchors::from_iter([vendor.root()]), time: now() }
    }

    pub fn real(case: &Case) -> Self {
        let (files, mut anchors) = (case.files(), Anchors::new());
        files.anchor.iter().for_each(|anchor| anchors.add_file(anchor).unwrap());
        let evidence = Evidence::from_files(&files.evidence, &files.endorsements).unwrap();
        Self { evidence, anchors, time: case.text("verify_at").parse().unwrap() }
    }

    /// The place of the first attachment of a kind: 1 for a log, 2 for a CPU's report, 3 for a GPU's.
    pub fn attachment(&self, kind: u8) -> usize {
        let start = [ATTACHMENT_PREFIX, &[kind]].concat();
        self.evidence.endorsements.iter().position(|it| it.starts_with(&start)).unwrap()
    }

    /// With that attachment from another trial.
    pub fn with_attachment_of(&self, other: &Self, kind: u8) -> Self {
        let mut trial = self.clone();
        trial.evidence.endorsements[self.attachment(kind)] =
            other.evidence.endorsements[other.attachment(kind)].clone();
        trial
    }

    pub fn at(&self, time: Timestamp) -> Self {
        Self { time, ..self.clone() }
    }

    pub fn with(&self, registry: &Registry) -> Result<Verified, VerifyError> {
        registry.verify(&self.evidence, &Context::new(self.time, &self.anchors))
    }

    pub fn verify(&self) -> Result<Verified, VerifyError> {
        self.with(&Registry::built_in())
    }

    /// The fault's code, or "ok".
    pub fn outcome_with(&self, registry: &Registry) -> &'static str {
        self.with(registry).map_or_else(|error| error.fault().code(), |_| "ok")
    }

    pub fn outcome(&self) -> &'static str {
        self.outcome_with(&Registry::built_in())
    }
}
