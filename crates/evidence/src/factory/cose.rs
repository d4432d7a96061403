//! Signing in COSE, for the platforms whose evidence is CBOR.

use super::Key;
use crate::AttestError;
use crate::formats::cbor::Cbor;
use crate::formats::cose::{ALGORITHM, ES384, to_be_signed};

/// An untagged `COSE_Sign1` by a P-384 key.
pub(crate) fn sign1(key: &Key, claims: &Cbor) -> Result<Cbor, AttestError> {
    let protected = Cbor::map([(ALGORITHM, ES384.into())]).to_vec();
    let payload = claims.to_vec();
    let signature = key.sign(&to_be_signed(&protected, &payload))?;
    let [protected, payload, signature] = [protected, payload, signature].map(Cbor::Bytes);
    Ok(Cbor::Array(vec![protected, Cbor::Map(Vec::new()), payload, signature]))
}
