//! Arm CCA: a realm token and the platform token that vouches for its key (Realm Management
//! Monitor specification, "Attestation token format").

pub(crate) mod emulate;

use std::sync::Arc;

use careful_whisper_core::{Platform, Schema};

use super::{Definition, Emulator, RootKey};
use crate::checks::{Check, Proof, Role};
use crate::claims::spec::{bytes, flag, number, set, word};
use crate::devices::tsm::Tsm;
use crate::endorsements::Endorsements;
use crate::formats::cbor::Cbor;
use crate::formats::cose::{self, Sign1};
use crate::formats::digest::{Hash, of_parts};
use crate::formats::x509::{Curve, PublicKey};
use crate::{Binding, Fault};

pub(crate) static CCA: Definition = Definition {
    platform: Platform::CCA,
    schema,
    // CBOR: tag 399 or 907, or a map whose first key is one of CCA's.
    recognises: |bytes| {
        matches!(bytes, [0xd9, 0x01, 0x8f, ..] | [0xd9, 0x03, 0x8b, ..] | [0xa2, 0x19, 0xac, ..])
    },
    verify,
    registers: None,
    needs: None,
    open: |machine, _| Ok(Arc::new(Tsm::open(machine, &Platform::CCA)?)),
    emulator: Some(Emulator {
        root_name: emulate::ROOT_NAME,
        root_key: RootKey::Elliptic(Curve::P384),
        factory: |root, _| Ok(Box::new(emulate::Arm { root })),
    }),
};

const TAGS: [u64; 2] = [399, 907];
const CPAK: Role = Role { key: "the platform's key (CPAK)", signs: "the CCA platform token" };
/// The high byte of the lifecycle state "secured".
const SECURED: u16 = 0x30;

mod label {
    pub const CHALLENGE: i64 = 10;
    pub const INSTANCE_ID: i64 = 256;
    pub const PROFILE: i64 = 265;
    pub const LIFECYCLE: i64 = 2395;
    pub const IMPLEMENTATION_ID: i64 = 2396;
    pub const SOFTWARE: i64 = 2399;
    pub const CONFIG: i64 = 2401;
    pub const PLATFORM_HASH: i64 = 2402;
    pub const PLATFORM_TOKEN: i64 = 44234;
    pub const RPV: i64 = 44235;
    pub const REALM_HASH: i64 = 44236;
    pub const REALM_KEY: i64 = 44237;
    pub const RIM: i64 = 44238;
    pub const REM: i64 = 44239;
    pub const REALM_KEY_HASH: i64 = 44240;
    pub const REALM_TOKEN: i64 = 44241;
    /// Within a software component.
    pub const KIND: i64 = 1;
    pub const MEASUREMENT: i64 = 2;
    pub const SIGNER: i64 = 5;
}

pub(crate) fn schema() -> Schema {
    const DIGESTS: [usize; 3] = [32, 48, 64];
    let mut schema = Schema::new(Platform::CCA);
    schema.claims = vec![bytes("rim", &DIGESTS).code()];
    schema
        .claims
        .extend((0..4).map(|index| bytes(&format!("rem{index}"), &DIGESTS).code().omittable()));
    schema.claims.extend([
        bytes("rpv", &[64]).omittable(),
        word("realm_hash_alg", &[]),
        bytes("platform_implementation_id", &[32]),
        bytes("platform_software", &[32]),
        bytes("platform_config", &[]),
        number("platform_lifecycle"),
        flag("debug"),
        flag("crl_checked"),
    ]);
    schema.workload = vec![set(&["rim"])];
    schema
}

