//! `TPMS_ATTEST` of the type that `TPM2_Quote` makes.

use super::{Selection, Values};
use crate::boot;
use crate::checks::{Check, MAX_CANDIDATES};
use crate::formats::digest::Hash;
use crate::formats::event_log::Log;
use crate::formats::reader::Reader;
use crate::formats::tpm2::{self, Writer};
use crate::formats::x509::asn1::{INTEGER, Nodes};
use crate::formats::x509::{Scheme, Signature};
use crate::{Binding, Fault};

/// `TPM_GENERATED_VALUE`. A restricted key signs nothing from outside that starts with it.
const MAGIC: [u8; 4] = *b"\xffTCG";
const ATTEST_QUOTE: u16 = 0x8018;
const CLOCK_INFO_SIZE: usize = 17;

/// What an attester gets: a quote, its signature and the PCR values that it covers.
pub(crate) struct Quoted {
    pub message: Vec<u8>,
    pub signature: Vec<u8>,
    pub pcrs: Vec<Vec<u8>>,
}

pub(crate) struct Quote<'a> {
    pub signed: &'a [u8],
    nonce: &'a [u8],
    firmware: &'a [u8],
    pub selection: Selection,
    pub digest: &'a [u8],
}

impl<'a> Quote<'a> {
    /// What follows any `TPM2B` length, if it starts as a TPM's attestations do.
    pub fn find(bytes: &[u8]) -> Option<&[u8]> {
        [0, 2].into_iter().filter_map(|skip| bytes.get(skip..)).find(|it| it.starts_with(&MAGIC))
    }

    /// Reads the quote at the start of `bytes`, and gives what follows it too.
    pub fn parse(bytes: &'a [u8]) -> Result<(Self, &'a [u8]), Fault> {
        let bytes = Self::find(bytes)
            .ok_or_else(|| Fault::Malformed("the quote lacks the TPM's magic number".into()))?;
        let mut reader = Reader(&bytes[MAGIC.len()..]);
        if let Some(kind) = reader.be16().filter(|&kind| kind != ATTEST_QUOTE) {
            return Err(Fault::Invalid(format!(
                "the TPM's attestation is of type {kind:#06x}, not a quote"
            )));
        }
        let mut read = || {
            let _signer = reader.be16_sized()?;
            let nonce = reader.be16_sized()?;
            let _clock = reader.take(CLOCK_INFO_SIZE)?;
            let firmware = reader.take(8)?;
            let selection = Selection::read(&mut reader)?;
            let digest = reader.be16_sized()?;
            let (signed, rest) = bytes.split_at(bytes.len() - reader.0.len());
            Some((Self { signed, nonce, firmware, selection, digest }, rest))
        };
        read().ok_or_else(|| Fault::malformed("the TPM quote"))
    }

    /// Writes a quote, as a TPM would.
    pub fn write(signer: &[u8], nonce: &[u8], selection: &Selection, digest: &[u8]) -> Vec<u8> {
        let head = Writer::default().raw(&MAGIC).u16(ATTEST_QUOTE).sized(signer).sized(nonce);
        head.raw(&[0; CLOCK_INFO_SIZE]).raw(b"emulated").raw(&selection.to_wire()).sized(digest).0
    }

    /// Many TPMs take no more than 34 or 50 bytes of user data, so attesters give its hash.
    pub fn binding(&self) -> Binding {
        Binding::Sha256(self.nonce.into())
    }

