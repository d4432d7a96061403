//! A make-believe Intel: SGX quotes of version 3, TDX quotes of version 4, and their collateral.

use serde_json::{Value, json};

use super::pck;
use super::quote::{
    DATA_PCK_CHAIN, DATA_QE_REPORT, HEADER_SIZE, KEY_P256, QE_VENDOR, TEE_TDX, sgx, td,
};
use super::verify::TCB_SIGNER;
use crate::AttestError;
use crate::factory::{Authority, Edition, Factory, Guest, Key, Mint, Secrets, Subject};
use crate::formats::digest::{Hash, sha256};
use crate::formats::encoding::to_pem;
use crate::formats::event_log::{Family, RTMR};
use crate::formats::x509::Curve;
use crate::formats::x509::asn1::{OCTET_STRING, OID, element, integer, sequence};
use crate::needs::{Document, Need, PckCa, Tee};

pub(crate) const ROOT_NAME: &str = "Intel SGX Root CA";
const FMSPC: [u8; 6] = [0xe0, 0xe0, 0x6f, 0, 0, 0];
const QE_SIGNER: [u8; 32] = [0xe0; 32];
const QE_ATTRIBUTES: u8 = 0x11;
/// Every version number of a current platform, and of an old one.
const CURRENT: u8 = 7;
const OLD: u8 = 5;

pub(crate) struct Intel {
    tee: Tee,
    root: Authority,
    pck_ca: Authority,
    signer: Key,
    signer_chain: Vec<u8>,
}

impl Intel {
    pub fn new(tee: Tee, root: Authority, secrets: &Secrets) -> Result<Self, AttestError> {
        let pck_ca =
            root.delegate("Intel SGX PCK Platform CA", secrets.key(Curve::P256, &[b"pck ca"])?)?;
        let signer = secrets.key(Curve::P256, &[b"tcb signer"])?;
        let signer_chain =
            to_pem(&[&root.issue(&Subject::leaf(TCB_SIGNER, &signer))?, &root.certificate]);
        Ok(Self { tee, root, pck_ca, signer, signer_chain })
    }

    fn qe_product(&self) -> u8 {
        if self.tee == Tee::Sgx { 1 } else { 2 }
    }

    pub fn enclave(&self, secrets: &Secrets, guest: &Guest) -> Result<QuotingEnclave, AttestError> {
        let svn = if guest.old_tcb { OLD } else { CURRENT };
        let ppid = guest.machine_id::<16>("ppid");
        let pck_key = secrets.key(Curve::P256, &[b"pck", &ppid, &[svn]])?;
        let mut subject = Subject::leaf("Intel SGX PCK Certificate", &pck_key).serial(&ppid);
        subject.extend(&pck::SGX_EXTENSION, &sgx_extension(&ppid, svn));
        let leaf = self.pck_ca.issue(&subject)?;
        let mut chain = to_pem(&[&leaf, &self.pck_ca.certificate, &self.root.certificate]);
        chain.push(0);

        let key = secrets.key(Curve::P256, &[b"attestation", &ppid])?;
        let point = key.public.bits()[1..].to_vec();
        let auth_data: Vec<u8> = (0..32).collect();
        let mut report = [0; sgx::SIZE];
        report[sgx::ATTRIBUTES.start] = QE_ATTRIBUTES;
        report[sgx::MRSIGNER].copy_from_slice(&QE_SIGNER);
        report[sgx::ISV_PROD_ID.start] = self.qe_product();
        report[sgx::ISV_SVN.start] = CURRENT;
        report[sgx::REPORT_DATA][..32].copy_from_slice(&sha256(&[&point[..], &auth_data].concat()));
        let mut certification = [
            &report[..],
            &pck_key.sign(&report)?,
            &(auth_data.len() as u16).to_le_bytes(),
            &auth_data,
            &DATA_PCK_CHAIN.to_le_bytes(),
            &sized(&chain),
        ]
        .concat();
        if self.tee == Tee::Tdx {
            certification = [&DATA_QE_REPORT.to_le_bytes()[..], &sized(&certification)].concat();
        }
        let head = [header(self.tee), body(self.tee, guest, svn)].concat();
        Ok(QuotingEnclave { key, head, tail: [point, certification].concat() })
    }

