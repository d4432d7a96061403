//! NVIDIA's management library, which comes with the driver and is loaded when it is first needed.

use std::io;

/// Each GPU's report for `nonce`, with its certificates.
#[cfg(feature = "nvml")]
pub(super) fn reports(nonce: &[u8; 32]) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    use nvml_wrapper::Nvml;
    use nvml_wrapper::error::NvmlError;

    /// The library fills buffers of a fixed size.
    fn cut(mut buffer: Vec<u8>, size: u32) -> Vec<u8> {
        buffer.truncate(size as usize);
        buffer
    }

    let read = || -> Result<_, NvmlError> {
        let nvml = Nvml::init()?;
        let of_gpu = |index| {
            let gpu = nvml.device_by_index(index)?;
            let report = gpu.confidential_compute_gpu_attestation_report(*nonce)?;
            let chain = gpu.confidential_compute_gpu_certificate()?;
            let report = cut(report.attestation_report, report.attestation_report_size);
            Ok((report, cut(chain.attestation_cert_chain, chain.attestation_cert_chain_size)))
        };
        (0..nvml.device_count()?).map(of_gpu).collect()
    };
    read().map_err(io::Error::other)
}

#[cfg(not(feature = "nvml"))]
pub(super) fn reports(_: &[u8; 32]) -> io::Result<Vec<(Vec<u8>, Vec<u8>)>> {
    Err(io::Error::other("this build has no NVML; build it again with `--features nvml`"))
}