pub(crate) fn verify(
    check: &mut Check<'_>,
    bytes: &[u8],
    mut held: Endorsements<'_>,
) -> Result<Proof, Fault> {
    let collection = Cbor::parse(bytes, "the CCA token")?;
    let token = |label, what| {
        // Under tag 907 each token comes in a record, after its content format.
        match collection
            .untagged(&TAGS)
            .get(label)
            .map(|it| it.array().unwrap_or(std::slice::from_ref(it)))
        {
            Some([Cbor::Bytes(token)] | [_, Cbor::Bytes(token), ..]) => Sign1::parse(token, what),
            _ => Err(Fault::malformed(what)),
        }
    };
    let platform = token(label::PLATFORM_TOKEN, CPAK.signs)?;
    let realm = token(label::REALM_TOKEN, REALM)?;
    let challenge = note_realm(check, &realm.claims).ok_or_else(|| Fault::malformed(REALM))?;
    note_platform(check, &platform.claims).ok_or_else(|| Fault::malformed(CPAK.signs))?;

    for certificate in &platform.certificates {
        held.add(certificate)?;
    }
    let cpak = CPAK.find_key(check, &held, |key| platform.is_signed_by(key))?;
    let (realm_key, digest) =
        realm_key(&realm.claims).ok_or_else(|| Fault::malformed("the realm's key"))?;
    if !realm.is_signed_by(&realm_key) {
        return Err(Fault::Signature(REALM.into()));
    }
    if platform.claims.get(label::CHALLENGE).and_then(Cbor::bytes) != Some(&digest) {
        return Err(Fault::Binding(
            "the platform token's challenge is not the hash of the realm's key".into(),
        ));
    }
    CPAK.anchor(check, &held, &cpak, Binding::Exact(challenge.into()))
}

const REALM: &str = "the CCA realm token";

/// The key, which either profile may give as a point or as a `COSE_Key`, and its hash as given.
fn realm_key(claims: &Cbor) -> Option<(PublicKey, Vec<u8>)> {
    let encoded = claims.get(label::REALM_KEY)?.bytes()?;
    let key = match encoded {
        [4, point @ ..] => {
            let curve = Curve::ALL.into_iter().find(|curve| 2 * curve.size() == point.len())?;
            PublicKey::from_point(curve, encoded)
        }
        _ => cose::key(encoded)?,
    };
    let hash =
        Hash::named(claims.get(label::REALM_KEY_HASH)?.text()?).filter(|&it| it != Hash::Sha1)?;
    Some((key, hash.of(encoded)))
}

/// Gives the realm's challenge.
fn note_realm<'a>(check: &mut Check<'_>, claims: &'a Cbor) -> Option<&'a [u8]> {
    let challenge = claims.get(label::CHALLENGE)?.bytes()?;
    check.show("realm_profile", claims.get(label::PROFILE).and_then(Cbor::text));
    check.show_hex("realm_challenge", challenge);
    check.claim("rim", claims.get(label::RIM)?.bytes()?);
    let rem = claims.get(label::REM)?.array().filter(|rem| rem.len() == 4)?;
    let rem: Vec<_> = rem.iter().map(Cbor::bytes).collect::<Option<_>>()?;
    check.show("rem", Vec::from_iter(rem.iter().map(const_hex::encode)));
    for (index, value) in rem.into_iter().enumerate() {
        check.fact(format!("rem{index}"), value);
    }
    check.claim("rpv", claims.get(label::RPV)?.bytes()?);
    check.claim("realm_hash_alg", claims.get(label::REALM_HASH)?.text()?);
    Some(challenge)
}

fn note_platform(check: &mut Check<'_>, claims: &Cbor) -> Option<()> {
    check.show("profile", claims.get(label::PROFILE)?.text()?);
    check.claim("platform_implementation_id", claims.get(label::IMPLEMENTATION_ID)?.bytes()?);
    check.show_hex("platform_instance_id", claims.get(label::INSTANCE_ID)?.bytes()?);
    check.claim(
        "platform_config",
        claims.get(label::CONFIG).and_then(Cbor::bytes).unwrap_or_default(),
    );
    let lifecycle = u16::try_from(claims.get(label::LIFECYCLE)?.int()?).ok()?;
    check.claim("platform_lifecycle", lifecycle);
    // In every other state, debug or not, the platform makes no promise to protect a realm.
    check.claim("debug", lifecycle >> 8 != SECURED);

    // The monitor and the RMM are part of every realm's TCB; one digest lets a rule pin them all.
    let components = claims.get(label::SOFTWARE)?.array()?.iter();
    let measurements: Vec<_> =
        components.map(|it| it.get(label::MEASUREMENT)?.bytes()).collect::<Option<_>>()?;
    check.claim("platform_software", &of_parts(&measurements)[..32]);
    Some(())
}
