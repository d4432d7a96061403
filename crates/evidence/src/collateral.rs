//! Which documents a piece of evidence needs from its vendor, and where they are. No I/O.

use std::ops::RangeInclusive;

use careful_whisper_core::Timestamp;

use crate::endorsements::Endorsements;
use crate::formats::intel_json::Body;
use crate::formats::period::Period;
use crate::formats::x509::Certificate;
pub use crate::needs::{
    AMD_KDS, Document, INTEL_PCS, INTEL_ROOT_CRL, Need, PckCa, Product, Tcb, Tee,
};
use crate::platforms::{intel, snp};
use crate::{Evidence, Fault, registry};

impl Need {
    /// All of the vendor's documents that `evidence` rests on, whether it has them or not.
    ///
    /// `product` is for SEV-SNP reports of version 2, which do not name theirs.
    pub fn of(evidence: &Evidence, product: Option<Product>) -> Result<Vec<Self>, Fault> {
        let held = Endorsements::sort(&evidence.endorsements)?;
        match registry::built_in(&evidence.platform).and_then(|platform| platform.needs) {
            Some(needs) => needs(&evidence.bytes, held, product),
            None => Ok(Vec::new()),
        }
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
                let own = longest(bodies.map(Body::period))?;
                Period { until: own.until.min(named(intel::TCB_SIGNER)?.until), ..own }
            }
            Self::IntelPckCrl { ca: PckCa::Processor } => crl("PCK Processor CA")?,
            Self::IntelPckCrl { ca: PckCa::Platform } => crl("PCK Platform CA")?,
            Self::IntelRootCrl => crl("SGX Root CA")?,
        };
        Some(period.from..=period.until)
    }
}

fn longest(periods: impl Iterator<Item = Period>) -> Option<Period> {
    periods.max_by_key(|period| period.until)
}
