//! Evidence in the vendors' true formats, under throwaway roots.
//!
//! It goes through the production verifiers, which accept it only if its root is named as an
//! anchor, and then mark the profile as emulated.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use careful_whisper_core::{Fingerprint, Platform, Timestamp, text};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::factory::{Authority, Factory, Key, Mint, Secrets};
pub use crate::factory::{Edition, Guest};
use crate::formats::attachment::Attachment;
use crate::formats::digest::{Hash, sha256};
use crate::formats::encoding::to_pem;
use crate::formats::event_log::Family;
use crate::formats::period::Period;
use crate::formats::x509::Certificate;
use crate::needs::Document;
use crate::platforms::nvidia::emulate::Gpu;
use crate::platforms::{Emulator, RootKey, azure, nvidia};
use crate::{Anchors, AttestError, Attester, Context, Evidence, Registry, registry};

const DAY: Duration = Duration::from_secs(86_400);
const LIFETIME: Duration = Duration::from_secs(20 * 365 * 86_400);
const NOTE: &str = "An emulated vendor. Whoever has this file can forge evidence under its root.";

/// What [`Vendor::to_bytes`] writes. All else is derived from it.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Saved {
    note: String,
    platform: Platform,
    /// The platform whose root it is, which differs on Azure.
    silicon: Platform,
    created: Timestamp,
    seed: String,
    rsa_key: Option<String>,
    root: Option<String>,
}

/// An emulated maker of one platform's hardware. Cheap to clone.
///
/// Its certificates and collateral are valid for twenty years from a day before it was generated.
#[derive(Clone)]
pub struct Vendor(Arc<Inner>);

struct Inner {
    saved: Saved,
    secrets: Secrets,
    root: Authority,
    /// The key of every emulated vTPM on Azure.
    vtpm_key: Option<Key>,
    factory: Box<dyn Factory>,
    /// The documents that are the same for all machines.
    shared: Vec<Document>,
}

impl Vendor {
    /// A new root for a built-in platform.
    pub fn generate(platform: &Platform) -> Result<Self, AttestError> {
        let silicon = if *platform == Platform::AZURE { &Platform::SEV_SNP } else { platform };
        Self::generate_on(platform, silicon.clone())
    }

    /// A new root for Azure over TDX. [`generate`](Self::generate) gives Azure over SEV-SNP.
    pub fn generate_azure_on_tdx() -> Result<Self, AttestError> {
        Self::generate_on(&Platform::AZURE, Platform::TDX)
    }

    fn generate_on(platform: &Platform, silicon: Platform) -> Result<Self, AttestError> {
        let needs_rsa =
            *platform == Platform::AZURE || emulator(&silicon)?.root_key == RootKey::Rsa;
        Self::load(Saved {
            note: NOTE.into(),
            platform: platform.clone(),
            silicon,
            created: Timestamp::from_secs(Timestamp::from(SystemTime::now()).as_secs()),
            seed: const_hex::encode(Secrets::generate()?.0),
            rsa_key: needs_rsa.then(Key::generate_rsa).transpose()?.map(const_hex::encode),
            root: None,
        })
    }

