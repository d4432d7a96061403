//! The vTPM of a Google Cloud VM.
//!
//! It gives no sealing key: the hypervisor holds the vTPM's seeds.

use std::sync::Arc;

use careful_whisper_core::Platform;
use careful_whisper_core::text::printable;

use super::{MAX_CHAIN, names_instance};
use crate::devices::{Machine, Options};
use crate::endorsements::Endorsements;
use crate::formats::digest::sha256;
use crate::formats::tpm2;
use crate::formats::x509::Certificate;
use crate::formats::x509::asn1::{Nodes, OID, Oid};
use crate::platforms::tpm::Quoted;
use crate::platforms::tpm::attest::Device;
use crate::platforms::tpm::commands::{Connection, ENDORSEMENT};
use crate::{AttestError, Attester, Evidence};

/// The NV indices of an AK's certificate and template: ECC, which is quicker, and then RSA.
pub(crate) const AK_INDICES: [(u32, u32); 2] =
    [(0x01c1_0002, 0x01c1_0003), (0x01c1_0000, 0x01c1_0001)];
pub(crate) const AUTHORITY_ACCESS: Oid = Oid::new_unwrap("1.3.6.1.5.5.7.1.1");
pub(crate) const CA_ISSUERS: Oid = Oid::new_unwrap("1.3.6.1.5.5.7.48.2");
/// The tag of a `GeneralName` that is a URL.
pub(crate) const URL: u8 = 0x86;

pub(super) struct Gce {
    device: Device,
    template: Vec<u8>,
    /// From the AK's certificate up to the root.
    chain: Vec<Vec<u8>>,
}

impl Gce {
    pub fn open(machine: Arc<dyn Machine>, options: &Options) -> Result<Self, AttestError> {
        let device = Device::new(machine.clone(), options)?;
        let (leaf, template) = device.with(|tpm| {
            tpm.read_pcrs(&device.selection)?;
            certified_key(tpm)
        })?;
        let issuers = match &options.ak_chain {
            Some(path) => read_chain(&machine.get(&path.to_string_lossy())?)?,
            None => fetch_chain(&*machine, &leaf)?,
        };
        let chain = [leaf].iter().chain(&issuers).map(|it| it.der.clone()).collect();
        Ok(Self { device, template, chain })
    }
}

/// The first AK that has a certificate, and its template.
fn certified_key(tpm: &mut Connection) -> Result<(Certificate, Vec<u8>), AttestError> {
    for (certificate_index, template_index) in AK_INDICES {
        if tpm.nv_size(certificate_index).is_err() {
            continue;
        }
        // The index may be larger than the certificate.
        let stored = tpm.nv_read(certificate_index)?;
        let leaf = Nodes(&stored).next().and_then(|node| Certificate::parse(node.raw));
        let template = tpm.nv_read(template_index)?;
        let (_, public) = tpm.create_primary(ENDORSEMENT, &template)?;
        let key = tpm2::public_area(&public).map(|(key, _)| key);
        let leaf = leaf.filter(|leaf| names_instance(leaf) && Some(&leaf.key) == key.as_ref());
        let complaint = "the vTPM's AK certificate is not Google's, or is not for its key";
        return Ok((leaf.ok_or_else(|| AttestError::Device(complaint.into()))?, template));
    }
    Err(AttestError::NoDevice("no Google Cloud vTPM: the TPM holds no AK certificate".into()))
}

fn read_chain(file: &[u8]) -> Result<Vec<Certificate>, AttestError> {
    let fault = |fault| AttestError::Config(format!("ak_chain: {fault}"));
    let content = Evidence::read_endorsement(file).map_err(fault)?;
    Ok(Endorsements::parse(&content).map_err(fault)?.certificates.clone())
}

/// The answers need no trust: verifiers check them against the pinned roots.
fn fetch_chain(machine: &dyn Machine, leaf: &Certificate) -> Result<Vec<Certificate>, AttestError> {
    let failed = |why: String| {
        AttestError::Collateral(format!(
            "cannot get the issuers of the AK's certificate: {why}; save Google's intermediate and \
             root in a file, and name it as ak_chain under [device]"
        ))
    };
    let mut chain: Vec<Certificate> = Vec::new();
    while chain.len() < MAX_CHAIN {
        let top = chain.last().unwrap_or(leaf);
        if top.is_self_issued() {
            return Ok(chain);
        }
        let url = issuer_url(top).ok_or_else(|| failed(format!("{top} gives no URL")))?;
        let shown = printable(url);
        let answer = machine.fetch(url).map_err(|error| failed(format!("{shown}: {error}")))?;
        let issuer =
            Endorsements::parse(&answer).ok().and_then(|it| it.certificates.first().cloned());
        chain.push(issuer.ok_or_else(|| failed(format!("{shown} gave no certificate")))?);
    }
    Err(failed("the chain does not end".into()))
}

/// Only Google's own hosts, lest a certificate from the hypervisor aim the guest at another.
fn issuer_url(certificate: &Certificate) -> Option<&str> {
    let descriptions = Nodes(certificate.extension(&AUTHORITY_ACCESS)?).sequence()?;
    let mut urls = descriptions.filter_map(|description| {
        let mut fields = description.children();
        fields.tagged(OID).filter(|method| method.is(&CA_ISSUERS))?;
        str::from_utf8(fields.tagged(URL)?.value).ok()
    });
    urls.find(|url| {
        let host = url.strip_prefix("http://").and_then(|rest| rest.split('/').next());
        let host = host.filter(|it| {
            it.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte))
        });
        host.is_some_and(|host| host == "pki.goog" || host.ends_with(".storage.googleapis.com"))
    })
}

impl Attester for Gce {
    fn platform(&self) -> Platform {
        Platform::GCE
    }

    fn is_emulated(&self) -> bool {
        false
    }

    fn attest(&self, user_data: &[u8; 64], _challenge: &[u8]) -> Result<Evidence, AttestError> {
        let Quoted { message, signature, pcrs } = self.device.with(|tpm| {
            let (key, _) = tpm.create_primary(ENDORSEMENT, &self.template)?;
            tpm.quote(key, &sha256(user_data), &self.device.selection)
        })?;
        let endorsements = [vec![signature, pcrs.concat()], self.chain.clone()].concat();
        Ok(Evidence::new(Platform::GCE, message, endorsements))
    }
}
