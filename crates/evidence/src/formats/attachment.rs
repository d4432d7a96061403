//! Endorsements that add claims to a profile: a prefix, a byte for the kind, and the content.

use careful_whisper_core::ATTACHMENT_PREFIX;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Attachment {
    EventLog = 1,
    /// An SEV-SNP report or a TDX quote, beside a vTPM's evidence.
    CpuReport = 2,
    /// An NVIDIA device's report, and then its certificates.
    Device = 3,
    /// Has no content. It asks for `mrseam` and `tcb_date` in the profile.
    TcbDetails = 4,
}

impl Attachment {
    const ALL: [Self; 4] = [Self::EventLog, Self::CpuReport, Self::Device, Self::TcbDetails];

    pub fn write(self, content: &[u8]) -> Vec<u8> {
        [ATTACHMENT_PREFIX, &[self as u8], content].concat()
    }

    /// `None` for any other endorsement, and for a kind that a later release adds.
    pub fn read(endorsement: &[u8]) -> Option<(Self, &[u8])> {
        let (&kind, content) = endorsement.strip_prefix(ATTACHMENT_PREFIX)?.split_first()?;
        Some((Self::ALL.into_iter().find(|known| *known as u8 == kind)?, content))
    }
}
