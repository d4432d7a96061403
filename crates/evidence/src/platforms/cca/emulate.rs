//! A make-believe CCA platform, in the 2023 profile, whose CPAK has a certificate.

use super::{SECURED, TAGS, label};
use crate::AttestError;
use crate::factory::{Authority, Factory, Guest, Key, Mint, Secrets, Subject, sign1};
use crate::formats::cbor::Cbor;
use crate::formats::cose::SIGN1_TAG;
use crate::formats::digest::sha256;
use crate::formats::x509::Curve;
use crate::needs::Document;

pub(crate) const ROOT_NAME: &str = "CCA platform root";
const RECOVERABLE_DEBUG: u16 = 0x50;

fn realm(root: &Authority, secrets: &Secrets, guest: &Guest) -> Result<Mint, AttestError> {
    let id = guest.machine_id::<32>("instance");
    let cpak = secrets.key(Curve::P384, &[b"cpak", &id])?;
    let endorsements = vec![root.issue(&Subject::leaf("CPAK", &cpak))?, root.certificate.clone()];
    let rak = secrets.key(Curve::P384, &[b"rak", &id])?;
    let (x, y) = rak.public.bits()[1..].split_at(Curve::P384.size());
    let cose_key =
        Cbor::map([(1, 2.into()), (-1, 2.into()), (-2, x.into()), (-3, y.into())]).to_vec();

    let component = |name: &str| {
        Cbor::map([
            (label::KIND, name.into()),
            (label::MEASUREMENT, sha256(name.as_bytes())[..].into()),
            (label::SIGNER, sha256(ROOT_NAME.as_bytes())[..].into()),
        ])
    };
    let lifecycle = if guest.debug { RECOVERABLE_DEBUG } else { SECURED } << 8;
    let platform = Cbor::map([
        (label::PROFILE, "tag:arm.com,2023:cca_platform#1.0.0".into()),
        (label::CHALLENGE, sha256(&cose_key)[..].into()),
        (label::IMPLEMENTATION_ID, sha256(b"emulated")[..].into()),
        (label::INSTANCE_ID, Cbor::Bytes([&[1][..], &id].concat())),
        (label::CONFIG, Cbor::Bytes(vec![0; 4])),
        (label::LIFECYCLE, i64::from(lifecycle).into()),
        (label::PLATFORM_HASH, "sha-256".into()),
        (label::SOFTWARE, Cbor::Array(["BL1", "BL2", "BL31", "RMM"].map(component).into())),
    ]);
    let platform = token(&cpak, &platform)?;
    let fixed = [
        (label::PROFILE, "tag:arm.com,2023:realm#1.0.0".into()),
        (label::RPV, Cbor::Bytes(vec![0; 64])),
        (label::REALM_HASH, "sha-256".into()),
        (label::REALM_KEY, Cbor::Bytes(cose_key)),
        (label::REALM_KEY_HASH, "sha-256".into()),
        (label::RIM, guest.measure::<32>("rim")[..].into()),
        (label::REM, Cbor::Array(vec![Cbor::Bytes(vec![0; 32]); 4])),
    ];
    Ok(Box::new(move |user_data| {
        let realm =
            Cbor::map(fixed.iter().cloned().chain([(label::CHALLENGE, user_data[..].into())]));
        let tokens =
            [(label::PLATFORM_TOKEN, platform.clone()), (label::REALM_TOKEN, token(&rak, &realm)?)];
        Ok((Cbor::Tagged(TAGS[0], Box::new(Cbor::map(tokens))).to_vec(), endorsements.clone()))
    }))
}

fn token(key: &Key, claims: &Cbor) -> Result<Cbor, AttestError> {
    Ok(Cbor::Bytes(Cbor::Tagged(SIGN1_TAG, Box::new(sign1(key, claims)?)).to_vec()))
}

pub(super) struct Arm {
    pub root: Authority,
}

impl Factory for Arm {
    fn machine(
        &self,
        secrets: &Secrets,
        guest: &Guest,
    ) -> Result<(Mint, Option<Document>), AttestError> {
        Ok((realm(&self.root, secrets, guest)?, None))
    }
}
