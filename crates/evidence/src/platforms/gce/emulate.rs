//! A make-believe Google, whose VMs run on emulated TDX.

use super::instance::{EXTENSION, Instance};
use crate::AttestError;
use crate::factory::{Authority, Factory, Guest, Mint, Secrets, Subject};
use crate::formats::x509::Curve;
use crate::needs::{Document, Tee};
use crate::platforms::intel::emulate::Intel;
use crate::platforms::tpm::emulate::{attestation_key, tpm};
use crate::platforms::vtpm::Cpu;

pub(super) const ROOT_NAME: &str = "EK/AK CA Root";

pub(super) struct Google {
    root: Authority,
    issuer: Authority,
    cpu: Cpu,
}

impl Google {
    pub fn new(root: Authority, secrets: &Secrets) -> Result<Self, AttestError> {
        let key = secrets.key(Curve::P256, &[b"ak issuer"])?;
        let issuer = root.delegate("EK/AK CA Intermediate", key)?;
        let cpu = Cpu::new(Intel::new(Tee::Tdx, root.clone(), secrets)?, &root);
        Ok(Self { root, issuer, cpu })
    }
}

impl Factory for Google {
    fn machine(
        &self,
        secrets: &Secrets,
        guest: &Guest,
    ) -> Result<(Mint, Option<Document>), AttestError> {
        let id = u64::from_be_bytes(guest.machine_id("instance")) >> 1;
        let instance = Instance {
            zone: "emulated-a".into(),
            project_number: 1,
            project_id: "emulated".into(),
            id,
            name: format!("instance-{id}"),
            is_test_host: false,
        };
        let ak = attestation_key(secrets, guest)?;
        let mut subject = Subject::leaf(&id.to_string(), &ak);
        subject.extend(&EXTENSION, &instance.to_der());
        let leaf = self.issuer.issue(&subject)?;
        let chain = vec![leaf, self.issuer.certificate.clone(), self.root.certificate.clone()];
        Ok((self.cpu.beside(tpm(ak, chain, guest), secrets, guest)?, None))
    }
}
