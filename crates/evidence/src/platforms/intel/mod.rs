//! Intel SGX and TDX, which share DCAP's quotes, certificates and collateral.

mod attest;
pub(crate) mod emulate;
mod endorsed;
mod pck;
mod quote;
mod tcb;
mod verify;

use std::sync::Arc;

use careful_whisper_core::{Claim, ClaimSpec, Fingerprint, Platform, Schema};

use super::{Definition, Emulator, RootKey};
use crate::checks::pinned;
use crate::claims::spec::{bytes, flag, guarded, number, set, word};
use crate::devices::tsm::Tsm;
use crate::formats::x509::Curve;
use crate::needs::Tee;
pub(crate) use verify::{TCB_SIGNER, needs, verify_sgx, verify_tdx};

pub(crate) static TDX: Definition = Definition {
    platform: Platform::TDX,
    schema: tdx_schema,
    recognises: |bytes| matches!(bytes, [3..=9, 0, 2 | 3, 0, 0x81, ..]),
    verify: verify_tdx,
    needs: Some(|bytes, held, _| needs(bytes, &held)),
    open: |machine, _| Ok(Arc::new(Tsm::open(machine, &Platform::TDX)?)),
    emulator: Some(Emulator {
        root_name: emulate::ROOT_NAME,
        root_key: RootKey::Elliptic(Curve::P256),
        factory: |root, secrets| Ok(Box::new(emulate::Intel::new(Tee::Tdx, root, secrets)?)),
    }),
};

pub(crate) static SGX: Definition = Definition {
    platform: Platform::SGX,
    schema: sgx_schema,
    recognises: |bytes| matches!(bytes, [3..=9, 0, 2 | 3, 0, ..]) && !(TDX.recognises)(bytes),
    verify: verify_sgx,
    needs: Some(|bytes, held, _| needs(bytes, &held)),
    open: |machine, _| Ok(Arc::new(attest::Gramine::open(machine)?)),
    emulator: Some(Emulator {
        root_name: emulate::ROOT_NAME,
        root_key: RootKey::Elliptic(Curve::P256),
        factory: |root, secrets| Ok(Box::new(emulate::Intel::new(Tee::Sgx, root, secrets)?)),
    }),
};

/// Intel SGX Root CA.
const ROOTS: [Fingerprint; 1] =
    [pinned("44a0196b2b99f889b8e149e95b807a350e7424964399e885a7cbb8ccfab674d3")];

fn schema(platform: Platform, own: Vec<ClaimSpec>, workload: &[&str]) -> Schema {
    let mut schema = Schema::new(platform);
    schema.vendor_roots = ROOTS.into();
    schema.claims = own;
    schema.claims.extend([
        flag("debug"),
        bytes("fmspc", &[6]),
        word("tcb_status", &tcb::STATUSES).defaults([Claim::Text("UpToDate".into())]),
        number("tcb_evaluation").about_collateral(),
        flag("crl_checked"),
    ]);
    schema.workload = vec![set(workload)];
    schema
}

pub(crate) fn tdx_schema() -> Schema {
    let claims = vec![
        bytes("mrtd", &[48]).code(),
        bytes("rtmr0", &[48]).code().omittable(),
        bytes("rtmr1", &[48]).code(),
        bytes("rtmr2", &[48]).code(),
        bytes("rtmr3", &[48]).code().omittable(),
        bytes("mrconfigid", &[48]).omittable(),
        bytes("td_attributes", &[8]),
        bytes("tee_tcb_svn", &[16]),
        // A migration TD or other service TD can reach the guest, and is not in its measurements.
        guarded("migratable", false),
        guarded("service_td", false),
        // Without it the host can raise #VE in the guest at any private access.
        guarded("sept_ve_disable", true),
    ];
    schema(Platform::TDX, claims, &["mrtd", "rtmr1", "rtmr2"])
}

pub(crate) fn sgx_schema() -> Schema {
    let claims = vec![
        bytes("mrenclave", &[32]).code(),
        bytes("mrsigner", &[32]),
        number("isv_prod_id"),
        number("isv_svn"),
        bytes("attributes", &[16]),
        bytes("config_id", &[64]).omittable(),
    ];
    schema(Platform::SGX, claims, &["mrenclave"])
}