    /// Reads what [`to_bytes`](Self::to_bytes) wrote.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, AttestError> {
        let saved: Saved =
            serde_json::from_str(&text::decode(bytes).map_err(damaged)?).map_err(damaged)?;
        saved.root.as_ref().ok_or_else(|| damaged("it has no root"))?;
        Self::load(saved)
    }

    /// A text file that holds the root and its private keys.
    pub fn to_bytes(&self) -> Vec<u8> {
        format!("{:#}\n", serde_json::json!(self.0.saved)).into_bytes()
    }

    fn load(mut saved: Saved) -> Result<Self, AttestError> {
        let unhex =
            |hex: &Option<String>| hex.as_deref().map(text::parse_hex).transpose().map_err(damaged);
        let secrets = Secrets(text::parse_hex_array(&saved.seed).map_err(damaged)?);
        let rsa = unhex(&saved.rsa_key)?
            .map(|der| Key::from_rsa(&der).map_err(|_| damaged("bad RSA key")))
            .transpose()?;
        let period = Period { from: saved.created - DAY, until: saved.created + LIFETIME };
        let certificate = unhex(&saved.root)?;
        let emulator = emulator(&saved.silicon)?;
        let key = match emulator.root_key {
            RootKey::Rsa => rsa.clone().ok_or_else(|| damaged("no RSA key"))?,
            RootKey::Elliptic(curve) => secrets.key(curve, &[b"root"])?,
        };
        let root = Authority::root(emulator.root_name, key, period, certificate)?;
        if Certificate::parse(&root.certificate).is_none_or(|it| it.key != root.key.public) {
            return Err(damaged("its root does not match its keys"));
        }
        saved.root = Some(const_hex::encode(&root.certificate));

        let factory = (emulator.factory)(root.clone(), &secrets)?;
        let shared = factory.documents(&Edition::new(period.from, period.until))?;
        let vtpm_key = rsa.filter(|_| saved.platform == Platform::AZURE);
        Ok(Self(Arc::new(Inner { saved, secrets, root, vtpm_key, factory, shared })))
    }

    /// The platform that it emulates.
    pub fn platform(&self) -> &Platform {
        &self.0.saved.platform
    }

    /// The fingerprint that a policy has to name.
    pub fn root(&self) -> Fingerprint {
        Fingerprint::from_bytes(sha256(&self.0.root.certificate))
    }

    /// The root certificate, in PEM.
    pub fn root_certificate(&self) -> Vec<u8> {
        to_pem(&[&self.0.root.certificate])
    }

    /// An attester for `guest`, whose evidence comes with all its endorsements.
    pub fn attester(&self, guest: &Guest) -> Result<Arc<dyn Attester>, AttestError> {
        Ok(Arc::new(self.emulated(guest)?))
    }

    /// An attester that, like real hardware, leaves out what AMD's or Intel's service has.
    pub fn bare_attester(&self, guest: &Guest) -> Result<Arc<dyn Attester>, AttestError> {
        Ok(Arc::new(Emulated { documents: Vec::new(), ..self.emulated(guest)? }))
    }

    fn emulated(&self, guest: &Guest) -> Result<Emulated, AttestError> {
        let Inner { root, secrets, shared, .. } = &*self.0;
        let (mint, vcek) = self.machine(guest)?;
        let gpus = (0..guest.gpus).map(|slot| Gpu::new(root, secrets, guest, slot));
        Ok(Emulated {
            vendor: self.clone(),
            guest: guest.clone(),
            mint,
            documents: vcek.into_iter().chain(shared.iter().cloned()).collect(),
            attachments: self.attachments(guest)?,
            gpus: gpus.collect::<Result<_, _>>()?,
        })
    }

    /// Those that are the same for all user data.
    fn attachments(&self, guest: &Guest) -> Result<Vec<Vec<u8>>, AttestError> {
        let platform = self.platform();
        let lacks = |what| Err(AttestError::Config(format!("{platform} has no {what}")));
        let boot = match platform.as_str() {
            "tdx" => guest.boot(Family::Rtmr, Hash::Sha384),
            "nitrotpm" => guest.boot(Family::Pcr, Hash::Sha384),
            "tpm" | "azure" | "gce" => guest.boot(Family::Pcr, Hash::Sha256),
            _ if guest.has_event_log => return lacks("event log"),
            _ => None,
        };
        if guest.cpu_report && ![Platform::GCE, Platform::NITROTPM].contains(platform) {
            return lacks("cpu_report, which is for gce and nitrotpm");
        } else if usize::from(guest.gpus) > nvidia::MAX_DEVICES {
            return lacks("room for so many GPUs");
        }
        let log = boot.map(|boot| Attachment::EventLog.write(&boot.log()));
        let details = guest.tcb_details.then(|| Attachment::TcbDetails.write(&[]));
        Ok(log.into_iter().chain(details).collect())
    }

    /// What [`bare_attester`](Self::bare_attester) leaves out, for a mock service to serve.
    pub fn documents(
        &self,
        guest: &Guest,
        edition: &Edition,
    ) -> Result<Vec<Document>, AttestError> {
        let (_, vcek) = self.machine(guest)?;
        Ok(vcek.into_iter().chain(self.0.factory.documents(edition)?).collect())
    }

    /// The keys of an `[[allow]]` rule, all but its name, under which this guest's code may vouch.
    ///
    /// It is the same rule whatever the guest's options, so it refuses one in debug mode.
    pub fn allow_rule(&self, guest: &Guest) -> Result<String, AttestError> {
        let evidence = self.attester(&guest.clone().debug(false))?.attest(&[0; 64], &[])?;
        let registry = Registry::built_in();
        let anchors = Anchors::from_iter([self.root()]);
        let verified = registry.verify(&evidence, &Context::new(self.0.saved.created, &anchors));
        let verified = verified.map_err(damaged)?;
        let schema = registry.get(self.platform()).ok_or_else(|| damaged("bad platform"))?.schema();

        let mut rule = format!("platform = \"{}\"\nroot = \"{}\"\n", self.platform(), self.root());
        // A register may differ between machines, as their disks do, where the log's digest does not.
        let has_digest = |set: &&Vec<String>| set.iter().any(|name| name == "boot_digest");
        let sets = schema.workload.iter().filter(|set| has_digest(set) == guest.has_event_log);
        let mut pinned = Vec::from_iter(sets.flatten().map(String::as_str));
        pinned.push("compose_hash");
        for (name, value) in verified.profile().claims().filter(|(name, _)| pinned.contains(name)) {
            rule += &format!("{name} = \"{value}\"\n");
        }
        rule += "vouch = true\n";
        if !schema.isolates {
            rule += "accept_no_isolation = true\n";
        }
        if schema.rests_on_hypervisor {
            rule += "trust_hypervisor = true\n";
        }
        Ok(rule)
    }

    /// The guest's device, and its VCEK if it has one.
    fn machine(&self, guest: &Guest) -> Result<(Mint, Option<Document>), AttestError> {
        let (mut mint, vcek) = self.hardware(guest)?;
        if let Some(key) = self.0.vtpm_key.clone() {
            let is_tdx = self.0.saved.silicon == Platform::TDX;
            let silicon = if is_tdx { azure::Silicon::Tdx } else { azure::Silicon::SevSnp };
            mint = azure::emulate::paravisor(mint, silicon, key, guest.clone());
        }
        Ok((mint, vcek))
    }

    /// The same, without Azure's paravisor.
    pub(crate) fn hardware(&self, guest: &Guest) -> Result<(Mint, Option<Document>), AttestError> {
        self.0.factory.machine(&self.0.secrets, guest)
    }
}

