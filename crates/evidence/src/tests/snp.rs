use careful_whisper_core::Platform;

use super::{SECRETS, USER_DATA, assert_rejected, guest, now, refused_by_default, root, verify};
use crate::factory::{Edition, Key, Mint};
use crate::formats::x509::Curve;
use crate::platforms::azure::{self, Bundle};
use crate::platforms::snp::at;
use crate::platforms::snp::emulate::{Amd, ROOT_NAME};
use crate::platforms::tpm::emulate::quote;
use crate::{Evidence, Verified, VerifyError};

/// Verifies what `wrap` makes of a chip that signs reports changed by `change`.
fn forge(
    change: impl Fn(&mut [u8]),
    wrap: impl Fn(Mint) -> (Platform, Vec<u8>),
) -> Result<Verified, VerifyError> {
    let (ark, anchor) = root(ROOT_NAME, Curve::P384);
    let amd = Amd::new(ark).unwrap();
    let mut chip = amd.chip(&SECRETS, &guest()).unwrap();
    let endorsements = vec![
        amd.vcek(&chip).unwrap().body,
        amd.shared_documents(&Edition::new(now(), now())).unwrap().remove(0).body,
    ];
    change(&mut chip.report);
    let (platform, bytes) = wrap(Box::new(move |data| Ok((chip.report(data)?, Vec::new()))));
    verify(&Evidence::new(platform, bytes, endorsements), anchor)
}

fn report(change: impl Fn(&mut [u8])) -> Result<Verified, VerifyError> {
    forge(change, |mint| (Platform::SEV_SNP, mint(&USER_DATA).unwrap().0))
}

#[test]
fn a_vcek_cannot_sign_for_another_tcb_chip_or_product() {
    for (offset, part) in [(0, "bootloader"), (1, "tee"), (6, "snp"), (7, "microcode")] {
        assert_rejected(report(|it| it[at::REPORTED_TCB][offset] += 1), part);
    }
    assert_rejected(report(|it| it[at::CHIP_ID][63] ^= 1), "another chip");
    assert_rejected(report(|it| it[at::CPUID][0] = 0x1a), "from Turin");
    assert_rejected(report(|it| it[at::KEY_INFO][0] = 7 << 2), "neither a VCEK nor a VLEK");
}

#[test]
fn a_masked_chip_id_leaves_the_hardware_id_to_the_vcek() {
    let masked = report(|it| it[at::CHIP_ID].fill(0)).unwrap();
    assert!(masked.hardware().is_some());
    assert_eq!(masked.hardware(), report(|_| ()).unwrap().hardware());
}

#[test]
fn the_product_comes_from_the_chain_in_every_version() {
    for version in 2..=5 {
        let verified = report(|it| {
            it[0] = version;
            it[at::CPUID].fill(0);
        });
        assert_eq!(verified.unwrap().claims()["product"], "Genoa");
    }
    assert_eq!(report(|it| it[0] = 6).unwrap_err().fault().code(), "unsupported");
}

#[test]
fn reserved_bytes_are_verified_as_received() {
    report(|it| it[0x230..0x2a0].fill(0xa5)).unwrap();
}

#[test]
fn a_silent_rule_refuses_a_migration_agent_and_a_higher_vmpl() {
    assert_eq!(refused_by_default(&report(|_| ()).unwrap()), [""; 0]);
    assert_eq!(refused_by_default(&report(|it| it[at::POLICY][2] |= 4).unwrap()), ["migratable"]);
    assert_eq!(refused_by_default(&report(|it| it[at::VMPL][0] = 1).unwrap()), ["vmpl"]);
}

#[test]
fn azures_report_must_be_the_paravisors_and_both_parts_must_be_fresh() {
    let ak = Key::from_rsa(&Key::generate_rsa().unwrap()).unwrap();
    let azure = |vmpl, in_report: [u8; 64], in_quote: [u8; 64]| {
        let wrap = |mint| {
            let (hcl_report, _) =
                azure::emulate::report(&mint, azure::Silicon::SevSnp, &ak.public, &in_report)
                    .unwrap();
            let quoted = quote(&ak, &guest(), &in_quote).unwrap();
            let bundle = Bundle {
                message: quoted.message,
                signature: quoted.signature,
                hcl_report,
                ..Bundle::default()
            };
            (Platform::AZURE, bundle.to_json())
        };
        forge(|it| it[at::VMPL][0] = vmpl, wrap)
    };
    assert!(azure(0, USER_DATA, USER_DATA).unwrap().is_bound_to(&USER_DATA));
    assert!(!azure(0, [0; 64], USER_DATA).unwrap().is_bound_to(&USER_DATA));
    assert!(!azure(0, USER_DATA, [0; 64]).unwrap().is_bound_to(&USER_DATA));
    assert_rejected(azure(2, USER_DATA, USER_DATA), "VMPL 0");
}

#[test]
fn a_certificate_table_whose_entries_overlap_is_not_one() {
    let table = |entries| {
        let entry = [&[1; 16][..], &100_u32.to_le_bytes(), &900_u32.to_le_bytes()].concat();
        let mut table = entry.repeat(entries);
        table.resize(1000, 0);
        crate::formats::ghcb::certificate_table(&table).len()
    };
    assert_eq!([table(1), table(2)], [1, 0]);
}

#[test]
fn a_report_from_venice_is_called_that_and_not_taken_for_turins() {
    let (ark, anchor) = root(ROOT_NAME, Curve::P384);
    let mut chip = Amd::new(ark).unwrap().chip(&SECRETS, &guest()).unwrap();
    chip.report[at::CPUID].copy_from_slice(&[0x1a, 0x50, 0]);
    chip.report[at::CHIP_ID][8..].fill(0);
    let evidence = Evidence::new(Platform::SEV_SNP, chip.report(&USER_DATA).unwrap(), Vec::new());
    let error = verify(&evidence, anchor).unwrap_err();
    assert_eq!(error.to_string(), "a report from AMD's Venice is not supported");
}
