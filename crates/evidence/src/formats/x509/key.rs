//! Public keys and signatures.

use aws_lc_rs::digest;
use aws_lc_rs::signature::{
    self as lc, RsaParameters, RsaPssSaltLength, UnparsedPublicKey, VerificationAlgorithm,
};
use careful_whisper_core::Fingerprint;
use serde_json::Value;

use super::asn1::{self, BIT_STRING, NULL, Node, Nodes, OID, Oid};
use crate::formats::digest::{Hash, sha256};
use crate::formats::encoding::from_base64;
use crate::formats::reader::padded;

/// RFC 4055, RFC 5480 and RFC 5758.
pub(crate) mod oid {
    use super::Oid;

    pub const RSA: Oid = Oid::new_unwrap("1.2.840.113549.1.1.1");
    pub const MGF1: Oid = Oid::new_unwrap("1.2.840.113549.1.1.8");
    pub const RSA_PSS: Oid = Oid::new_unwrap("1.2.840.113549.1.1.10");
    pub const RSA_SHA256: Oid = Oid::new_unwrap("1.2.840.113549.1.1.11");
    pub const RSA_SHA384: Oid = Oid::new_unwrap("1.2.840.113549.1.1.12");
    pub const RSA_SHA512: Oid = Oid::new_unwrap("1.2.840.113549.1.1.13");
    pub const EC: Oid = Oid::new_unwrap("1.2.840.10045.2.1");
    pub const ECDSA_SHA256: Oid = Oid::new_unwrap("1.2.840.10045.4.3.2");
    pub const ECDSA_SHA384: Oid = Oid::new_unwrap("1.2.840.10045.4.3.3");
    pub const ECDSA_SHA512: Oid = Oid::new_unwrap("1.2.840.10045.4.3.4");
    pub const SHA256: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.2.1");
    pub const SHA384: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.2.2");
    pub const SHA512: Oid = Oid::new_unwrap("2.16.840.1.101.3.4.2.3");
    pub const P256: Oid = Oid::new_unwrap("1.2.840.10045.3.1.7");
    pub const P384: Oid = Oid::new_unwrap("1.3.132.0.34");
    pub const P521: Oid = Oid::new_unwrap("1.3.132.0.35");
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Curve {
    P256,
    P384,
    P521,
}

impl Curve {
    pub const ALL: [Self; 3] = [Self::P256, Self::P384, Self::P521];

    pub fn oid(self) -> Oid {
        match self {
            Self::P256 => oid::P256,
            Self::P384 => oid::P384,
            Self::P521 => oid::P521,
        }
    }