    pub fn shared_documents(&self, edition: &Edition) -> Result<Vec<Document>, AttestError> {
        let tee = self.tee;
        let ppids: Vec<_> =
            edition.revoked.iter().map(|it| it.machine_id::<16>("ppid").to_vec()).collect();
        let pck_crl = self.pck_ca.crl(edition, &ppids)?;
        let pck_chain = to_pem(&[&self.pck_ca.certificate, &self.root.certificate]);
        let root_crl =
            self.root.crl(edition, edition.revokes_intermediate.then_some(&self.pck_ca.serial))?;
        Ok(vec![
            self.sign(
                Need::IntelTcbInfo { tee, fmspc: FMSPC },
                "tcbInfo",
                self.tcb_info(edition),
                edition,
            )?,
            self.sign(
                Need::IntelQeIdentity { tee },
                "enclaveIdentity",
                self.qe_identity(),
                edition,
            )?,
            Document::new(Need::IntelPckCrl { ca: PckCa::Platform }, pck_crl, Some(pck_chain)),
            Document::new(Need::IntelRootCrl, root_crl, None),
        ])
    }

    fn sign(
        &self,
        need: Need,
        name: &str,
        mut body: Value,
        edition: &Edition,
    ) -> Result<Document, AttestError> {
        body["issueDate"] = json!(edition.period.from);
        body["nextUpdate"] = json!(edition.period.until);
        body["tcbEvaluationDataNumber"] = json!(edition.evaluation);
        let signature = const_hex::encode(self.signer.sign(body.to_string().as_bytes())?);
        let response = json!({ name: body, "signature": signature }).to_string();
        Ok(Document::new(need, response.into(), Some(self.signer_chain.clone())))
    }

    fn tcb_info(&self, edition: &Edition) -> Value {
        let level = |svn: u8, status: &str| {
            let mut components = vec![json!({ "svn": svn }); 16];
            components[..6].fill(json!({ "svn": svn, "category": "BIOS", "type": "Emulated" }));
            let mut tcb = json!({ "sgxtcbcomponents": components, "pcesvn": svn });
            if self.tee == Tee::Tdx {
                tcb["tdxtcbcomponents"] = json!(components);
            }
            level(tcb, status)
        };
        let mut info = json!({
            "id": self.tee.name(), "version": 3, "fmspc": const_hex::encode_upper(FMSPC),
            "pceId": "0000", "tcbType": 0,
            "tcbLevels": [
                level(CURRENT, &edition.status), level(OLD, "OutOfDate"), level(1, "OutOfDate"),
            ],
        });
        if self.tee == Tee::Tdx {
            let mut module = json!({
                "mrsigner": "00".repeat(48),
                "attributes": "00".repeat(8), "attributesMask": "FF".repeat(8),
            });
            info["tdxModule"] = module.clone();
            module["id"] = json!("TDX_01");
            module["tcbLevels"] = isv_levels();
            info["tdxModuleIdentities"] = json!([module]);
        }
        info
    }

    fn qe_identity(&self) -> Value {
        json!({
            "id": self.tee.quoting_enclave(), "version": 2,
            "miscselect": "00000000", "miscselectMask": "FFFFFFFF",
            "attributes": format!("{QE_ATTRIBUTES:02X}{}", "00".repeat(15)),
            "attributesMask": "FBFFFFFFFFFFFFFF0000000000000000",
            "mrsigner": const_hex::encode_upper(QE_SIGNER), "isvprodid": self.qe_product(),
            "tcbLevels": isv_levels(),
        })
    }
}

fn level(tcb: Value, status: &str) -> Value {
    json!({ "tcb": tcb, "tcbDate": "2025-01-01T00:00:00Z", "tcbStatus": status })
}

