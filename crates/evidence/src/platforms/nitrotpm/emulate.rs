//! Make-believe EC2 instances, which run on emulated SEV-SNP.

use super::{PCR_COUNT, TPM_PCRS};
use crate::AttestError;
use crate::factory::{Authority, Factory, Guest, Mint, Secrets};
use crate::formats::cbor::Cbor;
use crate::formats::digest::Hash;
use crate::formats::event_log::Family;
use crate::needs::Document;
use crate::platforms::nitro::emulate::Aws;
use crate::platforms::snp::emulate::Amd;
use crate::platforms::vtpm::Cpu;

pub(super) struct Ec2 {
    aws: Aws,
    cpu: Cpu,
}

impl Ec2 {
    pub fn new(root: Authority, secrets: &Secrets) -> Result<Self, AttestError> {
        let cpu = Cpu::new(Amd::new(root.clone())?, &root);
        Ok(Self { aws: Aws::new(root, secrets)?, cpu })
    }
}

impl Factory for Ec2 {
    fn machine(
        &self,
        secrets: &Secrets,
        guest: &Guest,
    ) -> Result<(Mint, Option<Document>), AttestError> {
        let booted = guest.boot(Family::Pcr, Hash::Sha384);
        let pcr = |index: u32| match (&booted, index) {
            (Some(boot), _) => boot.register(index),
            (None, 0 | 4 | 7 | 9 | 11) => guest.measure::<48>(&Family::Pcr.name(index)).into(),
            (None, _) => vec![0; 48],
        };
        let pcrs =
            Cbor::map((0..PCR_COUNT).map(|index| (i64::from(index), Cbor::Bytes(pcr(index)))));
        let tpm = self.aws.module(secrets, guest, "tpm", (TPM_PCRS, pcrs))?;
        Ok((self.cpu.beside(tpm, secrets, guest)?, None))
    }
}
