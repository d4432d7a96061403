//! Sorting endorsements into their kinds, by content.

use serde_json::Value;

use crate::encoding::{json_bytes, pem_blocks};
use crate::intel::Document;
use crate::pki::{Certificate, Crl, PublicKey, asn1};
use crate::{Evidence, Fault, snp, tpm};

/// The most certificates, CRLs, keys and documents in all, which bounds the work of one check.
const MAX_ITEMS: usize = 64;
/// No vendor's document comes near this. Larger ones, such as event logs, are passed over.
const MAX_ITEM_BYTES: usize = Evidence::MAX_BYTES;

#[derive(Default)]
pub(crate) struct Endorsements<'a> {
    pub certificates: Vec<Certificate>,
    pub crls: Vec<Crl>,
    pub keys: Vec<PublicKey>,
    /// Those of `keys` whose TPM public area shows that they are unfit to sign quotes.
    pub unrestricted_keys: Vec<PublicKey>,
    pub intel: Vec<Document>,
    /// The rest, in which a platform may find kinds of its own.
    pub other: Vec<&'a [u8]>,
}

impl<'a> Endorsements<'a> {
    pub fn sort(endorsements: &'a [Vec<u8>]) -> Result<Self, Fault> {
        Fault::at_most(
            Evidence::MAX_ENDORSEMENTS,
            endorsements.len(),
            "the number of endorsements",
        )?;
        let mut sorted = Self::default();
        for content in endorsements.iter().filter(|content| content.len() <= MAX_ITEM_BYTES) {
            if !sorted.add(content)? {
                sorted.other.push(content);
            }
        }
        Ok(sorted)
    }

    /// Takes in whatever `content` holds, and says whether that was anything.
    pub fn add(&mut self, content: &[u8]) -> Result<bool, Fault> {
        if self.add_der(content)? {
            return Ok(true);
        }
        if let Some((key, is_restricted)) = tpm::wire::public_area(content) {
            self.unrestricted_keys.extend((!is_restricted).then(|| key.clone()));
            self.keys.push(key);
            return self.check_count().map(|()| true);
        }
        let mut found = false;
        for entry in snp::certificate_table(content) {
            found |= self.add_der(entry)? || self.add_pem(entry)?;
        }
        Ok(found
            || match content.trim_ascii_start().first() {
                Some(b'{' | b'[') => self.add_json(content)?,
                _ => self.add_pem(content)?,
            })
    }

    /// One DER structure, or several end to end.
    fn add_der(&mut self, content: &[u8]) -> Result<bool, Fault> {
        let mut found = false;
        for node in asn1::Nodes(content) {
            if let Some(certificate) = Certificate::parse(node.raw) {
                if self.certificates.iter().all(|held| held.fingerprint != certificate.fingerprint)
                {
                    self.certificates.push(certificate);
                }
            } else if let Some(crl) = Crl::parse(node.raw) {
                self.crls.push(crl);
            } else if let Some(key) = PublicKey::from_spki(node.raw) {
                self.keys.push(key);
            } else {
                break;
            }
            found = true;
            self.check_count()?;
        }
        Ok(found)
    }

    fn add_pem(&mut self, content: &[u8]) -> Result<bool, Fault> {
        let mut found = false;
        for der in pem_blocks(&String::from_utf8_lossy(content)).flatten() {
            found |= self.add_der(&der)?;
        }
        Ok(found)
    }

    fn add_json(&mut self, content: &[u8]) -> Result<bool, Fault> {
        if let Some(document) = Document::from_response(content) {
            self.intel.push(document);
            return self.check_count().map(|()| true);
        }
        serde_json::from_slice(content).map_or(Ok(false), |value| self.add_value(&value))
    }

    /// Looks all through a bundle, since every tool has its own names for the parts.
    fn add_value(&mut self, value: &Value) -> Result<bool, Fault> {
        let mut found = false;
        match value {
            Value::String(text) if text.contains("-----BEGIN ") => {
                found = self.add_pem(text.as_bytes())?;
            }
            Value::Array(items) if !items.first().is_some_and(Value::is_number) => {
                for item in items {
                    found |= self.add_value(item)?;
                }
            }
            Value::Object(members) => {
                let before = self.keys.len() + self.intel.len();
                self.keys.extend(PublicKey::from_jwk(value));
                self.intel.extend(Document::from_bundle(value));
                found = self.keys.len() + self.intel.len() > before;
                self.check_count()?;
                for member in members.values() {
                    found |= self.add_value(member)?;
                }
            }
            _ => {
                if let Some(bytes) = json_bytes(value) {
                    found = self.add_der(&bytes)? || self.add_pem(&bytes)?;
                }
            }
        }
        Ok(found)
    }

    fn check_count(&self) -> Result<(), Fault> {
        let count = self.certificates.len() + self.crls.len() + self.keys.len() + self.intel.len();
        Fault::at_most(MAX_ITEMS, count, "the number of certificates, CRLs, keys and documents")
    }
}
