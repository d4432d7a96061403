//! Which documents a piece of evidence needs from its vendor, and where they are. No I/O.

use std::fmt;
use std::ops::RangeInclusive;

use careful_whisper_core::{Platform, Timestamp};

use crate::check::Period;
use crate::encoding::unwrap;
use crate::endorsements::Endorsements;
pub use crate::intel::{PckCa, Tee};
use crate::pki::Certificate;
pub use crate::snp::{Product, Tcb};
use crate::{Evidence, Fault, azure, intel, snp};

/// AMD's Key Distribution Service.
pub const AMD_KDS: &str = "https://kdsintf.amd.com";
/// Intel's Provisioning Certification Service.
pub const INTEL_PCS: &str = "https://api.trustedservices.intel.com";
/// Intel's root CRL, which a PCCS serves but the PCS does not.
pub const INTEL_ROOT_CRL: &str =
    "https://certificates.trustedservices.intel.com/IntelSGXRootCA.der";

/// One of a vendor's documents.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Need {
    AmdVcek {
        product: Product,
        chip: Vec<u8>,
        tcb: Tcb,
    },
    /// The ASK, or the ASVK if `vlek`, and the ARK.
    AmdChain {
        product: Product,
        vlek: bool,
    },
    AmdCrl {
        product: Product,
        vlek: bool,
    },
    IntelTcbInfo {
        tee: Tee,
        fmspc: [u8; 6],
    },
    IntelQeIdentity {
        tee: Tee,
    },
    IntelPckCrl {
        ca: PckCa,
    },
    IntelRootCrl,
}

impl Need {
    /// All of the vendor's documents that `evidence` rests on, whether it has them or not.
    ///
    /// `product` is for SEV-SNP reports of version 2, which do not name theirs.
    pub fn of(evidence: &Evidence, product: Option<Product>) -> Result<Vec<Self>, Fault> {
        let held = Endorsements::sort(&evidence.endorsements)?;
        let (platform, bytes) = (&evidence.platform, &evidence.bytes);
        if *platform == Platform::SEV_SNP {
            snp::needs(snp::Report::parse(bytes)?.0, &held, product)
        } else if [Platform::TDX, Platform::SGX].contains(platform) {
            intel::needs(bytes, &held)
        } else if *platform == Platform::AZURE {
            azure::needs(bytes, held, product)
        } else {
            Ok(Vec::new())
        }
    }

    /// Whether it comes from AMD's service, and not Intel's.
    pub fn is_amd(&self) -> bool {
        matches!(self, Self::AmdVcek { .. } | Self::AmdChain { .. } | Self::AmdCrl { .. })
    }

    /// Its path and query at the KDS, or at a PCCS or the PCS. No two documents share one.
    pub fn path(&self) -> String {
        let amd = |product: &Product, vlek: bool, rest: &str| {
            format!("/{}/v1/{}/{rest}", if vlek { "vlek" } else { "vcek" }, product.name())
        };
        let intel = |tee: Tee, rest: &str| {
            format!("/{}/certification/v4/{rest}", tee.name().to_ascii_lowercase())
        };
        match self {
            Self::AmdVcek { product, chip, tcb } => {
                let Tcb { fmc, bootloader, tee, snp, microcode } = tcb;
                let fmc = if *product == Product::Turin {
                    format!("fmcSPL={fmc}&")
                } else {
                    String::new()
                };
                let query = format!(
                    "{fmc}blSPL={bootloader}&teeSPL={tee}&snpSPL={snp}&ucodeSPL={microcode}"
                );
                amd(product, false, &format!("{}?{query}", const_hex::encode(chip)))
            }
            Self::AmdChain { product, vlek } => amd(product, *vlek, "cert_chain"),
            Self::AmdCrl { product, vlek } => amd(product, *vlek, "crl"),
            Self::IntelTcbInfo { tee, fmspc } => {
                intel(*tee, &format!("tcb?fmspc={}", const_hex::encode(fmspc)))
            }
            Self::IntelQeIdentity { tee } => intel(*tee, "qe/identity"),
            Self::IntelPckCrl { ca } => {
                let ca = if *ca == PckCa::Processor { "processor" } else { "platform" };
                intel(Tee::Sgx, &format!("pckcrl?ca={ca}&encoding=der"))
            }
            Self::IntelRootCrl => intel(Tee::Sgx, "rootcacrl"),
        }
    }

    /// Whether verifiers can do without it, which holds for AMD's CRL alone.
    pub fn is_optional(&self) -> bool {
        matches!(self, Self::AmdCrl { .. })
    }

