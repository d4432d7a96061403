//! Galindo–Garcia identity-based signatures over ristretto255, for the hardened mode.
//!
//! An [`EpochKey`] is the generator's Schnorr signature `(R, y)` on an identity, in the very form
//! of FROST(ristretto255, SHA-512) (RFC 9591), so a threshold generator could issue it too. Its
//! holder signs with `y` as a Schnorr key, whose public half `R + c·Z` anyone can derive from the
//! identity and the master key `Z`. This code has had no outside audit.

use std::fmt;
use std::str::FromStr;

use curve25519_dalek::constants::RISTRETTO_BASEPOINT_POINT;
use curve25519_dalek::ristretto::CompressedRistretto;
use curve25519_dalek::traits::{IsIdentity, VartimeMultiscalarMul};
use curve25519_dalek::{RistrettoPoint, Scalar};
use sha2::{Digest, Sha512};
use zeroize::Zeroizing;

use crate::codec::{DecodeError, Put, Reader};
use crate::hash::{Entropy, hash128, hash512};
use crate::id::{MemberId, NodeId};
use crate::time::Timestamp;

/// The period for which a key is issued. Both ends are part of the identity, so a verifier needs
/// no setting for the length of an epoch.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct Epoch {
    /// Its first instant.
    pub start: Timestamp,
    /// The first instant after it.
    pub end: Timestamp,
}

impl Epoch {
    fn encode(self, out: &mut Vec<u8>) {
        out.put_time(self.start);
        out.put_time(self.end);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self { start: reader.time()?, end: reader.time()? })
    }
}

/// The bytes of an identity: the message that the generator signs to make a key.
pub fn identity(network: &str, member: MemberId, node: NodeId, epoch: Epoch) -> Vec<u8> {
    let mut bytes = b"careful-whisper/1/identity\0".to_vec();
    bytes.put_bytes(network.as_bytes());
    bytes.put(&member.0);
    bytes.put(&node.0);
    epoch.encode(&mut bytes);
    bytes
}

fn to_scalar(label: &str, parts: &[&[u8]]) -> Scalar {
    Scalar::from_bytes_mod_order_wide(&Zeroizing::new(hash512(label, parts)))
}

fn point(bytes: [u8; 32]) -> Option<RistrettoPoint> {
    CompressedRistretto(bytes).decompress().filter(|point| !point.is_identity())
}

fn scalar(bytes: [u8; 32]) -> Option<Scalar> {
    Scalar::from_canonical_bytes(bytes).into()
}

/// The generator's public key, which every hardened node is configured with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct MasterKey {
    point: RistrettoPoint,
    bytes: [u8; 32],
}

impl MasterKey {
    /// Reads a compressed point; `None` if it is not one, or is the identity.
    pub fn from_bytes(bytes: [u8; 32]) -> Option<Self> {
        point(bytes).map(|point| Self { point, bytes })
    }

    /// The compressed point.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.bytes
    }

    /// FROST's challenge, H2 in RFC 9591 section 6.2.
    fn key_challenge(&self, key_commitment: &[u8; 32], identity: &[u8]) -> Scalar {
        let digest = Sha512::new_with_prefix(b"FROST-RISTRETTO255-SHA512-v1chal")
            .chain_update(key_commitment)
            .chain_update(self.bytes)
            .chain_update(identity);
        Scalar::from_bytes_mod_order_wide(&digest.finalize().into())
    }

    fn challenge(
        &self,
        key_commitment: &[u8; 32],
        commitment: &[u8; 32],
        identity: &[u8],
        message: &[u8],
    ) -> Scalar {
        to_scalar("ibs-challenge", &[&self.bytes, identity, key_commitment, commitment, message])
    }

    /// Whether `node`, as the member and in the epoch that `signature` names, signed `message`.
    pub fn verifies(
        &self,
        network: &str,
        node: NodeId,
        message: &[u8],
        signature: &Signature,
    ) -> bool {
        self.equation(network, node, message, signature)
            .is_some_and(|equation| self.holds(&[(Scalar::ONE, &equation)]))
    }

    pub(crate) fn equation(
        &self,
        network: &str,
        node: NodeId,
        message: &[u8],
        signature: &Signature,
    ) -> Option<Equation> {
        let identity = identity(network, signature.member, node, signature.epoch);
        Some(Equation {
            key_commitment: point(signature.key_commitment)?,
            commitment: point(signature.commitment)?,
            response: scalar(signature.response)?,
            key_challenge: self.key_challenge(&signature.key_commitment, &identity),
            challenge: self.challenge(
                &signature.key_commitment,
                &signature.commitment,
                &identity,
                message,
            ),
        })
    }

    /// Whether all hold, by one sum under random 128-bit weights that the signers cannot know.
    pub(crate) fn all_hold<'a>(
        &self,
        equations: impl Iterator<Item = &'a Equation>,
        entropy: &mut Entropy,
    ) -> bool {
        let seed = entropy.draw();
        let weight = |index: usize| {
            Scalar::from(u128::from_le_bytes(hash128("ibs-weight", &[&seed, &index.to_le_bytes()])))
        };
        self.holds(
            &equations
                .enumerate()
                .map(|(index, equation)| (weight(index), equation))
                .collect::<Vec<_>>(),
        )
    }

    fn holds(&self, weighted: &[(Scalar, &Equation)]) -> bool {
        let mut on_base = Scalar::ZERO;
        let mut on_master = Scalar::ZERO;
        let mut terms = Vec::with_capacity(weighted.len() * 2 + 2);
        for (weight, equation) in weighted {
            let on_key = weight * equation.challenge;
            on_base -= weight * equation.response;
            on_master += on_key * equation.key_challenge;
            terms.extend([(*weight, equation.commitment), (on_key, equation.key_commitment)]);
        }
        terms.extend([(on_base, RISTRETTO_BASEPOINT_POINT), (on_master, self.point)]);
        let scalars = terms.iter().map(|term| term.0);
        let points = terms.iter().map(|term| term.1);
        RistrettoPoint::vartime_multiscalar_mul(scalars, points).is_identity()
    }
}

