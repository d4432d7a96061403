//! A make-believe AMD: Genoa reports, VCEKs, and an ASK and ARK that sign with RSA-PSS.

use super::Report;
use super::report::{POLICY_DEBUG, at};
use super::verify::oid;
use crate::AttestError;
use crate::factory::{Authority, Edition, Factory, Guest, Key, Mint, Secrets, Subject};
use crate::formats::encoding::to_pem;
use crate::formats::x509::Curve;
use crate::formats::x509::asn1::{IA5_STRING, element, integer};
use crate::needs::{Document, Need, Product, Tcb};

pub(crate) const ROOT_NAME: &str = "ARK-Genoa";
const PRODUCT: Product = Product::Genoa;
const ASK_NAME: &str = "SEV-Genoa";

pub(crate) struct Amd {
    ark: Authority,
    ask: Authority,
}

impl Amd {
    /// The ASK has the ARK's key, since making a second RSA key would double the wait.
    pub fn new(ark: Authority) -> Result<Self, AttestError> {
        Ok(Self { ask: ark.delegate(ASK_NAME, ark.key.clone())?, ark })
    }

    pub fn chip(&self, secrets: &Secrets, guest: &Guest) -> Result<Chip, AttestError> {
        let (snp, microcode) = if guest.old_tcb { (8, 33) } else { (24, 219) };
        let tcb = Tcb { fmc: 0, bootloader: 10, tee: 0, snp, microcode };
        let id = guest.machine_id("chip");
        let key = secrets.key(Curve::P384, &[b"vcek", &id, &[snp]])?;

        let tcb_bytes = [tcb.bootloader, tcb.tee, 0, 0, 0, 0, snp, microcode];
        let policy = 0x3_0000 | if guest.debug { POLICY_DEBUG } else { 0 };
        let mut report = vec![0; Report::SIZE];
        report[at::VERSION.start] = 3;
        report[at::POLICY].copy_from_slice(&policy.to_le_bytes());
        report[at::ALGORITHM.start] = 1;
        report[at::PLATFORM_INFO.start] = 0x25;
        report[at::MEASUREMENT].copy_from_slice(&guest.measure::<48>("launch"));
        report[at::REPORT_ID].copy_from_slice(&guest.machine_id::<32>("report"));
        report[at::REPORT_ID_MA].fill(0xff);
        report[at::CPUID].copy_from_slice(&[0x19, 0x11, 1]);
        report[at::CHIP_ID].copy_from_slice(&id);
        for field in [at::CURRENT_TCB, at::REPORTED_TCB, at::COMMITTED_TCB, at::LAUNCH_TCB] {
            report[field].copy_from_slice(&tcb_bytes);
        }
        Ok(Chip { id, tcb, key, report })
    }

    pub fn vcek(&self, chip: &Chip) -> Result<Document, AttestError> {
        let mut subject = Subject::leaf("SEV-VCEK", &chip.key).serial(&[0]);
        subject.extend(&oid::PRODUCT, &element(IA5_STRING, PRODUCT.name().as_bytes()));
        for ((_, version), oid) in chip.tcb.parts().into_iter().zip(&oid::TCB).skip(1) {
            subject.extend(oid, &integer(&[version]));
        }
        subject.extend(&oid::HARDWARE_ID, &chip.id);
        let need = Need::AmdVcek { product: PRODUCT, chip: chip.id.to_vec(), tcb: chip.tcb };
        Ok(Document::new(need, self.ask.issue(&subject)?, None))
    }

    pub fn shared_documents(&self, edition: &Edition) -> Result<Vec<Document>, AttestError> {
        let product = PRODUCT;
        let vlek = false;
        let chain = to_pem(&[&self.ask.certificate, &self.ark.certificate]);
        let crl =
            self.ark.crl(edition, edition.revokes_intermediate.then_some(&self.ask.serial))?;
        Ok(vec![
            Document::new(Need::AmdChain { product, vlek }, chain, None),
            Document::new(Need::AmdCrl { product, vlek }, crl, None),
        ])
    }
}

pub(crate) struct Chip {
    id: [u8; 64],
    tcb: Tcb,
    key: Key,
    /// Lacking only its user data and signature.
    pub report: Vec<u8>,
}

impl Chip {
    pub fn report(&self, report_data: &[u8; 64]) -> Result<Vec<u8>, AttestError> {
        let mut report = self.report.clone();
        report[at::REPORT_DATA].copy_from_slice(report_data);
        let signature = self.key.sign(&report[at::SIGNED])?;
        for (field, number) in [at::R, at::S].into_iter().zip(signature.chunks(48)) {
            report[field].iter_mut().zip(number.iter().rev()).for_each(|(to, from)| *to = *from);
        }
        Ok(report)
    }
}

impl Factory for Amd {
    fn machine(
        &self,
        secrets: &Secrets,
        guest: &Guest,
    ) -> Result<(Mint, Option<Document>), AttestError> {
        let chip = self.chip(secrets, guest)?;
        let vcek = self.vcek(&chip)?;
        Ok((Box::new(move |data| Ok((chip.report(data)?, Vec::new()))), Some(vcek)))
    }

    fn documents(&self, edition: &Edition) -> Result<Vec<Document>, AttestError> {
        self.shared_documents(edition)
    }
}