    /// From the issue to the expiry of the copy in `endorsements` that lasts longest, by its own
    /// unverified word.
    pub fn validity(&self, endorsements: &[Vec<u8>]) -> Option<RangeInclusive<Timestamp>> {
        let held = Endorsements::sort(endorsements).ok()?;
        let certificate = |test: &dyn Fn(&Certificate) -> bool| {
            longest(held.certificates.iter().filter(|it| test(it)).map(|it| it.period))
        };
        let named = |name: &str| certificate(&|it| it.name == name);
        let crl = |name: &str| {
            longest(
                held.crls
                    .iter()
                    .filter(|it| it.is_whole && it.issuer_name().contains(name))
                    .map(|it| it.period),
            )
        };
        let ark = |product: &Product| format!("ARK-{}", product.name());
        let period = match self {
            Self::AmdVcek { product, chip, tcb } => {
                certificate(&|it| snp::is_vcek_for(it, *product, chip, *tcb))?
            }
            Self::AmdChain { product, vlek } => {
                let ask = format!("SEV-{}{}", if *vlek { "VLEK-" } else { "" }, product.name());
                named(&ask)?.within(named(&ark(product))?)
            }
            Self::AmdCrl { product, .. } => crl(&ark(product))?,
            Self::IntelTcbInfo { .. } | Self::IntelQeIdentity { .. } => {
                let bodies = held.intel.iter().map(|it| &it.body).filter(|it| self.is_met_by(it));
                let own = longest(bodies.map(intel::Body::period))?;
                Period { until: own.until.min(named(intel::TCB_SIGNER)?.until), ..own }
            }
            Self::IntelPckCrl { ca: PckCa::Processor } => crl("PCK Processor CA")?,
            Self::IntelPckCrl { ca: PckCa::Platform } => crl("PCK Platform CA")?,
            Self::IntelRootCrl => crl("SGX Root CA")?,
        };
        Some(period.from..=period.until)
    }

    pub(crate) fn is_met_by(&self, body: &intel::Body) -> bool {
        match self {
            Self::IntelTcbInfo { tee, fmspc } => body.id == tee.name() && body.fmspc.0 == fmspc,
            Self::IntelQeIdentity { tee } => body.id == tee.quoting_enclave(),
            _ => false,
        }
    }

    /// Where to get it by hand, as a phrase for a message.
    pub fn remedy(&self) -> String {
        match self {
            Self::IntelRootCrl => format!("get it from {INTEL_ROOT_CRL}"),
            _ => format!(
                "get it from {}{}",
                if self.is_amd() { AMD_KDS } else { INTEL_PCS },
                self.path()
            ),
        }
    }

    pub(crate) fn missing(&self) -> Fault {
        Fault::missing(self.to_string(), self.remedy())
    }
}

fn longest(periods: impl Iterator<Item = Period>) -> Option<Period> {
    periods.max_by_key(|period| period.until)
}

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AmdVcek { .. } => f.write_str("the VCEK certificate"),
            Self::AmdChain { product, .. } => {
                write!(f, "AMD's certificate chain for {}", product.name())
            }
            Self::AmdCrl { product, .. } => write!(f, "AMD's CRL for {}", product.name()),
            Self::IntelTcbInfo { tee, fmspc } => {
                write!(f, "Intel's {} TCB info for FMSPC {}", tee.name(), const_hex::encode(fmspc))
            }
            Self::IntelQeIdentity { tee } => write!(f, "Intel's {} QE identity", tee.name()),
            Self::IntelPckCrl { .. } => f.write_str("Intel's PCK CRL"),
            Self::IntelRootCrl => f.write_str("Intel's root CA CRL"),
        }
    }
}

/// A document as its vendor serves it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Document {
    /// Which one it is.
    pub need: Need,
    /// The body of the response.
    pub body: Vec<u8>,
    /// The PEM certificates that Intel sends in a header.
    pub issuer_chain: Option<Vec<u8>>,
}

impl Document {
    /// A document, unchecked. The body may be hex, as from a PCCS, and the chain URL-encoded.
    pub fn new(need: Need, body: Vec<u8>, issuer_chain: Option<Vec<u8>>) -> Self {
        Self { need, body: unwrap(&body), issuer_chain: issuer_chain.as_deref().map(unwrap) }
    }

    /// Adds it to `endorsements`, leaving out any part that is there already.
    pub fn add_to(&self, endorsements: &mut Vec<Vec<u8>>) {
        for part in [&self.body].into_iter().chain(&self.issuer_chain) {
            if !endorsements.contains(part) {
                endorsements.push(part.clone());
            }
        }
    }
}
