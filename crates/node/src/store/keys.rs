//! What a store is sealed with (trust rule 6).

use std::path::{Path, PathBuf};
use std::sync::Arc;

use careful_whisper_core::Identity;
use careful_whisper_evidence::Attester;
use zeroize::Zeroizing;

use crate::{Error, files};

const PLAIN_KEY_FILE: &str = "emulated-node.key";

pub(super) enum Keys {
    /// The platforms' sealing keys, end to end.
    Sealed {
        secret: Zeroizing<Vec<u8>>,
        /// Left by the first release, whose emulators did not seal. It opens the store one last time.
        former: Option<PlainKey>,
    },
    /// For an application's own emulator that has no sealing key.
    Plain(PlainKey),
}

/// A node's key in a plain file. It is also the secret that the store is sealed with.
pub(super) struct PlainKey {
    pub(super) path: PathBuf,
    pub(super) identity: Identity,
}

impl Keys {
    /// `None` on a platform that cannot seal, where nothing may be kept.
    pub(super) fn of(
        folder: &Path,
        attesters: &[Arc<dyn Attester>],
    ) -> Result<Option<Self>, Error> {
        let path = folder.join(PLAIN_KEY_FILE);
        // On hardware the host could have put the file there, so it is never looked at.
        let is_emulated = attesters.iter().all(|attester| attester.is_emulated());
        let found = (is_emulated && path.exists()).then(|| files::read_key(&path)).transpose()?;

        if let Some(secret) = sealing_secret(attesters)? {
            let former = found.map(|identity| PlainKey { path, identity });
            return Ok(Some(Self::Sealed { secret, former }));
        }
        if !is_emulated || !attesters.iter().all(|attester| attester.allows_plain_key()) {
            return Ok(None);
        }
        let identity = found.map_or_else(|| files::create_key(&path), Ok)?;
        Ok(Some(Self::Plain(PlainKey { path, identity })))
    }
}

/// The key must be lost when any of the node's profiles changes, so every platform has to seal.
fn sealing_secret(attesters: &[Arc<dyn Attester>]) -> Result<Option<Zeroizing<Vec<u8>>>, Error> {
    let mut secret = Zeroizing::new(Vec::with_capacity(32 * attesters.len()));
    for attester in attesters {
        let Some(key) = attester.sealing_key()? else { return Ok(None) };
        secret.extend_from_slice(key.as_slice());
    }
    Ok(Some(secret))
}