fn isv_levels() -> Value {
    json!([
        level(json!({ "isvsvn": CURRENT }), "UpToDate"),
        level(json!({ "isvsvn": 1 }), "OutOfDate")
    ])
}

fn sgx_extension(ppid: &[u8], svn: u8) -> Vec<u8> {
    let field = |arcs: &[u8], value| {
        sequence(&[element(OID, &[pck::SGX_EXTENSION.as_bytes(), arcs].concat()), value])
    };
    let mut tcb: Vec<_> =
        (1..=pck::PCE_SVN).map(|arc| field(&[pck::TCB, arc], integer(&[svn]))).collect();
    tcb.push(field(&[pck::TCB, pck::PCE_SVN + 1], element(OCTET_STRING, &[svn; 16])));
    sequence(&[
        field(&[pck::PPID], element(OCTET_STRING, ppid)),
        field(&[pck::TCB], sequence(&tcb)),
        field(&[pck::PCE_ID], element(OCTET_STRING, &[0, 0])),
        field(&[pck::FMSPC], element(OCTET_STRING, &FMSPC)),
    ])
}

fn header(tee: Tee) -> Vec<u8> {
    let (version, tee_type) = if tee == Tee::Sgx { (3u16, 0) } else { (4, TEE_TDX) };
    let mut header = [
        &version.to_le_bytes()[..],
        &KEY_P256.to_le_bytes(),
        &tee_type.to_le_bytes(),
        &[0; 4],
        &QE_VENDOR.to_be_bytes(),
    ]
    .concat();
    header.resize(HEADER_SIZE, 0);
    header
}

fn body(tee: Tee, guest: &Guest, svn: u8) -> Vec<u8> {
    if tee == Tee::Sgx {
        let mut body = vec![0; sgx::SIZE];
        body[sgx::ATTRIBUTES.start] = 0x05 | if guest.debug { sgx::DEBUG } else { 0 };
        body[sgx::MRENCLAVE].copy_from_slice(&guest.measure::<32>("enclave"));
        body[sgx::MRSIGNER].copy_from_slice(&guest.measure::<32>("signer"));
        return body;
    }
    let mut body = vec![0; td::SIZE];
    body[td::TEE_TCB_SVN].fill(svn);
    body[td::TEE_TCB_SVN.start + 1] = 1;
    body[td::ATTRIBUTES]
        .copy_from_slice(&(td::SEPT_VE_DISABLE | u64::from(guest.debug)).to_le_bytes());
    body[td::MRTD].copy_from_slice(&guest.measure::<48>("launch"));
    let booted = guest.boot(Family::Rtmr, Hash::Sha384);
    for (register, index) in body[td::RTMRS].chunks_mut(48).zip(RTMR) {
        match &booted {
            Some(boot) => register.copy_from_slice(&boot.register(index)),
            None if index == RTMR[3] => {}
            None => register.copy_from_slice(&guest.measure::<48>(&Family::Rtmr.name(index))),
        }
    }
    body
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

pub(crate) struct QuotingEnclave {
    key: Key,
    /// The header and body, which end in the report data.
    pub head: Vec<u8>,
    /// All that follows the quote's signature.
    tail: Vec<u8>,
}

impl QuotingEnclave {
    pub fn quote(&self, report_data: &[u8; 64]) -> Result<Vec<u8>, AttestError> {
        let signed = [&self.head[..self.head.len() - 64], report_data].concat();
        let signature = [self.key.sign(&signed)?, self.tail.clone()].concat();
        Ok([signed, sized(&signature)].concat())
    }
}

impl Factory for Intel {
    fn machine(
        &self,
        secrets: &Secrets,
        guest: &Guest,
    ) -> Result<(Mint, Option<Document>), AttestError> {
        let enclave = self.enclave(secrets, guest)?;
        Ok((Box::new(move |data| Ok((enclave.quote(data)?, Vec::new()))), None))
    }

    fn documents(&self, edition: &Edition) -> Result<Vec<Document>, AttestError> {
        self.shared_documents(edition)
    }
}