    /// The signatures that `files` could be: `TPMT_SIGNATURE`s if there are any, or else bare ones.
    pub fn signatures<'f>(&self, files: impl Iterator<Item = &'f [u8]> + Clone) -> Vec<Signature> {
        let mut found: Vec<_> =
            files.clone().filter_map(tpm2::signature).take(MAX_CANDIDATES).collect();
        if found.is_empty() {
            found = files
                .map(|file| self.bare_signatures(file))
                .filter(|it| !it.is_empty())
                .take(MAX_CANDIDATES)
                .flatten()
                .collect();
        }
        let pss = found.iter().filter(|it| it.scheme == Scheme::Pss);
        let long: Vec<_> =
            pss.map(|it| Signature { scheme: Scheme::PssLongSalt, ..it.clone() }).collect();
        [found, long].concat()
    }

    /// A bare signature names no hash, but the PCR digest is made with the same one.
    fn bare_signatures(&self, file: &[u8]) -> Vec<Signature> {
        let Some(hash) = Hash::of_size(self.digest.len()) else {
            return Vec::new();
        };
        let is_der =
            Nodes(file).sequence().is_some_and(|mut parts| parts.tagged(INTEGER).is_some());
        let with = |scheme| Signature { scheme, hash, bytes: file.into() };
        match file.len() {
            256 | 384 | 512 => vec![with(Scheme::Pkcs1), with(Scheme::Pss)],
            64 | 96 => vec![Signature::ecdsa_fixed(hash, file)],
            _ if is_der => vec![with(Scheme::Ecdsa)],
            _ => Vec::new(),
        }
    }

    pub fn note(&self, check: &mut Check<'_>) {
        check.show_hex("nonce", self.nonce);
        check.show_hex("firmware_version", self.firmware);
        check.claim("pcr_digest", self.digest);
        check.show("pcr_selection", self.selection.to_json());
        check.fact("pcr_selection", self.selection.to_string().as_str());
    }

    /// The digest is made with the signature's hash, whichever the banks are.
    pub fn hash(&self) -> Result<Hash, Fault> {
        Hash::of_size(self.digest.len()).ok_or_else(|| Fault::malformed("the quote's PCR digest"))
    }

    pub fn is_of(&self, values: &Values) -> bool {
        self.hash().is_ok_and(|hash| hash.of(&values.concat()) == self.digest)
    }

    /// The PCR values that its digest proves: of those offered, or else as `logs` replay to.
    pub fn values(
        &self,
        offered: impl Iterator<Item = Values>,
        logs: &[Log],
    ) -> Result<Option<Values>, Fault> {
        let mut is_contradicted = false;
        for values in offered {
            if self.is_of(&values) {
                return Ok(Some(values));
            }
            is_contradicted |= values.is_labelled;
        }
        let replayed = Values::replayed(&self.selection, logs);
        if is_contradicted {
            Err(Fault::Binding("the PCR values do not match the quote's digest".into()))
        } else if self.is_of(&replayed) {
            Ok(Some(replayed))
        } else if logs.is_empty() {
            Ok(None)
        } else {
            Err(Fault::EventLog(
                "the event log does not replay to the quote's digest; if a quoted PCR is not in \
                 the log, as IMA's is not, give the PCR values too"
                    .into(),
            ))
        }
    }

    /// Notes how it was signed, the PCR values that its digest proves, and what `logs` add.
    pub fn note_signed(
        &self,
        check: &mut Check<'_>,
        signature: &Signature,
        offered: impl Iterator<Item = Values>,
        logs: &[Log],
    ) -> Result<(), Fault> {
        let scheme = match signature.scheme {
            Scheme::Pkcs1 => "rsassa",
            Scheme::Pss | Scheme::PssLongSalt => "rsapss",
            Scheme::Ecdsa => "ecdsa",
        };
        check.show("signature_scheme", scheme);
        check.show("signature_hash", signature.hash.name());
        let bank = self.selection.main_bank();
        check.claim("pcr_bank", bank.name());

        if self.hash()? != signature.hash {
            return Err(Fault::malformed("the quote's PCR digest"));
        }
        let Some(values) = self.values(offered, logs)? else {
            check.warn("no PCR values came with the quote, so a rule can pin only pcr_digest");
            return Ok(());
        };
        values.note(check, bank);
        boot::note(check, logs, &values.registers(bank))
    }
}
