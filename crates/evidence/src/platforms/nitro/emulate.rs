//! A make-believe AWS: a root, three intermediates, and a certificate for each enclave.

use std::time::SystemTime;

use careful_whisper_core::Timestamp;

use crate::AttestError;
use crate::factory::{Authority, Factory, Guest, Mint, Secrets, Subject, sign1};
use crate::formats::cbor::Cbor;
use crate::formats::x509::Curve;
use crate::needs::Document;

pub(crate) const ROOT_NAME: &str = "aws.nitro-enclaves";

pub(crate) struct Aws {
    issuer: Authority,
    /// From the root down.
    bundle: Vec<Cbor>,
}

impl Aws {
    pub fn new(root: Authority, secrets: &Secrets) -> Result<Self, AttestError> {
        let mut aws = Self { bundle: vec![root.certificate[..].into()], issuer: root };
        for level in ["regional", "zonal", "instance"] {
            let key = secrets.key(Curve::P384, &[level.as_bytes()])?;
            aws.issuer = aws.issuer.delegate(&format!("{level}.{ROOT_NAME}"), key)?;
            aws.bundle.push(aws.issuer.certificate[..].into());
        }
        Ok(aws)
    }

    pub fn enclave(&self, secrets: &Secrets, guest: &Guest) -> Result<Mint, AttestError> {
        let pcr = |index: i64| match index {
            0..=2 if !guest.debug => guest.measure(&format!("pcr{index}")),
            4 => guest.machine_id("pcr4"),
            _ => [0; 48],
        };
        let pcrs = Cbor::map((0..16).map(|index| (index, pcr(index)[..].into())));
        self.module(secrets, guest, "enc", ("pcrs", pcrs))
    }

    /// What signs documents with these PCRs. `kind` is `enc` or `tpm`, as in a module's ID.
    pub fn module(
        &self,
        secrets: &Secrets,
        guest: &Guest,
        kind: &str,
        pcrs: (&'static str, Cbor),
    ) -> Result<Mint, AttestError> {
        let id = const_hex::encode(guest.machine_id::<8>("instance"));
        let module_id = format!("i-0{id}-{kind}{id}");
        let key = secrets.key(Curve::P384, &[module_id.as_bytes()])?;
        let certificate = self.issuer.issue(&Subject::leaf(&module_id, &key))?;
        let fixed = [
            ("module_id", Cbor::Text(module_id)),
            ("digest", "SHA384".into()),
            pcrs,
            ("certificate", Cbor::Bytes(certificate)),
            ("cabundle", Cbor::Array(self.bundle.clone())),
            ("public_key", Cbor::Null),
            ("nonce", Cbor::Null),
        ];
        Ok(Box::new(move |user_data| {
            let now = Timestamp::from(SystemTime::now()).as_millis().cast_signed();
            let fresh = [("user_data", user_data[..].into()), ("timestamp", now.into())];
            let document = Cbor::map(fixed.iter().cloned().chain(fresh));
            Ok((sign1(&key, &document)?.to_vec(), Vec::new()))
        }))
    }
}

impl Factory for Aws {
    fn machine(
        &self,
        secrets: &Secrets,
        guest: &Guest,
    ) -> Result<(Mint, Option<Document>), AttestError> {
        Ok((self.enclave(secrets, guest)?, None))
    }
}
