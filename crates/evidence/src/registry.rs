//! The platforms that a process can verify.

use std::collections::BTreeMap;
use std::sync::Arc;

use careful_whisper_core::{Platform, Schema};

use crate::checks::{Check, Memory, Proof};
use crate::endorsements::Endorsements;
use crate::formats::attachment::Attachment;
use crate::platforms::{
    Definition, Verify, azure, cca, gce, intel, nitro, nitrotpm, nvidia, snp, tpm,
};
use crate::{Context, Evidence, Fault, Verified, Verifier, VerifyError};

/// In the order in which files and devices are tried. A TPM's quote comes first, as it may begin with
/// any length. Those behind configfs-tsm come before the other TEEs.
pub(crate) static BUILT_IN: &[&Definition] = &[
    &tpm::TPM,
    &snp::SEV_SNP,
    &intel::TDX,
    &cca::CCA,
    &intel::SGX,
    &nitrotpm::NITROTPM,
    &nitro::NITRO,
    &azure::AZURE,
    &gce::GCE,
];

pub(crate) fn built_in(platform: &Platform) -> Option<&'static Definition> {
    BUILT_IN.iter().copied().find(|definition| definition.platform == *platform)
}

/// Verifiers by platform. Clones share the verifiers, and so their caches.
#[derive(Clone, Default)]
pub struct Registry {
    verifiers: Arc<BTreeMap<Platform, Arc<dyn Verifier>>>,
    memory: Arc<Memory>,
}

impl Registry {
    /// Every built-in platform, with empty caches.
    pub fn built_in() -> Self {
        let mut registry = Self::default();
        for definition in BUILT_IN {
            registry.add_built_in((definition.schema)(), definition.verify);
        }
        registry
    }

    /// The built-in platforms and `nvidia`, which a file can hold but no node attests as.
    pub fn for_files() -> Self {
        let mut registry = Self::built_in();
        registry.add_built_in(nvidia::schema(), nvidia::verify);
        registry
    }

    fn add_built_in(&mut self, mut schema: Schema, verify: Verify) {
        schema.claims.extend(nvidia::claims());
        self.register(Arc::new(BuiltIn { schema, verify, memory: self.memory.clone() }));
    }

    /// Adds a platform, or replaces its verifier.
    pub fn register(&mut self, verifier: Arc<dyn Verifier>) {
        Arc::make_mut(&mut self.verifiers).insert(verifier.schema().platform, verifier);
    }

    /// The verifier for a platform.
    pub fn get(&self, platform: &Platform) -> Option<&Arc<dyn Verifier>> {
        self.verifiers.get(platform)
    }

    /// The platforms, by name.
    pub fn platforms(&self) -> impl Iterator<Item = &Platform> {
        self.verifiers.keys()
    }

    /// Every platform's schema, for reading policies.
    pub fn schemas(&self) -> Vec<Schema> {
        self.verifiers.values().map(|verifier| verifier.schema()).collect()
    }

    /// The newest CRLs and TCB documents that the built-in verifiers have seen, for a store to seal.
    pub fn export_memory(&self) -> Vec<u8> {
        self.memory.export()
    }

    /// Takes back what [`Self::export_memory`] gave. Its signatures are not checked again, so it
    /// must come from where nobody else can write.
    pub fn restore_memory(&self, exported: &[u8]) -> Result<(), Fault> {
        self.memory.restore(exported).ok_or_else(|| Fault::malformed("the stored collateral"))
    }

    /// Checks evidence with the verifier for its platform.
    pub fn verify(
        &self,
        evidence: &Evidence,
        context: &Context<'_>,
    ) -> Result<Verified, VerifyError> {
        let unknown = || Fault::Unsupported(format!("the platform \"{}\"", evidence.platform));
        self.get(&evidence.platform).ok_or_else(unknown)?.verify(evidence, context)
    }
}

impl std::fmt::Debug for Registry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.platforms()).finish()
    }
}

struct BuiltIn {
    schema: Schema,
    verify: Verify,
    memory: Arc<Memory>,
}

impl Verifier for BuiltIn {
    fn schema(&self) -> Schema {
        self.schema.clone()
    }

    fn verify(&self, evidence: &Evidence, context: &Context<'_>) -> Result<Verified, VerifyError> {
        Fault::at_most(Evidence::MAX_BYTES, evidence.bytes.len(), "the evidence's size in bytes")?;
        let endorsements =
            Endorsements::sort_with(&evidence.endorsements, |it| self.memory.parse(it))?;
        let blank = context.ignores_memory.then(Memory::default);
        let mut check = Check::new(context, blank.as_ref().unwrap_or(&self.memory));
        let outcome = self.check(&mut check, &evidence.bytes, endorsements);
        check.conclude(self.schema.platform.clone(), outcome)
    }
}

impl BuiltIn {
    fn check(
        &self,
        check: &mut Check<'_>,
        bytes: &[u8],
        mut held: Endorsements<'_>,
    ) -> Result<Proof, Fault> {
        let platform = &self.schema.platform;
        let readable = [
            (Attachment::EventLog, "boot_digest", "an event log"),
            (Attachment::CpuReport, "cpu_report", "a second CPU report"),
        ];
        for (kind, claim, what) in readable {
            if self.schema.claim(claim).is_none() && !held.take(kind).is_empty() {
                return Err(Fault::Unsupported(format!("{what} with {platform} evidence")));
            }
        }
        if *platform == Platform::NVIDIA {
            return (self.verify)(check, bytes, held);
        }
        let devices = held.take(Attachment::Device);
        let proof = (self.verify)(check, bytes, held)?;
        nvidia::verify_attached(check, &devices, &proof).map(|()| proof)
    }
}