/// A parsed signature's claim that `b·G = A + d·(R + c·Z)`.
pub(crate) struct Equation {
    key_commitment: RistrettoPoint,
    commitment: RistrettoPoint,
    response: Scalar,
    key_challenge: Scalar,
    challenge: Scalar,
}

impl fmt::Display for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.bytes))
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MasterKey({self})")
    }
}

impl FromStr for MasterKey {
    type Err = DecodeError;

    fn from_str(text: &str) -> Result<Self, DecodeError> {
        crate::text::parse_hex_array(text)
            .ok()
            .and_then(Self::from_bytes)
            .ok_or(DecodeError::Invalid("the master key"))
    }
}

crate::text::serde_as_text!(MasterKey);

/// The generator's secret. Zeroised when dropped.
pub struct MasterSecret {
    secret: Zeroizing<Scalar>,
    public: MasterKey,
}

impl MasterSecret {
    /// Derives it from a secret, uniformly random seed.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let secret = Zeroizing::new(to_scalar("ibs-master", &[seed]));
        let point = RistrettoPoint::mul_base(&secret);
        Self { secret, public: MasterKey { point, bytes: point.compress().0 } }
    }

    /// The public half.
    pub fn public(&self) -> MasterKey {
        self.public
    }

    /// Issues the key of one identity. The nonce comes from the secret and the identity, as in
    /// Ed25519, so asking twice gives one key and no random source can leak the secret.
    pub fn extract(&self, network: &str, member: MemberId, node: NodeId, epoch: Epoch) -> EpochKey {
        let identity = identity(network, member, node, epoch);
        let nonce =
            Zeroizing::new(to_scalar("ibs-key-nonce", &[self.secret.as_bytes(), &identity]));
        let commitment = RistrettoPoint::mul_base(&nonce).compress().0;
        let secret = Zeroizing::new(
            *nonce + self.public.key_challenge(&commitment, &identity) * *self.secret,
        );
        EpochKey { master: self.public, identity, member, epoch, commitment, secret }
    }
}

/// One node's signing key for one epoch. Zeroised when dropped.
#[derive(Clone)]
pub struct EpochKey {
    master: MasterKey,
    identity: Vec<u8>,
    member: MemberId,
    epoch: Epoch,
    commitment: [u8; 32],
    secret: Zeroizing<Scalar>,
}

impl EpochKey {
    /// Takes a key as the generator sent it; `None` unless it is right for this very identity.
    pub fn from_bytes(
        master: MasterKey,
        network: &str,
        member: MemberId,
        node: NodeId,
        epoch: Epoch,
        bytes: &[u8; 64],
    ) -> Option<Self> {
        let commitment = *bytes.first_chunk()?;
        let secret = Zeroizing::new(scalar(*bytes.last_chunk()?)?);
        let identity = identity(network, member, node, epoch);
        let public =
            point(commitment)? + master.key_challenge(&commitment, &identity) * master.point;
        (RistrettoPoint::mul_base(&secret) == public).then_some(Self {
            master,
            identity,
            member,
            epoch,
            commitment,
            secret,
        })
    }

    /// `R` then `y`: a FROST signature on the [`identity`], and a secret.
    pub fn to_bytes(&self) -> Zeroizing<[u8; 64]> {
        let mut bytes = Zeroizing::new([0; 64]);
        bytes[..32].copy_from_slice(&self.commitment);
        bytes[32..].copy_from_slice(self.secret.as_bytes());
        bytes
    }

    /// The member that it was issued to.
    pub fn member(&self) -> MemberId {
        self.member
    }

    /// The epoch that it was issued for.
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Signs `message`, with a nonce derived from the key and the message.
    pub fn sign(&self, message: &[u8]) -> Signature {
        let nonce = Zeroizing::new(to_scalar(
            "ibs-nonce",
            &[self.secret.as_bytes(), &self.identity, message],
        ));
        let commitment = RistrettoPoint::mul_base(&nonce).compress().0;
        let challenge =
            self.master.challenge(&self.commitment, &commitment, &self.identity, message);
        let response = (*nonce + challenge * *self.secret).to_bytes();
        Signature {
            member: self.member,
            epoch: self.epoch,
            key_commitment: self.commitment,
            commitment,
            response,
        }
    }
}

impl fmt::Debug for EpochKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EpochKey")
            .field("member", &self.member)
            .field("epoch", &self.epoch)
            .finish_non_exhaustive()
    }
}

/// A signature, with the parts of the signer's identity that a verifier cannot know beforehand.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Signature {
    /// The member that answers for the signer.
    pub member: MemberId,
    /// The epoch of the key.
    pub epoch: Epoch,
    /// `R`, from the key.
    pub key_commitment: [u8; 32],
    /// `A`, this signature's own.
    pub commitment: [u8; 32],
    /// `b`.
    pub response: [u8; 32],
}

impl Signature {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put(&self.member.0);
        self.epoch.encode(out);
        for part in [&self.key_commitment, &self.commitment, &self.response] {
            out.put(part);
        }
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(Self {
            member: MemberId(reader.array()?),
            epoch: Epoch::decode(reader)?,
            key_commitment: reader.array()?,
            commitment: reader.array()?,
            response: reader.array()?,
        })
    }
}
