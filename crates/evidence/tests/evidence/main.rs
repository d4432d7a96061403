#![allow(missing_docs, clippy::unwrap_used, clippy::expect_used, clippy::panic)]
use careful_whisper_core::Platform;
use careful_whisper_evidence::emulate::*;
use careful_whisper_evidence::*;
#[test]
fn emulated_evidence_verifies_under_a_saved_vendor() {
    for platform in [Platform::SEV_SNP, Platform::TDX, Platform::SGX] {
        let vendor = Vendor::generate(&platform).unwrap();
        let copy = Vendor::from_bytes(&vendor.to_bytes()).unwrap();
        let guest = Guest::new("api", "one");
        let evidence = copy.attester(&guest).unwrap().attest(&[1; 64], &[]).unwrap();
        let anchors = Anchors::from_iter([vendor.root()]);
        let context = Context::new(std::time::SystemTime::now().into(), &anchors);
        let verified = Registry::built_in().verify(&evidence, &context).unwrap();
        assert!(verified.is_bound_to(&[1; 64]));
        assert!(verified.warnings().is_empty());
        assert!(vendor.allow_rule(&guest).unwrap().contains("vouch = true"));
    }
}
