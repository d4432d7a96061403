//! A make-believe TPM, whose attestation key has a certificate.

use super::{Quote, Quoted, Selection};
use crate::AttestError;
use crate::factory::{Authority, Factory, Guest, Key, Mint, Secrets, Subject};
use crate::formats::digest::{Hash, sha256};
use crate::formats::event_log::Family;
use crate::formats::tpm2::{Writer, alg};
use crate::formats::x509::Curve;
use crate::needs::Document;

pub(crate) const ROOT_NAME: &str = "TPM attestation root";
const PCRS: [u8; 6] = [0, 4, 7, 8, 9, 11];
/// Those that a real attester quotes by default.
const LOGGED_PCRS: [u8; 9] = [0, 2, 4, 7, 8, 9, 11, 12, 13];

/// Quotes the guest's PCRs, with a bare signature.
pub(crate) fn quote(ak: &Key, guest: &Guest, user_data: &[u8; 64]) -> Result<Quoted, AttestError> {
    let (indices, pcrs): (&[u8], Vec<_>) = match guest.boot(Family::Pcr, Hash::Sha256) {
        Some(boot) => (&LOGGED_PCRS, LOGGED_PCRS.map(|index| boot.register(index.into())).into()),
        None => {
            (&PCRS, PCRS.map(|index| guest.measure::<32>(&format!("pcr{index}")).into()).into())
        }
    };
    let name = Writer::default().u16(alg::SHA256).raw(&sha256(&ak.public.spki)).0;
    let selection = Selection::new(Hash::Sha256, indices.iter().copied());
    let message = Quote::write(&name, &sha256(user_data), &selection, &sha256(&pcrs.concat()));
    Ok(Quoted { signature: ak.sign(&message)?, message, pcrs })
}

pub(crate) fn attestation_key(secrets: &Secrets, guest: &Guest) -> Result<Key, AttestError> {
    secrets.key(Curve::P256, &[b"ak", &guest.machine_id::<32>("tpm")])
}

/// A TPM whose evidence comes with `chain`.
pub(crate) fn tpm(ak: Key, chain: Vec<Vec<u8>>, guest: &Guest) -> Mint {
    let guest = guest.clone();
    Box::new(move |user_data| {
        let Quoted { message, signature, pcrs } = quote(&ak, &guest, user_data)?;
        let (r, s) = signature.split_at(Curve::P256.size());
        let signature = Writer::default().u16(alg::ECDSA).u16(alg::SHA256).sized(r).sized(s).0;
        Ok((message, [vec![signature, pcrs.concat()], chain.clone()].concat()))
    })
}

pub(super) struct Maker {
    pub root: Authority,
}

impl Factory for Maker {
    fn machine(
        &self,
        secrets: &Secrets,
        guest: &Guest,
    ) -> Result<(Mint, Option<Document>), AttestError> {
        let ak = attestation_key(secrets, guest)?;
        let chain =
            vec![self.root.issue(&Subject::leaf("AK", &ak))?, self.root.certificate.clone()];
        Ok((tpm(ak, chain, guest), None))
    }
}
