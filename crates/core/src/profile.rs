//! Profiles: what attestation showed about a node, as facts that any policy can judge.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::codec::{DecodeError, Put, Reader};
use crate::hash::{byte_string, hash128};
use crate::text::printable;

/// The most bytes that a profile may take when encoded.
const MAX_PROFILE_BYTES: usize = 8192;
const MAX_NAME_BYTES: usize = 48;

byte_string!(
    /// The SHA-256 of a root of trust: of a certificate's DER, or of a bare key's SPKI.
    Fingerprint,
    32
);

byte_string!(
    /// The hash of a profile's encoding.
    ProfileId,
    16
);

/// Why a profile or a platform's name cannot be made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProfileError {
    /// A platform's or claim's name has other characters than allowed.
    #[error("\"{0}\" is not a name: use up to {MAX_NAME_BYTES} of a-z, 0-9, '-', '_' and '.'")]
    Name(String),
    /// The claims are too large together.
    #[error("the profile takes more than {MAX_PROFILE_BYTES} bytes")]
    TooLarge,
}

fn check_name(name: &str) -> Result<(), ProfileError> {
    let plain = name.bytes().all(|b| matches!(b, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_' | b'.'));
    if plain && (1..=MAX_NAME_BYTES).contains(&name.len()) {
        Ok(())
    } else {
        Err(ProfileError::Name(printable(name)))
    }
}

/// The name of a kind of evidence, such as `sev-snp`.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Platform(std::borrow::Cow<'static, str>);

#[allow(missing_docs)]
impl Platform {
    pub const SEV_SNP: Self = Self::built_in("sev-snp");
    pub const TDX: Self = Self::built_in("tdx");
    pub const SGX: Self = Self::built_in("sgx");
    pub const NITRO: Self = Self::built_in("nitro");
    pub const CCA: Self = Self::built_in("cca");
    pub const TPM: Self = Self::built_in("tpm");
    pub const AZURE: Self = Self::built_in("azure");
    pub const GCE: Self = Self::built_in("gce");
    pub const NITROTPM: Self = Self::built_in("nitrotpm");
    /// Devices alone, in a file. No node attests as this.
    pub const NVIDIA: Self = Self::built_in("nvidia");

    const fn built_in(name: &'static str) -> Self {
        Self(std::borrow::Cow::Borrowed(name))
    }

    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let what = "a platform's name";
        reader.text(MAX_NAME_BYTES, what)?.parse().map_err(|_| DecodeError::Invalid(what))
    }
}

impl FromStr for Platform {
    type Err = ProfileError;

    fn from_str(name: &str) -> Result<Self, ProfileError> {
        check_name(name).map(|()| Self(name.to_owned().into()))
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

crate::text::serde_as_text!(Platform);

/// The value of one claim.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum Claim {
    Bool(bool),
    Number(u64),
    Bytes(Vec<u8>),
    Text(String),
}

impl Claim {
    fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Bool(value) => out.put(&[0, u8::from(*value)]),
            Self::Number(value) => {
                out.push(1);
                out.put_uint(*value);
            }
            Self::Bytes(bytes) => {
                out.push(2);
                out.put_bytes(bytes);
            }
            Self::Text(text) => {
                out.push(3);
                out.put_bytes(text.as_bytes());
            }
        }
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok(match reader.byte()? {
            0 => Self::Bool(reader.bool()?),
            1 => Self::Number(reader.uint()?),
            2 => Self::Bytes(reader.bytes(MAX_PROFILE_BYTES, "a claim")?.to_vec()),
            3 => Self::Text(reader.text(MAX_PROFILE_BYTES, "a claim")?.to_owned()),
            _ => return Err(DecodeError::Invalid("a claim's type")),
        })
    }
}

/// Safe to print: text claims are escaped.
impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => value.fmt(f),
            Self::Number(value) => value.fmt(f),
            Self::Bytes(bytes) => f.write_str(&hex::encode(bytes)),
            Self::Text(text) => f.write_str(&printable(text)),
        }
    }
}

impl serde::Serialize for Claim {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Bool(value) => serializer.serialize_bool(*value),
            Self::Number(value) => serializer.serialize_u64(*value),
            Self::Bytes(_) => serializer.collect_str(self),
            Self::Text(text) => serializer.serialize_str(text),
        }
    }
}