    /// The bytes in a coordinate.
    pub fn size(self) -> usize {
        match self {
            Self::P256 => 32,
            Self::P384 => 48,
            Self::P521 => 66,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scheme {
    Pkcs1,
    /// With MGF1 over the same hash, and a salt as long as the hash.
    Pss,
    /// With the longest salt that fits, as TPMs built to early revisions use.
    PssLongSalt,
    Ecdsa,
}

/// Stands for one key's signature over one message.
pub(crate) type SignatureId = [u8; 32];

#[derive(Debug, Clone)]
pub(crate) struct Signature {
    pub scheme: Scheme,
    pub hash: Hash,
    /// For ECDSA, in DER.
    pub bytes: Vec<u8>,
}

impl Signature {
    /// From big-endian `r` and `s`.
    pub fn ecdsa(hash: Hash, r: &[u8], s: &[u8]) -> Self {
        let bytes = asn1::sequence(&[asn1::integer(r), asn1::integer(s)]);
        Self { scheme: Scheme::Ecdsa, hash, bytes }
    }

    /// From `r` and `s` end to end.
    pub fn ecdsa_fixed(hash: Hash, both: &[u8]) -> Self {
        let (r, s) = both.split_at(both.len() / 2);
        Self::ecdsa(hash, r, s)
    }

    /// From an X.509 `AlgorithmIdentifier`, if it names a supported algorithm.
    pub fn x509(algorithm: Node<'_>, bytes: &[u8]) -> Option<Self> {
        let mut parts = algorithm.children();
        let (scheme, hash) = match Oid::from_bytes(parts.tagged(OID)?.value).ok()? {
            oid::ECDSA_SHA256 => (Scheme::Ecdsa, Hash::Sha256),
            oid::ECDSA_SHA384 => (Scheme::Ecdsa, Hash::Sha384),
            oid::ECDSA_SHA512 => (Scheme::Ecdsa, Hash::Sha512),
            oid::RSA_SHA256 => (Scheme::Pkcs1, Hash::Sha256),
            oid::RSA_SHA384 => (Scheme::Pkcs1, Hash::Sha384),
            oid::RSA_SHA512 => (Scheme::Pkcs1, Hash::Sha512),
            // The other parameters need no reading: with any but ours the signature fails.
            oid::RSA_PSS => {
                let mut hash =
                    parts.sequence()?.tagged(asn1::explicit(0))?.children().sequence()?;
                match Oid::from_bytes(hash.tagged(OID)?.value).ok()? {
                    oid::SHA256 => (Scheme::Pss, Hash::Sha256),
                    oid::SHA384 => (Scheme::Pss, Hash::Sha384),
                    oid::SHA512 => (Scheme::Pss, Hash::Sha512),
                    _ => return None,
                }
            }
            _ => return None,
        };
        Some(Self { scheme, hash, bytes: bytes.to_vec() })
    }

    pub fn id(&self, key: &PublicKey, message: &[u8]) -> SignatureId {
        let mut context = digest::Context::new(&digest::SHA256);
        context.update(&[self.scheme as u8, self.hash as u8]);
        for part in [&key.spki, &self.bytes, message] {
            context.update(&part.len().to_be_bytes());
            context.update(part);
        }
        padded(context.finish().as_ref())
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct PublicKey {
    /// `None` for RSA.
    pub curve: Option<Curve>,
    pub spki: Vec<u8>,
    /// Where the point or the `RSAPublicKey` starts; it runs to the end.
    start: usize,
}

impl PublicKey {
    pub fn from_spki(spki: &[u8]) -> Option<Self> {
        let mut outer = Nodes(spki);
        let mut parts = outer.sequence()?;
        let mut algorithm = parts.sequence()?;
        let curve = match Oid::from_bytes(algorithm.tagged(OID)?.value).ok()? {
            oid::RSA | oid::RSA_PSS => None,
            oid::EC => {
                let name = algorithm.tagged(OID)?;
                Some(Curve::ALL.into_iter().find(|curve| name.is(&curve.oid()))?)
            }
            _ => return None,
        };
        let start = spki.len() - parts.tagged(BIT_STRING)?.bits()?.len();
        (parts.is_empty() && outer.is_empty()).then(|| Self { curve, spki: spki.to_vec(), start })
    }

    fn assemble(curve: Option<Curve>, algorithm: &[Vec<u8>], key: &[u8]) -> Self {
        let spki = asn1::sequence(&[asn1::sequence(algorithm), asn1::bit_string(key)]);
        Self { curve, start: spki.len() - key.len(), spki }
    }

    /// From a SEC 1 point.
    pub fn from_point(curve: Curve, point: &[u8]) -> Self {
        Self::assemble(Some(curve), &[asn1::object(&oid::EC), asn1::object(&curve.oid())], point)
    }

    /// From big-endian coordinates, which may lack their leading zeros.
    pub fn from_coordinates(curve: Curve, x: &[u8], y: &[u8]) -> Option<Self> {
        let mut point = vec![4];
        for coordinate in [x, y] {
            point.extend(std::iter::repeat_n(0, curve.size().checked_sub(coordinate.len())?));
            point.extend(coordinate);
        }
        Some(Self::from_point(curve, &point))
    }

    pub fn from_rsa(modulus: &[u8], exponent: &[u8]) -> Self {
        let key = asn1::sequence(&[asn1::integer(modulus), asn1::integer(exponent)]);
        Self::assemble(None, &[asn1::object(&oid::RSA), asn1::element(NULL, &[])], &key)
    }

    /// RFC 7518, section 6.
    pub fn from_jwk(jwk: &Value) -> Option<Self> {
        let field = |name: &str| from_base64(jwk.get(name)?.as_str()?);
        let curve = match (jwk.get("kty")?.as_str()?, jwk.get("crv").and_then(Value::as_str)) {
            ("RSA", _) => return Some(Self::from_rsa(&field("n")?, &field("e")?)),
            ("EC", Some("P-256")) => Curve::P256,
            ("EC", Some("P-384")) => Curve::P384,
            ("EC", Some("P-521")) => Curve::P521,
            _ => return None,
        };
        Self::from_coordinates(curve, &field("x")?, &field("y")?)
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint::from_bytes(sha256(&self.spki))
    }

    /// The SEC 1 point, or the `RSAPublicKey`.
    pub fn bits(&self) -> &[u8] {
        &self.spki[self.start..]
    }

    #[must_use]
    pub fn verifies(&self, message: &[u8], signature: &Signature) -> bool {
        algorithm(self.curve, signature.scheme, signature.hash).is_some_and(|algorithm| {
            UnparsedPublicKey::new(algorithm, self.bits()).verify(message, &signature.bytes).is_ok()
        })
    }
}

static LONG_SALT: [RsaParameters; 3] = [
    lc::RSA_PSS_2048_8192_SHA256.with_pss_salt_length(RsaPssSaltLength::Max),
    lc::RSA_PSS_2048_8192_SHA384.with_pss_salt_length(RsaPssSaltLength::Max),
    lc::RSA_PSS_2048_8192_SHA512.with_pss_salt_length(RsaPssSaltLength::Max),
];

fn algorithm(
    curve: Option<Curve>,
    scheme: Scheme,
    hash: Hash,
) -> Option<&'static dyn VerificationAlgorithm> {
    use Curve::{P256, P384, P521};
    use Hash::{Sha256, Sha384, Sha512};
    use Scheme::{Ecdsa, Pkcs1, Pss, PssLongSalt};
    Some(match (curve, scheme, hash) {
        (None, Pkcs1, Sha256) => &lc::RSA_PKCS1_2048_8192_SHA256,
        (None, Pkcs1, Sha384) => &lc::RSA_PKCS1_2048_8192_SHA384,
        (None, Pkcs1, Sha512) => &lc::RSA_PKCS1_2048_8192_SHA512,
        (None, Pss, Sha256) => &lc::RSA_PSS_2048_8192_SHA256,
        (None, Pss, Sha384) => &lc::RSA_PSS_2048_8192_SHA384,
        (None, Pss, Sha512) => &lc::RSA_PSS_2048_8192_SHA512,
        (None, PssLongSalt, Sha256) => &LONG_SALT[0],
        (None, PssLongSalt, Sha384) => &LONG_SALT[1],
        (None, PssLongSalt, Sha512) => &LONG_SALT[2],
        (Some(P256), Ecdsa, Sha256) => &lc::ECDSA_P256_SHA256_ASN1,
        (Some(P256), Ecdsa, Sha384) => &lc::ECDSA_P256_SHA384_ASN1,
        (Some(P256), Ecdsa, Sha512) => &lc::ECDSA_P256_SHA512_ASN1,
        (Some(P384), Ecdsa, Sha256) => &lc::ECDSA_P384_SHA256_ASN1,
        (Some(P384), Ecdsa, Sha384) => &lc::ECDSA_P384_SHA384_ASN1,
        (Some(P384), Ecdsa, Sha512) => &lc::ECDSA_P384_SHA512_ASN1,
        (Some(P521), Ecdsa, Sha256) => &lc::ECDSA_P521_SHA256_ASN1,
        (Some(P521), Ecdsa, Sha384) => &lc::ECDSA_P521_SHA384_ASN1,
        (Some(P521), Ecdsa, Sha512) => &lc::ECDSA_P521_SHA512_ASN1,
        _ => return None,
    })
}
