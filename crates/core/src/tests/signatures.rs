//! The identity-based signatures, against the FROST crate and the published vectors.

use std::collections::BTreeMap;

use frost::rand_core::{self, CryptoRng, RngCore};
use frost_ristretto255 as frost;
use serde_json::{Value, json};

use super::net::*;
use super::vectors::{bytes, published};
use crate::codec::Reader;
use crate::hash::Entropy;
use crate::ibs::{self, Epoch, EpochKey, MasterKey, MasterSecret, Signature};
use crate::*;

const MEMBER: MemberId = MemberId::from_bytes([3; 16]);

struct Seeded(Entropy);

impl CryptoRng for Seeded {}

impl RngCore for Seeded {
    fn next_u32(&mut self) -> u32 {
        self.next_u64() as u32
    }

    fn next_u64(&mut self) -> u64 {
        self.0.draw_u64()
    }

    fn fill_bytes(&mut self, bytes: &mut [u8]) {
        rand_core::impls::fill_bytes_via_next(self, bytes);
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), rand_core::Error> {
        self.fill_bytes(bytes);
        Ok(())
    }
}

#[test]
fn an_extracted_key_is_a_frost_signature_on_its_identity() {
    let key = master().extract("test", MEMBER, ghost(0), TODAY);
    let signature = frost::Signature::deserialize(&key.to_bytes()[..]).unwrap();
    let group = frost::VerifyingKey::deserialize(master().public().as_bytes()).unwrap();
    let holds =
        |node| group.verify(&ibs::identity("test", MEMBER, node, TODAY), &signature).is_ok();
    assert!(holds(ghost(0)) && !holds(ghost(1)));
}

#[test]
fn a_key_from_three_of_five_frost_signers_is_accepted_and_signs() {
    let rng = &mut Seeded(Entropy::new([1; 32]));
    let (shares, group) =
        frost::keys::generate_with_dealer(5, 3, frost::keys::IdentifierList::Default, &mut *rng)
            .unwrap();
    let signers: Vec<frost::keys::KeyPackage> =
        shares.into_values().step_by(2).map(|share| share.try_into().unwrap()).collect();
    let (nonces, commitments): (Vec<_>, BTreeMap<_, _>) = signers
        .iter()
        .map(|signer| {
            let (nonces, commitments) = frost::round1::commit(signer.signing_share(), rng);
            (nonces, (*signer.identifier(), commitments))
        })
        .unzip();
    let package =
        frost::SigningPackage::new(commitments, &ibs::identity("test", MEMBER, ghost(0), TODAY));
    let parts = signers.iter().zip(&nonces).map(|(signer, nonces)| {
        (*signer.identifier(), frost::round2::sign(&package, nonces, signer).unwrap())
    });
    let issued = frost::aggregate(&package, &parts.collect(), &group).unwrap().serialize().unwrap();

    let public = group.verifying_key().serialize().unwrap();
    let public = MasterKey::from_bytes(public.try_into().unwrap()).unwrap();
    let key =
        EpochKey::from_bytes(public, "test", MEMBER, ghost(0), TODAY, &issued.try_into().unwrap());
    let signature = key.unwrap().sign(b"record");
    assert!(public.verifies("test", ghost(0), b"record", &signature));
    assert!(!public.verifies("test", ghost(0), b"other", &signature));
}

#[test]
fn a_key_is_taken_only_for_the_identity_that_it_was_issued_to() {
    let (public, key) =
        (master().public(), master().extract("test", MEMBER, ghost(0), TODAY).to_bytes());
    let takes = |public, network, member, node, epoch| {
        EpochKey::from_bytes(public, network, member, node, epoch, &key).is_some()
    };
    assert!(takes(public, "test", MEMBER, ghost(0), TODAY));
    assert!(!takes(MasterSecret::from_seed(&[1; 32]).public(), "test", MEMBER, ghost(0), TODAY));
    assert!(!takes(public, "other", MEMBER, ghost(0), TODAY));
    assert!(!takes(public, "test", MemberId::from_bytes([4; 16]), ghost(0), TODAY));
    assert!(!takes(public, "test", MEMBER, ghost(1), TODAY));
    assert!(!takes(public, "test", MEMBER, ghost(0), Epoch { end: Timestamp::NEVER, ..TODAY }));
}

/// `response` plus the group's order: the same scalar, in a form that must be refused.
fn unreduced(response: [u8; 32]) -> [u8; 32] {
    let order_less_one = (-curve25519_dalek::Scalar::ONE).to_bytes();
    let mut carry = 1;
    std::array::from_fn(|index| {
        carry += u16::from(response[index]) + u16::from(order_less_one[index]);
        let byte = carry as u8;
        carry >>= 8;
        byte
    })
}

fn vectors() -> Value {
    let key = master().extract("test", MEMBER, ghost(0), TODAY);
    let case = |name, network, node: NodeId, message: &[u8], signature: Signature, valid| {
        let mut encoded = Vec::new();
        signature.encode(&mut encoded);
        json!({
            "name": name, "network": network, "node": node, "message": hex::encode(message),
            "signature": hex::encode(encoded), "valid": valid,
        })
    };
    let good = key.sign(b"record");
    let altered = |name, alter: &dyn Fn(&mut Signature)| {
        let mut signature = good.clone();
        alter(&mut signature);
        case(name, "test", ghost(0), b"record", signature, false)
    };
    json!({
        "master_seed": hex::encode([0xaa; 32]),
        "master_key": master().public(),
        "key": {
            "network": "test", "member": MEMBER, "node": ghost(0),
            "epoch_start": TODAY.start.as_millis(), "epoch_end": TODAY.end.as_millis(),
            "identity": hex::encode(ibs::identity("test", MEMBER, ghost(0), TODAY)),
            "key": hex::encode(&key.to_bytes()[..]),
        },
        "signatures": [
            case("a message", "test", ghost(0), b"record", good.clone(), true),
            case("an empty message", "test", ghost(0), b"", key.sign(b""), true),
            case("another message", "test", ghost(0), b"other", good.clone(), false),
            case("another network", "other", ghost(0), b"record", good.clone(), false),
            case("another node", "test", ghost(1), b"record", good.clone(), false),
            altered("another member", &|it| it.member = MemberId::from_bytes([4; 16])),
            altered("a longer epoch", &|it| it.epoch.end = it.epoch.end + MOMENT),
            altered("R is the identity", &|it| it.key_commitment = [0; 32]),
            altered("A is no point", &|it| it.commitment = [0xff; 32]),
            altered("b is wrong", &|it| it.response[0] ^= 1),
            altered("b is not reduced", &|it| it.response = unreduced(it.response)),
        ],
    })
}

#[test]
fn the_published_signature_vectors_are_made_and_judged_alike() {
    let file = published("ibs.json", &vectors());
    let public: MasterKey = file["master_key"].as_str().unwrap().parse().unwrap();
    for case in file["signatures"].as_array().unwrap() {
        let signature = Signature::decode(&mut Reader(&bytes(&case["signature"]))).unwrap();
        let (network, node) = (case["network"].as_str().unwrap(), case["node"].as_str().unwrap());
        let holds =
            public.verifies(network, node.parse().unwrap(), &bytes(&case["message"]), &signature);
        assert_eq!(holds, case["valid"], "{}", case["name"]);
    }
}
