//! Version 1 member certificates, which `openssl x509 -req` makes before OpenSSL 3.2.
//!
//! webpki reads only version 3. A version 1 certificate means the same as one of version 3 with no
//! extensions, so webpki is shown that, and the signature is checked on the bytes as received.

use der::{AnyRef, Decode, Encode, Reader, SliceReader, Tag};
use rustls::pki_types::{
    AlgorithmIdentifier, CertificateDer, InvalidSignature, SignatureVerificationAlgorithm,
};

/// `[0] EXPLICIT INTEGER 2`.
const VERSION_3: &[u8] = b"\xa0\x03\x02\x01\x02";

#[derive(Debug)]
pub(super) struct Restated<'a> {
    pub(super) certificate: CertificateDer<'static>,
    body: Vec<u8>,
    signed_body: &'a [u8],
}

impl<'a> Restated<'a> {
    pub(super) fn new(der: &'a [u8]) -> Option<Self> {
        let sequence =
            |parts: [&[u8]; 2]| AnyRef::new(Tag::Sequence, &parts.concat()).ok()?.to_der().ok();
        let content = AnyRef::from_der(der).ok()?.value();
        let signed_body = SliceReader::new(content).ok()?.tlv_bytes().ok()?;
        let body = sequence([VERSION_3, AnyRef::from_der(signed_body).ok()?.value()])?;
        let certificate = sequence([&body, content.get(signed_body.len()..)?])?.into();
        Some(Self { certificate, body, signed_body })
    }
}

/// One of webpki's algorithms, which checks a restated certificate as it was signed.
#[derive(Debug)]
pub(super) struct AsSigned<'a> {
    pub(super) algorithm: &'static dyn SignatureVerificationAlgorithm,
    pub(super) restated: Option<&'a Restated<'a>>,
}

impl SignatureVerificationAlgorithm for AsSigned<'_> {
    fn verify_signature(
        &self,
        key: &[u8],
        message: &[u8],
        signature: &[u8],
    ) -> Result<(), InvalidSignature> {
        let restated = self.restated.filter(|restated| restated.body == message);
        self.algorithm.verify_signature(
            key,
            restated.map_or(message, |it| it.signed_body),
            signature,
        )
    }

    fn public_key_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.public_key_alg_id()
    }

    fn signature_alg_id(&self) -> AlgorithmIdentifier {
        self.algorithm.signature_alg_id()
    }
}
