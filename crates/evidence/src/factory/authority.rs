//! Issuing certificates and CRLs. rcgen cannot sign with RSA-PSS, as AMD does.

use std::time::Duration;

use careful_whisper_core::Timestamp;
use der::Encode;
use der::asn1::{GeneralizedTime, UtcTime};

use super::{Edition, Key};
use crate::AttestError;
use crate::formats::digest::sha256;
use crate::formats::period::Period;
use crate::formats::x509::asn1::{
    BIT_STRING, BOOLEAN, OCTET_STRING, Oid, element, explicit, integer, object, sequence,
};
use crate::formats::x509::mark::name;
use crate::formats::x509::{BASIC_CONSTRAINTS, KEY_USAGE};

fn time(time: Timestamp) -> Result<Vec<u8>, AttestError> {
    let since_epoch = Duration::from_secs(time.as_secs());
    UtcTime::from_unix_duration(since_epoch)
        .and_then(|time| time.to_der())
        .or_else(|_| GeneralizedTime::from_unix_duration(since_epoch)?.to_der())
        .map_err(|_| AttestError::Config(format!("a certificate cannot be dated {time}")))
}

/// What a certificate says of its holder.
pub(crate) struct Subject {
    name: Vec<u8>,
    spki: Vec<u8>,
    serial: Vec<u8>,
    extensions: Vec<Vec<u8>>,
}

impl Subject {
    pub fn leaf(common_name: &str, key: &Key) -> Self {
        Self::holding(common_name, key.public.spki.clone())
    }

    pub fn holding(common_name: &str, spki: Vec<u8>) -> Self {
        let name = name(common_name);
        let serial = sha256(&[&name[..], &spki].concat())[..16].to_vec();
        Self { name, spki, serial, extensions: Vec::new() }
    }

    pub fn authority(common_name: &str, key: &Key) -> Self {
        let mut subject = Self::leaf(common_name, key);
        subject.extend_critically(&BASIC_CONSTRAINTS, &sequence(&[element(BOOLEAN, &[0xff])]));
        // keyCertSign and cRLSign.
        subject.extend_critically(&KEY_USAGE, &element(BIT_STRING, &[1, 0x06]));
        subject
    }

    pub fn serial(self, serial: &[u8]) -> Self {
        Self { serial: serial.to_vec(), ..self }
    }

    pub fn extend_critically(&mut self, oid: &Oid, value: &[u8]) {
        self.extensions.push(sequence(&[
            object(oid),
            element(BOOLEAN, &[0xff]),
            element(OCTET_STRING, value),
        ]));
    }

    pub fn extend(&mut self, oid: &Oid, value: &[u8]) {
        self.extensions.push(sequence(&[object(oid), element(OCTET_STRING, value)]));
    }
}

#[derive(Clone)]
pub(crate) struct Authority {
    pub key: Key,
    pub certificate: Vec<u8>,
    pub serial: Vec<u8>,
    name: Vec<u8>,
    /// Of every certificate that it issues.
    pub period: Period,
}

impl Authority {
    /// A root. `certificate` is its own, if it has been issued before: signing anew would change
    /// the fingerprint.
    pub fn root(
        common_name: &str,
        key: Key,
        period: Period,
        certificate: Option<Vec<u8>>,
    ) -> Result<Self, AttestError> {
        let subject = Subject::authority(common_name, &key);
        let name = subject.name.clone();
        let serial = subject.serial.clone();
        let mut root = Self { key, certificate: Vec::new(), serial, name, period };
        root.certificate = certificate.map_or_else(|| root.issue(&subject), Ok)?;
        Ok(root)
    }

    pub fn delegate(&self, common_name: &str, key: Key) -> Result<Self, AttestError> {
        let subject = Subject::authority(common_name, &key);
        let certificate = self.issue(&subject)?;
        Ok(Self {
            key,
            certificate,
            serial: subject.serial,
            name: subject.name,
            period: self.period,
        })
    }

    pub fn issue(&self, subject: &Subject) -> Result<Vec<u8>, AttestError> {
        let mut fields = vec![
            element(explicit(0), &integer(&[2])),
            integer(&subject.serial),
            self.key.x509_algorithm(),
            self.name.clone(),
            sequence(&[time(self.period.from)?, time(self.period.until)?]),
            subject.name.clone(),
            subject.spki.clone(),
        ];
        if !subject.extensions.is_empty() {
            fields.push(element(explicit(3), &sequence(&subject.extensions)));
        }
        self.key.sign_x509(sequence(&fields))
    }

    pub fn crl<'a>(
        &self,
        edition: &Edition,
        serials: impl IntoIterator<Item = &'a Vec<u8>>,
    ) -> Result<Vec<u8>, AttestError> {
        let from = time(edition.period.from)?;
        let until = time(edition.period.until)?;
        let entries: Vec<_> =
            serials.into_iter().map(|serial| sequence(&[integer(serial), from.clone()])).collect();
        let mut fields =
            vec![integer(&[1]), self.key.x509_algorithm(), self.name.clone(), from, until];
        if !entries.is_empty() {
            fields.push(sequence(&entries));
        }
        self.key.sign_x509(sequence(&fields))
    }
}
