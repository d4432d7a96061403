//! What Intel's documents are filed under.

/// Which of Intel's two kinds of TEE.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Tee {
    Sgx,
    Tdx,
}

impl Tee {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Sgx => "SGX",
            Self::Tdx => "TDX",
        }
    }

    /// The `id` in the identity of its quoting enclave.
    pub(crate) fn quoting_enclave(self) -> &'static str {
        match self {
            Self::Sgx => "QE",
            Self::Tdx => "TD_QE",
        }
    }
}

/// Which of Intel's two CAs issued a PCK certificate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum PckCa {
    /// For single-package platforms.
    Processor,
    /// For multi-package platforms.
    Platform,
}
