//! A make-believe paravisor, over emulated SEV-SNP or TDX.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::{Bundle, Hcl, Silicon};
use crate::AttestError;
use crate::factory::{Guest, Key, Mint};
use crate::formats::digest::sha256;
use crate::formats::reader::padded;
use crate::formats::x509::PublicKey;
use crate::formats::x509::asn1::Nodes;
use crate::platforms::tpm::Quoted;
use crate::platforms::tpm::emulate::quote;

/// `ak` has to be an RSA key, which is too slow to make for each guest, so they all share one.
pub(crate) fn paravisor(hardware: Mint, silicon: Silicon, ak: Key, guest: Guest) -> Mint {
    Box::new(move |user_data| {
        let (hcl_report, td_quote) = report(&hardware, silicon, &ak.public, user_data)?;
        let Quoted { message, signature, pcrs } = quote(&ak, &guest, user_data)?;
        let bundle = Bundle { message, signature, pcrs, hcl_report, td_quote, vcek: Vec::new() };
        Ok((bundle.to_json(), Vec::new()))
    })
}

/// The HCL report that names `ak`, and the TD quote if there is one.
pub(crate) fn report(
    hardware: &Mint,
    silicon: Silicon,
    ak: &PublicKey,
    user_data: &[u8; 64],
) -> Result<(Vec<u8>, Vec<u8>), AttestError> {
    let modulus = Nodes(ak.bits()).sequence().and_then(|mut numbers| numbers.next());
    let modulus = modulus.and_then(|it| it.value.strip_prefix(&[0])).ok_or(AttestError::Crypto)?;
    let claims = Hcl::claims(&URL_SAFE_NO_PAD.encode(modulus), user_data);
    let report_data = padded(&sha256(&claims));
    let (signed, _) = hardware(&report_data)?;
    if silicon == Silicon::SevSnp {
        return Ok((Hcl::write(silicon, &signed, &claims), Vec::new()));
    }
    // Of the TD report, only the type and the user data are filled in.
    let td_report = [&padded::<128>(&[0x81])[..], &report_data].concat();
    Ok((Hcl::write(silicon, &td_report, &claims), signed))
}
