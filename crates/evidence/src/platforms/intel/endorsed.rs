//! Intel's documents once their signatures have been checked, as verifiers remember them.

use std::sync::Arc;

use careful_whisper_core::Timestamp;

use crate::checks::Edition;
use crate::formats::intel_json::Document;
use crate::formats::period::Period;
use crate::formats::x509::Certificate;

/// A document signed by a TCB signing certificate that chains to a trusted root.
pub(crate) struct Endorsed {
    pub document: Arc<Document>,
    pub signer: Certificate,
    /// When both the document and its chain are valid.
    pub period: Period,
}

impl Edition for Endorsed {
    const KIND: &str = "intel";

    fn period(&self) -> Period {
        self.period
    }

    fn rank(&self) -> (u64, Timestamp) {
        (self.document.body.tcb_evaluation_data_number, self.document.body.issue_date)
    }

    fn to_endorsements(&self) -> Vec<Vec<u8>> {
        vec![self.document.to_response(), self.signer.der.clone()]
    }

    fn from_endorsements(parts: &[Vec<u8>], period: Period) -> Option<Self> {
        let [document, signer] = parts else { return None };
        let document = Arc::new(Document::from_response(document)?);
        Some(Self { document, signer: Certificate::parse(signer)?, period })
    }
}