/// What attestation showed: a platform, a root of trust and that platform's claims.
///
/// Profiles are content-addressed and cheap to clone. Nodes with the same code and TCB share one.
#[derive(Clone)]
pub struct Profile(Arc<Inner>);

struct Inner {
    id: ProfileId,
    platform: Platform,
    root: Fingerprint,
    emulated: bool,
    claims: BTreeMap<String, Claim>,
    encoded: Vec<u8>,
}

impl Profile {
    /// Makes a profile. `emulated` says that `root` is a throwaway one, with no hardware behind it.
    pub fn new(
        platform: Platform,
        root: Fingerprint,
        emulated: bool,
        claims: impl IntoIterator<Item = (impl Into<String>, Claim)>,
    ) -> Result<Self, ProfileError> {
        let claims: BTreeMap<String, Claim> =
            claims.into_iter().map(|(name, value)| (name.into(), value)).collect();
        let mut encoded = Vec::new();
        encoded.put_bytes(platform.as_str().as_bytes());
        encoded.put(&root.0);
        encoded.push(emulated.into());
        encoded.put_len(claims.len());
        for (name, value) in &claims {
            check_name(name)?;
            encoded.put_bytes(name.as_bytes());
            value.encode(&mut encoded);
        }
        if encoded.len() > MAX_PROFILE_BYTES {
            return Err(ProfileError::TooLarge);
        }
        let id = ProfileId(hash128("profile", &[&encoded]));
        Ok(Self(Arc::new(Inner { id, platform, root, emulated, claims, encoded })))
    }

    /// The hash of the encoding.
    pub fn id(&self) -> ProfileId {
        self.0.id
    }

    /// The kind of evidence that this came from.
    pub fn platform(&self) -> &Platform {
        &self.0.platform
    }

    /// The root of trust that the evidence chained to.
    pub fn root(&self) -> Fingerprint {
        self.0.root
    }

    /// Whether the root is a throwaway one.
    pub fn is_emulated(&self) -> bool {
        self.0.emulated
    }

    /// One claim, if present.
    pub fn claim(&self, name: &str) -> Option<&Claim> {
        self.0.claims.get(name)
    }

    /// All claims, by name.
    pub fn claims(&self) -> impl Iterator<Item = (&str, &Claim)> {
        self.0.claims.iter().map(|(name, value)| (name.as_str(), value))
    }

    /// The same profile without the claims for which `drop` holds.
    pub fn without(&self, drop: impl Fn(&str) -> bool) -> Self {
        let kept = self
            .claims()
            .filter(|(name, _)| !drop(name))
            .map(|(name, value)| (name, value.clone()));
        // A part of a valid profile is valid.
        Self::new(self.0.platform.clone(), self.0.root, self.0.emulated, kept)
            .unwrap_or_else(|_| self.clone())
    }

    /// The canonical encoding.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0.encoded
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Self::from_bytes(reader.bytes(MAX_PROFILE_BYTES, "a profile")?)
    }

    /// Reads the canonical encoding, and no other.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader(bytes);
        let platform = Platform::decode(&mut reader)?;
        let root = Fingerprint(reader.array()?);
        let emulated = reader.bool()?;
        let claims = reader.list(MAX_PROFILE_BYTES, "the number of claims", |reader| {
            Ok((reader.text(MAX_NAME_BYTES, "a claim's name")?, Claim::decode(reader)?))
        })?;
        let profile = Self::new(platform, root, emulated, claims).ok();
        profile
            .filter(|profile| profile.as_bytes() == bytes)
            .ok_or(DecodeError::Invalid("a profile"))
    }
}

impl PartialEq for Profile {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.as_bytes() == other.as_bytes()
    }
}

impl Eq for Profile {}

impl fmt::Debug for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Profile({} {})", self.platform(), self.id().short())
    }
}

impl serde::Serialize for Profile {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeStruct;
        let mut profile = serializer.serialize_struct("Profile", 5)?;
        profile.serialize_field("id", &self.0.id)?;
        profile.serialize_field("platform", &self.0.platform)?;
        profile.serialize_field("root", &self.0.root)?;
        profile.serialize_field("emulated", &self.0.emulated)?;
        profile.serialize_field("claims", &self.0.claims)?;
        profile.end()
    }
}
