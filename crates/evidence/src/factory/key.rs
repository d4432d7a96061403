//! An emulated vendor's private keys.

use std::sync::Arc;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, KeyPair, RsaEncoding, RsaKeyPair};

use crate::AttestError;
use crate::formats::digest::{Hash, of_parts};
use crate::formats::x509::asn1::{
    self, NULL, OCTET_STRING, element, explicit, integer, object, sequence,
};
use crate::formats::x509::{Curve, PublicKey, Signature, oid};

fn failed<E>(_: E) -> AttestError {
    AttestError::Crypto
}

/// The seed of all elliptic-curve keys, so that separate processes agree on each machine's.
pub(crate) struct Secrets(pub [u8; 32]);

impl Secrets {
    pub fn generate() -> Result<Self, AttestError> {
        let mut seed = [0; 32];
        aws_lc_rs::rand::fill(&mut seed).map_err(failed)?;
        Ok(Self(seed))
    }

    pub fn key(&self, curve: Curve, name: &[&[u8]]) -> Result<Key, AttestError> {
        let algorithm = match curve {
            Curve::P256 => &lc::ECDSA_P256_SHA256_FIXED_SIGNING,
            Curve::P384 => &lc::ECDSA_P384_SHA384_FIXED_SIGNING,
            Curve::P521 => return Err(AttestError::Crypto),
        };
        let mut scalar = of_parts(&[&self.0, &of_parts(name)]);
        // Keeps it below the group's order.
        scalar[0] &= 0x7f;
        let rfc_5915 = sequence(&[
            integer(&[1]),
            element(OCTET_STRING, &scalar[..curve.size()]),
            element(explicit(0), &object(&curve.oid())),
        ]);
        let pair = EcdsaKeyPair::from_private_key_der(algorithm, &rfc_5915).map_err(failed)?;
        let public = PublicKey::from_point(curve, pair.public_key().as_ref());
        Ok(Key { public, pair: Arc::new(Pair::Ecdsa(pair)) })
    }
}

enum Pair {
    Ecdsa(EcdsaKeyPair),
    Rsa(RsaKeyPair),
}

#[derive(Clone)]
pub(crate) struct Key {
    pub public: PublicKey,
    pair: Arc<Pair>,
}

impl Key {
    /// A new RSA key in PKCS #8. AMD's have 4,096 bits, which would take seconds to make.
    pub fn generate_rsa() -> Result<Vec<u8>, AttestError> {
        let pair = RsaKeyPair::generate(KeySize::Rsa2048).map_err(failed)?;
        Ok(pair.as_der().map_err(failed)?.as_ref().to_vec())
    }

    pub fn from_rsa(pkcs8: &[u8]) -> Result<Self, AttestError> {
        let pair = RsaKeyPair::from_pkcs8(pkcs8).map_err(failed)?;
        let spki = pair.public_key().as_der().map_err(failed)?;
        let public = PublicKey::from_spki(spki.as_ref()).ok_or(AttestError::Crypto)?;
        Ok(Self { public, pair: Arc::new(Pair::Rsa(pair)) })
    }

    /// ECDSA's `r` and `s` end to end, with the curve's own hash; or PKCS #1 with SHA-256.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, AttestError> {
        self.sign_with(&lc::RSA_PKCS1_SHA256, message)
    }

    fn sign_with(
        &self,
        padding: &'static dyn RsaEncoding,
        message: &[u8],
    ) -> Result<Vec<u8>, AttestError> {
        let random = SystemRandom::new();
        match &*self.pair {
            Pair::Ecdsa(pair) => Ok(pair.sign(&random, message).map_err(failed)?.as_ref().to_vec()),
            Pair::Rsa(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(padding, &random, message, &mut signature).map_err(failed)?;
                Ok(signature)
            }
        }
    }

    /// The `AlgorithmIdentifier` of [`Self::sign_x509`]. RSA's is written as AMD writes it.
    pub fn x509_algorithm(&self) -> Vec<u8> {
        match self.public.curve {
            Some(Curve::P256) => sequence(&[object(&oid::ECDSA_SHA256)]),
            Some(_) => sequence(&[object(&oid::ECDSA_SHA384)]),
            None => {
                let hash = sequence(&[object(&oid::SHA384), element(NULL, &[])]);
                let parameters = sequence(&[
                    element(explicit(0), &hash),
                    element(explicit(1), &sequence(&[object(&oid::MGF1), hash.clone()])),
                    element(explicit(2), &integer(&[48])),
                    element(explicit(3), &integer(&[1])),
                ]);
                sequence(&[object(&oid::RSA_PSS), parameters])
            }
        }
    }

    /// Signs the body of a certificate or CRL, and gives the whole.
    pub fn sign_x509(&self, body: Vec<u8>) -> Result<Vec<u8>, AttestError> {
        let mut signature = self.sign_with(&lc::RSA_PSS_SHA384, &body)?;
        if self.public.curve.is_some() {
            signature = Signature::ecdsa_fixed(Hash::Sha256, &signature).bytes;
        }
        Ok(sequence(&[body, self.x509_algorithm(), asn1::bit_string(&signature)]))
    }
}
