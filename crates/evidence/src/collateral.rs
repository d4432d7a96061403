//! Which documents a piece of evidence needs from its vendor, and where they are. No I/O.

use std::fmt;

use careful_whisper_core::Platform;

use crate::endorsements::Endorsements;
pub use crate::intel::{PckCa, Tee};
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
                amd(product, false, &format!("{}?{query}", hex::encode(chip)))
            }
            Self::AmdChain { product, vlek } => amd(product, *vlek, "cert_chain"),
            Self::AmdCrl { product, vlek } => amd(product, *vlek, "crl"),
            Self::IntelTcbInfo { tee, fmspc } => {
                intel(*tee, &format!("tcb?fmspc={}", hex::encode(fmspc)))
            }
            Self::IntelQeIdentity { tee } => intel(*tee, "qe/identity"),
            Self::IntelPckCrl { ca } => {
                let ca = if *ca == PckCa::Processor { "processor" } else { "platform" };
                intel(Tee::Sgx, &format!("pckcrl?ca={ca}&encoding=der"))
            }
            Self::IntelRootCrl => intel(Tee::Sgx, "rootcacrl"),
        }
    }

    pub(crate) fn is_met_by(&self, body: &intel::Body) -> bool {
        match self {
            Self::IntelTcbInfo { tee, fmspc } => body.id == tee.name() && body.fmspc.0 == fmspc,
            Self::IntelQeIdentity { tee } => body.id == tee.quoting_enclave(),
            _ => false,
        }
    }

    pub(crate) fn remedy(&self) -> String {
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

impl fmt::Display for Need {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AmdVcek { .. } => f.write_str("the VCEK certificate"),
            Self::AmdChain { product, .. } => {
                write!(f, "AMD's certificate chain for {}", product.name())
            }
            Self::AmdCrl { product, .. } => write!(f, "AMD's CRL for {}", product.name()),
            Self::IntelTcbInfo { tee, fmspc } => {
                write!(f, "Intel's {} TCB info for FMSPC {}", tee.name(), hex::encode(fmspc))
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
    /// A document, unchecked.
    pub fn new(need: Need, body: Vec<u8>, issuer_chain: Option<Vec<u8>>) -> Self {
        Self { need, body, issuer_chain }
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