impl std::fmt::Debug for Vendor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Vendor({} {})", self.platform(), self.root().short())
    }
}

fn emulator(platform: &Platform) -> Result<&'static Emulator, AttestError> {
    let emulator = registry::built_in(platform).and_then(|platform| platform.emulator.as_ref());
    emulator.ok_or_else(|| AttestError::Config(format!("there is no emulator for \"{platform}\"")))
}

fn damaged(why: impl std::fmt::Display) -> AttestError {
    let why = text::printable(&why.to_string());
    AttestError::Config(format!("the emulated vendor's file is damaged: {why}"))
}

struct Emulated {
    vendor: Vendor,
    guest: Guest,
    mint: Mint,
    documents: Vec<Document>,
    attachments: Vec<Vec<u8>>,
    gpus: Vec<Gpu>,
}

impl Attester for Emulated {
    fn platform(&self) -> Platform {
        self.vendor.platform().clone()
    }

    fn is_emulated(&self) -> bool {
        true
    }

    fn attest(&self, user_data: &[u8; 64], _challenge: &[u8]) -> Result<Evidence, AttestError> {
        let (bytes, mut endorsements) = (self.mint)(user_data)?;
        self.documents.iter().for_each(|document| document.add_to(&mut endorsements));
        endorsements.extend_from_slice(&self.attachments);
        for gpu in &self.gpus {
            endorsements.push(Attachment::Device.write(&gpu.report(&sha256(user_data))?));
        }
        Ok(Evidence::new(self.platform(), bytes, endorsements))
    }

    fn sealing_key(&self) -> Result<Option<Zeroizing<[u8; 32]>>, AttestError> {
        Ok(self.guest.sealing_key(&self.vendor.0.secrets.0))
    }

    fn allows_plain_key(&self) -> bool {
        false
    }
}
