//! The one way this protocol hashes: SHA-256 over a label and length-prefixed parts.

use sha2::{Digest, Sha256, Sha512, digest::Output};

fn labelled<D: Digest>(label: &str, parts: &[&[u8]]) -> Output<D> {
    let mut digest = D::new();
    digest.update(b"careful-whisper/1/");
    digest.update(label);
    digest.update([0]);
    for part in parts {
        digest.update((part.len() as u32).to_be_bytes());
        digest.update(part);
    }
    digest.finalize()
}

pub(crate) fn hash256(label: &str, parts: &[&[u8]]) -> [u8; 32] {
    labelled::<Sha256>(label, parts).into()
}

pub(crate) fn hash512(label: &str, parts: &[&[u8]]) -> [u8; 64] {
    labelled::<Sha512>(label, parts).into()
}

pub(crate) fn hash128(label: &str, parts: &[&[u8]]) -> [u8; 16] {
    let mut short = [0; 16];
    short.copy_from_slice(&hash256(label, parts)[..16]);
    short
}

/// A stream of unpredictable bytes from a secret seed.
#[derive(Clone)]
pub(crate) struct Entropy {
    seed: zeroize::Zeroizing<[u8; 32]>,
    drawn: u64,
}

impl Entropy {
    pub(crate) fn new(seed: [u8; 32]) -> Self {
        Self { seed: seed.into(), drawn: 0 }
    }

    pub(crate) fn draw(&mut self) -> [u8; 32] {
        self.drawn += 1;
        hash256("entropy", &[self.seed.as_slice(), &self.drawn.to_be_bytes()])
    }

    pub(crate) fn draw_u64(&mut self) -> u64 {
        let [a, b, c, d, e, f, g, h, ..] = self.draw();
        u64::from_le_bytes([a, b, c, d, e, f, g, h])
    }
}

/// Declares a fixed-size byte string that prints, parses and serialises as hex.
macro_rules! byte_string {
    ($(#[$doc:meta])* $name:ident, $len:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub(crate) [u8; $len]);

        impl $name {
            /// Wraps raw bytes.
            pub const fn from_bytes(bytes: [u8; $len]) -> Self {
                Self(bytes)
            }

            /// The raw bytes.
            pub const fn as_bytes(&self) -> &[u8; $len] {
                &self.0
            }

            /// The first twelve hex digits, for people.
            pub fn short(&self) -> String {
                hex::encode(&self.0[..6])
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&hex::encode(self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(f, "{}({})", stringify!($name), self.short())
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::text::TextError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::text::parse_hex_array(text).map(Self)
            }
        }

        $crate::text::serde_as_text!($name);
    };
}

pub(crate) use byte_string;
