//! What a search finds, and where.

use std::fmt;

use careful_whisper_core::text::printable;

use crate::formats::x509::Certificate;

/// The way from the top of a file to something in it.
#[derive(Debug, Clone, Default)]
pub(super) struct Place(pub Vec<String>);

impl Place {
    /// A step to an object's member.
    pub fn member(key: &str) -> String {
        format!(".{}", printable(&String::from_iter(key.chars().take(48))))
    }

    /// How many steps the two ways share. Parts of one piece of evidence lie close together.
    pub fn closeness(&self, other: &Self) -> usize {
        self.0.iter().zip(&other.0).take_while(|(ours, theirs)| ours == theirs).count()
    }

    pub fn mentions(&self, word: &str) -> bool {
        self.0.iter().any(|step| step.to_ascii_lowercase().contains(word))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.concat().trim_start_matches('.') {
            way if way.is_empty() || way.starts_with(' ') => write!(f, "the file{way}"),
            way => f.write_str(way),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    SnpReport,
    IntelQuote,
    NitroDocument,
    CcaToken,
    TpmQuote,
    HclReport,
    NvidiaReport,
    EventLog,
    /// A certificate, a CRL or a key.
    Der,
    /// An endorsement that cannot be packed with others: Intel's JSON, or a TPM's public area.
    Document,
    TpmSignature,
    /// Anything else of a size that a bare signature or PCR values could have.
    Blob,
}

pub(super) struct Item {
    pub kind: Kind,
    pub place: Place,
    pub bytes: Vec<u8>,
    /// The certificate that it is inside of, as in RA-TLS.
    pub holder: Option<Certificate>,
}

/// Digests that could be PCR values.
pub(super) enum Table {
    ByIndex(Vec<(u8, Vec<u8>)>),
    /// In the order of a quote's selection, or of a whole bank.
    List(Vec<Vec<u8>>),
}

#[derive(Default)]
pub(super) struct Haul {
    pub items: Vec<Item>,
    pub tables: Vec<(Place, Table)>,
}

impl Haul {
    pub fn of(&self, kind: Kind) -> impl Iterator<Item = &Item> {
        self.items.iter().filter(move |item| item.kind == kind)
    }

    /// Those of a kind, the closest to `place` first.
    pub fn near(&self, kind: Kind, place: &Place) -> Vec<&Item> {
        let mut items = Vec::from_iter(self.of(kind));
        items.sort_by_cached_key(|item| std::cmp::Reverse(item.place.closeness(place)));
        items
    }
}
