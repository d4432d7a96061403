//! Sorting endorsements into their kinds, by content.

use std::sync::Arc;

use careful_whisper_core::ATTACHMENT_PREFIX;
use serde_json::Value;

use crate::formats::attachment::Attachment;
use crate::formats::encoding::{json_bytes, pem_blocks};
use crate::formats::intel_json::Document;
use crate::formats::x509::{Certificate, Crl, PublicKey, asn1};
use crate::formats::{ghcb, tpm2};
use crate::{Evidence, Fault};

/// The most certificates, CRLs, keys and documents in all, which bounds the work of one check.
pub(crate) const MAX_ITEMS: usize = 64;
/// No vendor's document comes near this. Larger ones are passed over.
const MAX_ITEM_BYTES: usize = Evidence::MAX_BYTES;

/// What one endorsement holds.
pub(crate) type Parsed = Arc<Endorsements<'static>>;

#[derive(Default)]
pub(crate) struct Endorsements<'a> {
    pub certificates: Vec<Certificate>,
    pub crls: Vec<Arc<Crl>>,
    pub keys: Vec<PublicKey>,
    /// Those of `keys` whose TPM public area shows that they are unfit to sign quotes.
    pub unrestricted_keys: Vec<PublicKey>,
    pub intel: Vec<Arc<Document>>,
    attachments: Vec<(Attachment, &'a [u8])>,
    /// The rest, in which a platform may find kinds of its own.
    pub other: Vec<&'a [u8]>,
}

impl<'a> Endorsements<'a> {
    pub fn sort(endorsements: &'a [Vec<u8>]) -> Result<Self, Fault> {
        Self::sort_with(endorsements, Self::parse)
    }

    pub fn sort_with(
        endorsements: &'a [Vec<u8>],
        parse: impl Fn(&[u8]) -> Result<Parsed, Fault>,
    ) -> Result<Self, Fault> {
        Fault::at_most(
            Evidence::MAX_ENDORSEMENTS,
            endorsements.len(),
            "the number of endorsements",
        )?;
        let mut sorted = Self::default();
        for content in endorsements {
            if content.starts_with(ATTACHMENT_PREFIX) {
                sorted.attachments.extend(Attachment::read(content));
                continue;
            } else if content.len() > MAX_ITEM_BYTES {
                continue;
            }
            let parsed = parse(content)?;
            parsed.certificates.iter().for_each(|it| sorted.add_certificate(it.clone()));
            sorted.crls.extend_from_slice(&parsed.crls);
            sorted.keys.extend_from_slice(&parsed.keys);
            sorted.unrestricted_keys.extend_from_slice(&parsed.unrestricted_keys);
            sorted.intel.extend_from_slice(&parsed.intel);
            sorted.other.extend((parsed.count() == 0).then_some(&content[..]));
            sorted.check_count()?;
        }
        Ok(sorted)
    }

    pub fn parse(content: &[u8]) -> Result<Parsed, Fault> {
        let mut parsed = Endorsements::default();
        parsed.add(content)?;
        Ok(Arc::new(parsed))
    }

    /// Removes the attachments of one kind, so that no inner verifier reads them as its own.
    pub fn take(&mut self, kind: Attachment) -> Vec<&'a [u8]> {
        let taken = self.attachments.extract_if(.., |(found, _)| *found == kind);
        taken.map(|(_, content)| content).collect()
    }

    fn add_certificate(&mut self, certificate: Certificate) {
        if self.certificates.iter().all(|held| held.fingerprint != certificate.fingerprint) {
            self.certificates.push(certificate);
        }
    }

    /// Takes in whatever `content` holds.
    pub fn add(&mut self, content: &[u8]) -> Result<(), Fault> {
        if self.add_der(content)? {
            return Ok(());
        } else if let Some((key, is_restricted)) = tpm2::public_area(content) {
            self.unrestricted_keys.extend((!is_restricted).then(|| key.clone()));
            self.keys.push(key);
            return self.check_count();
        }
        match (&ghcb::certificate_table(content)[..], content.trim_ascii_start().first()) {
            ([], Some(b'{' | b'[')) => self.add_json(content),
            ([], _) => self.add_pem(content),
            (entries, _) => entries.iter().try_for_each(|entry| self.add_der_or_pem(entry)),
        }
    }

    fn add_der_or_pem(&mut self, content: &[u8]) -> Result<(), Fault> {
        if self.add_der(content)? { Ok(()) } else { self.add_pem(content) }
    }

    /// One DER structure, or several end to end. Says whether there was any.
    fn add_der(&mut self, content: &[u8]) -> Result<bool, Fault> {
        let mut found = false;
        for node in asn1::Nodes(content) {
            if let Some(certificate) = Certificate::parse(node.raw) {
                self.add_certificate(certificate);
            } else if let Some(crl) = Crl::parse(node.raw) {
                self.crls.push(Arc::new(crl));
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

    fn add_pem(&mut self, content: &[u8]) -> Result<(), Fault> {
        // The strict check is much the faster, and fails only on a comment in some code page.
        let text =
            str::from_utf8(content).map_or_else(|_| String::from_utf8_lossy(content), Into::into);
        let is_whole =
            |der: &Vec<u8>| asn1::Nodes(der).map(|node| node.raw.len()).sum::<usize>() == der.len();
        pem_blocks(&text).filter(is_whole).try_for_each(|der| self.add_der(&der).map(drop))
    }

    fn add_json(&mut self, content: &[u8]) -> Result<(), Fault> {
        let Ok(value) = serde_json::from_slice::<Value>(content) else {
            return self.add_pem(content);
        };
        // A response is read again, for the very bytes that were signed.
        match value.get("signature").and_then(|_| Document::from_response(content)) {
            Some(document) => self.intel.push(Arc::new(document)),
            None => self.add_value(&value)?,
        }
        self.check_count()
    }

    /// Looks all through a bundle, since every tool has its own names for the parts.
    fn add_value(&mut self, value: &Value) -> Result<(), Fault> {
        match value {
            // A document, which its object has already given up.
            Value::String(text) if text.starts_with('{') => Ok(()),
            Value::String(text) if text.contains("-----BEGIN ") => self.add_pem(text.as_bytes()),
            Value::Array(items) if !items.first().is_some_and(Value::is_number) => {
                items.iter().try_for_each(|item| self.add_value(item))
            }
            Value::Object(members) => {
                self.keys.extend(PublicKey::from_jwk(value));
                self.intel.extend(Document::from_bundle(value).map(Arc::new));
                self.check_count()?;
                members.values().try_for_each(|member| self.add_value(member))
            }
            _ => json_bytes(value).map_or(Ok(()), |bytes| self.add_der_or_pem(&bytes)),
        }
    }

    pub fn count(&self) -> usize {
        self.certificates.len() + self.crls.len() + self.keys.len() + self.intel.len()
    }

    fn check_count(&self) -> Result<(), Fault> {
        Fault::at_most(
            MAX_ITEMS,
            self.count(),
            "the number of certificates, CRLs, keys and documents",
        )
    }
}
