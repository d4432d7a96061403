//! Certificate revocation lists (RFC 5280, section 5.1).

use super::asn1::{self, INTEGER, SEQUENCE};
use super::contents::{Signed, are_ignorable};
use super::name::common_name;
use crate::formats::period::Period;

#[derive(Debug)]
pub(crate) struct Crl {
    pub der: Vec<u8>,
    pub signed: Signed,
    pub issuer: Vec<u8>,
    pub period: Period,
    /// It is not a delta or a part, which a critical extension marks. Those can show that a
    /// certificate is revoked, but never that it is not.
    pub is_whole: bool,
    pub serials: Vec<Vec<u8>>,
}

impl Crl {
    pub fn parse(der: &[u8]) -> Option<Self> {
        let (signed, mut fields, algorithm) = Signed::parse(der)?;
        fields.tagged(INTEGER);
        fields.tagged(SEQUENCE).filter(|inner| inner.raw == algorithm)?;
        let issuer = fields.tagged(SEQUENCE)?.value.to_vec();
        let period = Period { from: fields.time()?, until: fields.time()? };
        let mut serials = Vec::new();
        if let Some(mut entries) = fields.sequence() {
            while !entries.is_empty() {
                serials.push(entries.sequence()?.tagged(INTEGER)?.value.to_vec());
            }
        }
        let extensions = fields.tagged(asn1::explicit(0));
        let is_whole =
            extensions.is_none_or(|it| it.children().sequence().is_some_and(are_ignorable));
        Some(Self { der: der.to_vec(), signed, issuer, period, is_whole, serials })
    }

    pub fn issuer_name(&self) -> String {
        common_name(&self.issuer)
    }
}
