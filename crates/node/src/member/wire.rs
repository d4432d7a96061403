//! The Member credential and GetKey, as `docs/permissioned.md` lays them out. Integers are big-endian.

use std::io;
use std::time::Duration;

use aws_lc_rs::digest::{Algorithm, Context, Digest, SHA512};
use careful_whisper_core::ibs::Epoch;
use careful_whisper_core::text::printable;
use careful_whisper_core::{PublicKey, Timestamp};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use zeroize::Zeroizing;

pub(crate) const ALPN: &[u8] = b"careful-whisper-keys/1";
pub(crate) const MAX_CHAIN: usize = 8;
pub(crate) const MAX_CHAIN_BYTES: usize = 24 << 10;
pub(crate) const MAX_FRAME_BYTES: usize = 32 << 10;
/// A year of daily keys or a fortnight of hourly ones, which still fits a frame.
pub(crate) const MAX_KEYS: usize = 400;
const KEY_BYTES: usize = 8 + 8 + 64;
const GRANTED: u8 = 0;
const REFUSED: u8 = 1;

/// The protocol's hash over a label and parts, each behind its length.
pub(crate) fn hash(algorithm: &'static Algorithm, label: &str, parts: &[&[u8]]) -> Digest {
    let mut context = Context::new(algorithm);
    context.update(format!("careful-whisper/1/{label}\0").as_bytes());
    for part in parts {
        context.update(&(part.len() as u32).to_be_bytes());
        context.update(part);
    }
    context.finish()
}

/// What a member's key signs. The label keeps this apart from any other use of that key.
pub(crate) fn possession(binding: &[u8; 64]) -> Vec<u8> {
    [b"careful-whisper/1/member-key\0", binding.as_slice()].concat()
}

/// What ties a credential to one GetKey connection, and to the node key proved on it.
pub(crate) fn binding(
    network: &str,
    node: PublicKey,
    generator: PublicKey,
    exporter: &[u8; 48],
) -> [u8; 64] {
    let parts = [network.as_bytes(), node.as_bytes(), generator.as_bytes(), &exporter[..32]];
    let digest = hash(&SHA512, "get-key", &parts);
    std::array::from_fn(|at| digest.as_ref()[at])
}

/// Every field written here is bounded far below 64 KiB by its caller.
fn put_field(out: &mut Vec<u8>, field: &[u8]) {
    out.extend((field.len() as u16).to_be_bytes());
    out.extend(field);
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

fn take_field<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = usize::from(u16::from_be_bytes(take(bytes)?));
    bytes.split_off(..len)
}

pub(crate) struct Credential<'a> {
    pub(crate) scheme: u16,
    pub(crate) signature: &'a [u8],
    pub(crate) chain: Vec<&'a [u8]>,
}

impl<'a> Credential<'a> {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = self.scheme.to_be_bytes().to_vec();
        put_field(&mut out, self.signature);
        self.chain.iter().for_each(|certificate| put_field(&mut out, certificate));
        out
    }

    pub(crate) fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let scheme = u16::from_be_bytes(take(&mut bytes)?);
        let signature = take_field(&mut bytes)?;
        let mut chain = Vec::new();
        while !bytes.is_empty() && chain.len() < MAX_CHAIN {
            chain.push(take_field(&mut bytes)?);
        }
        bytes.is_empty().then_some(Self { scheme, signature, chain })
    }
}

/// It names no node and no epoch: the connection proves the one, and the generator picks the others.
pub(crate) struct Request<'a> {
    pub(crate) network: &'a str,
    pub(crate) credential: &'a [u8],
}

impl<'a> Request<'a> {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_field(&mut out, self.network.as_bytes());
        out.extend(self.credential);
        out
    }

    pub(crate) fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let network = std::str::from_utf8(take_field(&mut bytes)?).ok()?;
        Some(Self { network, credential: bytes })
    }
}

pub(crate) enum Reply {
    /// The keys, earliest first, and how long until there is another to fetch.
    Granted {
        keys: Vec<(Epoch, Zeroizing<[u8; 64]>)>,
        again_in: Duration,
    },
    Refused(String),
}

impl Reply {
    pub(crate) fn encode(&self) -> Zeroizing<Vec<u8>> {
        let (keys, again_in) = match self {
            Self::Granted { keys, again_in } => (keys, again_in),
            Self::Refused(why) => return [&[REFUSED], why.as_bytes()].concat().into(),
        };
        // Growing would leave copies of the keys behind.
        let mut out = Zeroizing::new(Vec::with_capacity(9 + keys.len() * KEY_BYTES));
        out.push(GRANTED);
        out.extend((again_in.as_millis() as u64).to_be_bytes());
        for (epoch, key) in keys {
            out.extend(epoch.start.as_millis().to_be_bytes());
            out.extend(epoch.end.as_millis().to_be_bytes());
            out.extend_from_slice(key.as_slice());
        }
        out
    }

    pub(crate) fn decode(mut bytes: &[u8]) -> Option<Self> {
        let millis = |bytes: &mut &[u8]| take(bytes).map(u64::from_be_bytes);
        match take(&mut bytes)? {
            [REFUSED] => {
                let why = String::from_utf8_lossy(&bytes[..bytes.len().min(1024)]);
                Some(Self::Refused(printable(&why)))
            }
            [GRANTED] => {
                let again_in = Duration::from_millis(millis(&mut bytes)?);
                let mut keys = Vec::with_capacity(bytes.len() / KEY_BYTES);
                while !bytes.is_empty() {
                    let start = Timestamp::from_millis(millis(&mut bytes)?);
                    let end = Timestamp::from_millis(millis(&mut bytes)?);
                    keys.push((Epoch { start, end }, take(&mut bytes)?.into()));
                }
                Some(Self::Granted { keys, again_in })
            }
            _ => None,
        }
    }
}

pub(crate) async fn send(stream: &mut (impl AsyncWrite + Unpin), body: &[u8]) -> io::Result<()> {
    stream.write_all(&Zeroizing::new([&(body.len() as u32).to_be_bytes(), body].concat())).await?;
    stream.flush().await
}

pub(crate) async fn receive(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<Zeroizing<Vec<u8>>> {
    let len = stream.read_u32().await? as usize;
    if len > MAX_FRAME_BYTES {
        return Err(io::Error::other(format!(
            "a message of {len} bytes is past the limit of {MAX_FRAME_BYTES}"
        )));
    }
    let mut body = Zeroizing::new(vec![0; len]);
    stream.read_exact(&mut body).await?;
    Ok(body)
}
