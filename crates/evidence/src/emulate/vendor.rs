//! A throwaway root for one platform, and the attesters under it.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use careful_whisper_core::{Fingerprint, Platform, Timestamp, text};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Authority, Edition, Guest, Key, Secrets};
use crate::check::Period;
use crate::collateral::{Document, Tee};
use crate::digest::sha256;
use crate::intel::emulate::Intel;
use crate::nitro::emulate::Aws;
use crate::pki::{Certificate, Curve};
use crate::snp::emulate::Amd;
use crate::{
    Anchors, AttestError, Attester, Context, Evidence, Registry, azure, cca, intel, nitro, snp, tpm,
};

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

enum Silicon {
    Amd(Amd),
    Intel(Intel),
    Aws(Aws),
    Arm,
    Tpm,
}

/// Makes the evidence for some user data, with any endorsements that the device itself gives.
pub(crate) type Mint =
    Box<dyn Fn(&[u8; 64]) -> Result<(Vec<u8>, Vec<Vec<u8>>), AttestError> + Send + Sync>;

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
    silicon: Silicon,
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
        let needs_rsa = [Platform::SEV_SNP, Platform::AZURE].contains(platform);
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
        let derived = |curve| secrets.key(curve, &[b"root"]);
        let (name, key) = match saved.silicon.as_str() {
            "sev-snp" => {
                (snp::emulate::ROOT_NAME, rsa.clone().ok_or_else(|| damaged("no RSA key"))?)
            }
            "tdx" | "sgx" => (intel::emulate::ROOT_NAME, derived(Curve::P256)?),
            "nitro" => (nitro::emulate::ROOT_NAME, derived(Curve::P384)?),
            "cca" => (cca::emulate::ROOT_NAME, derived(Curve::P384)?),
            "tpm" => (tpm::emulate::ROOT_NAME, derived(Curve::P256)?),
            other => {
                return Err(AttestError::Config(format!("there is no emulator for \"{other}\"")));
            }
        };
        let root = Authority::root(name, key, period, certificate)?;
        if Certificate::parse(&root.certificate).is_none_or(|it| it.key != root.key.public) {
            return Err(damaged("its root does not match its keys"));
        }
        saved.root = Some(const_hex::encode(&root.certificate));

        let silicon = match saved.silicon.as_str() {
            "sev-snp" => Silicon::Amd(Amd::new(root.clone())?),
            "tdx" => Silicon::Intel(Intel::new(Tee::Tdx, root.clone(), &secrets)?),
            "sgx" => Silicon::Intel(Intel::new(Tee::Sgx, root.clone(), &secrets)?),
            "nitro" => Silicon::Aws(Aws::new(root.clone(), &secrets)?),
            "cca" => Silicon::Arm,
            _ => Silicon::Tpm,
        };
        let shared = silicon.shared_documents(&Edition::new(period.from, period.until))?;
        let vtpm_key = rsa.filter(|_| saved.platform == Platform::AZURE);
        Ok(Self(Arc::new(Inner { saved, secrets, root, vtpm_key, silicon, shared })))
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
        crate::encoding::to_pem(&[&self.0.root.certificate])
    }

    /// An attester for `guest`, whose evidence comes with all its endorsements.
    pub fn attester(&self, guest: &Guest) -> Result<Arc<dyn Attester>, AttestError> {
        let (mint, vcek) = self.machine(guest)?;
        Ok(Arc::new(Emulated {
            vendor: self.clone(),
            guest: guest.clone(),
            mint,
            vcek,
            is_bare: false,
        }))
    }

    /// An attester that, like real hardware, leaves out what AMD's or Intel's service has.
    pub fn bare_attester(&self, guest: &Guest) -> Result<Arc<dyn Attester>, AttestError> {
        let (mint, _) = self.machine(guest)?;
        Ok(Arc::new(Emulated {
            vendor: self.clone(),
            guest: guest.clone(),
            mint,
            vcek: None,
            is_bare: true,
        }))
    }

    /// What [`bare_attester`](Self::bare_attester) leaves out, for a mock service to serve.
    pub fn documents(
        &self,
        guest: &Guest,
        edition: &Edition,
    ) -> Result<Vec<Document>, AttestError> {
        let (_, vcek) = self.machine(guest)?;
        Ok(vcek.into_iter().chain(self.0.silicon.shared_documents(edition)?).collect())
    }

    /// The keys of an `[[allow]]` rule, all but its name, under which this guest's code may vouch.
    ///
    /// It is the same rule whatever the guest's options, so it refuses one in debug mode.
    pub fn allow_rule(&self, guest: &Guest) -> Result<String, AttestError> {
        let evidence = self.attester(&guest.clone().debug(false))?.attest(&[0; 64], &[])?;
        let (registry, anchors) = (Registry::built_in(), Anchors::from_iter([self.root()]));
        let verified = registry.verify(&evidence, &Context::new(self.0.saved.created, &anchors));
        let verified = verified.map_err(damaged)?;
        let schema = registry.get(self.platform()).ok_or_else(|| damaged("bad platform"))?.schema();

        let mut rule = format!("platform = \"{}\"\nroot = \"{}\"\n", self.platform(), self.root());
        let pinned = |name: &&str| schema.workload.iter().flatten().any(|listed| listed == name);
        for (name, value) in verified.profile().claims().filter(|(name, _)| pinned(name)) {
            rule += &format!("{name} = \"{value}\"\n");
        }
        rule += if schema.isolates {
            "vouch = true\n"
        } else {
            "vouch = true\naccept_no_isolation = true\n"
        };
        Ok(rule)
    }

    /// The guest's device, and its VCEK if it has one.
    fn machine(&self, guest: &Guest) -> Result<(Mint, Option<Document>), AttestError> {
        let (mut mint, vcek) = self.hardware(guest)?;
        if let Some(key) = self.0.vtpm_key.clone() {
            let is_tdx = self.0.saved.silicon == Platform::TDX;
            mint = azure::emulate::paravisor(mint, is_tdx, key, guest.clone());
        }
        Ok((mint, vcek))
    }

    /// The same, without Azure's paravisor.
    pub(crate) fn hardware(&self, guest: &Guest) -> Result<(Mint, Option<Document>), AttestError> {
        let Inner { secrets, root, .. } = &*self.0;
        Ok(match &self.0.silicon {
            Silicon::Amd(amd) => {
                let chip = amd.chip(secrets, guest)?;
                let vcek = amd.vcek(&chip)?;
                (Box::new(move |data| Ok((chip.report(data)?, Vec::new()))), Some(vcek))
            }
            Silicon::Intel(intel) => {
                let enclave = intel.enclave(secrets, guest)?;
                (Box::new(move |data| Ok((enclave.quote(data)?, Vec::new()))), None)
            }
            Silicon::Aws(aws) => (aws.enclave(secrets, guest)?, None),
            Silicon::Arm => (cca::emulate::realm(root, secrets, guest)?, None),
            Silicon::Tpm => (tpm::emulate::tpm(root, secrets, guest)?, None),
        })
    }
}

impl std::fmt::Debug for Vendor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Vendor({} {})", self.platform(), self.root().short())
    }
}

impl Silicon {
    fn shared_documents(&self, edition: &Edition) -> Result<Vec<Document>, AttestError> {
        match self {
            Self::Amd(amd) => amd.shared_documents(edition),
            Self::Intel(intel) => intel.shared_documents(edition),
            Self::Aws(_) | Self::Arm | Self::Tpm => Ok(Vec::new()),
        }
    }
}

fn damaged(why: impl std::fmt::Display) -> AttestError {
    let why = text::printable(&why.to_string());
    AttestError::Config(format!("the emulated vendor's file is damaged: {why}"))
}

struct Emulated {
    vendor: Vendor,
    guest: Guest,
    mint: Mint,
    vcek: Option<Document>,
    is_bare: bool,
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
        if !self.is_bare {
            let documents = self.vcek.iter().chain(&self.vendor.0.shared);
            documents.for_each(|document| document.add_to(&mut endorsements));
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
