//! Reading the files that people write, and keeping secret ones to their owner.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use careful_whisper_core::limits::MAX_POLICY_BYTES;
use careful_whisper_core::{Identity, text};
use serde::de::DeserializeOwned;
use zeroize::Zeroizing;

use crate::Error;

/// Reads a file of at most 4 MiB.
pub fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::with_capacity(4096);
    let file = File::open(path).map_err(Error::io("read", path))?;
    file.take(MAX_POLICY_BYTES as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(Error::io("read", path))?;
    if bytes.len() > MAX_POLICY_BYTES {
        return Err(Error::file(path, "the file is past the limit of 4 MiB"));
    }
    Ok(bytes)
}

/// Reads a text file in UTF-8 or UTF-16, with any line ends.
pub fn read_text(path: &Path) -> Result<String, Error> {
    text::decode(&Zeroizing::new(read(path)?)).map_err(|error| Error::file(path, error))
}

/// Parses TOML. An error shows its line and, for an unknown key, the nearest known one.
pub(crate) fn parse_toml<T: DeserializeOwned>(source: &str, path: &Path) -> Result<T, Error> {
    toml::from_str(source).map_err(|error: toml::de::Error| {
        let mut quoted = error.message().split('`').skip(1).step_by(2);
        let message = match quoted.next().filter(|_| error.message().starts_with("unknown field")) {
            Some(key) => format!(
                "unknown key `{key}`; the nearest known is `{}`",
                text::nearest(key, quoted).unwrap_or("none")
            ),
            None => error.message().into(),
        };
        let message = text::printable(&message);
        match error.span().filter(|span| span.end > 0).map(|span| text::line_at(source, span.start))
        {
            Some((number, line)) => {
                Error::file(path, format!("line {number}: {message}\n  {number} | {line}"))
            }
            None => Error::file(path, message),
        }
    })
}

/// Secret random bytes from the system.
pub fn random<const N: usize>() -> Result<Zeroizing<[u8; N]>, Error> {
    let mut bytes = Zeroizing::new([0; N]);
    aws_lc_rs::rand::fill(bytes.as_mut_slice())?;
    Ok(bytes)
}

/// Creates a folder, and any above it, that only its owner can enter.
pub fn create_private_dir(path: &Path) -> Result<(), Error> {
    DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(Error::io("create", path))
}

/// Creates a file that only its owner can read. It appears whole or not at all, and never takes
/// the place of one that exists.
pub fn create_secret(path: &Path, content: &[u8]) -> Result<(), Error> {
    let draft = path.with_added_extension(hex::encode(*random::<6>()?));
    let write = || {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
        file.write_all(content).and_then(|()| file.sync_all())?;
        std::fs::hard_link(&draft, path)
    };
    let result = write().map_err(Error::io("create", path));
    let _ = std::fs::remove_file(&draft);
    result.and_then(|()| sync_folder_of(path))
}

/// Makes a new name in a folder last through a power cut.
pub(crate) fn sync_folder_of(path: &Path) -> Result<(), Error> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    File::open(folder).and_then(|folder| folder.sync_all()).map_err(Error::io("write to", folder))
}

/// Creates a key file: the 32-byte seed of a new Ed25519 key, in hex.
pub fn create_key(path: &Path) -> Result<Identity, Error> {
    let seed = random::<32>()?;
    let mut line = Zeroizing::new([b'\n'; 65]);
    hex::encode_to_slice(seed.as_slice(), &mut line[..64]).map_err(|_| Error::Crypto)?;
    create_secret(path, line.as_slice())?;
    Ok(Identity::from_seed(&seed))
}

/// Reads a file that [`create_key`] wrote. An error shows nothing of its content.
pub fn read_key(path: &Path) -> Result<Identity, Error> {
    let seed = text::parse_hex_array(&Zeroizing::new(read_text(path)?)).map(Zeroizing::new);
    let seed = seed.map_err(|_| {
        Error::file(
            path,
            "this is not a key file, which holds 64 hex digits; `careful-whisper keygen` makes one",
        )
    })?;
    Ok(Identity::from_seed(&seed))
}
