//! What a consortium keeps: three secrets and the denylist.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::SystemTime;

use careful_whisper_core::{Identity, MemberId, NodeId};

use crate::tasks::lock;
use crate::{Error, Timestamp, files};

const FORMAT: &str = "1";
const FORMAT_FILE: &str = "format";
/// One file for each that is denied. Creating one is atomic, so `deny` and `serve` need no lock, and the
/// service has no copy of the list to go stale.
const DENIED: &str = "denied";

#[derive(Debug, Clone, Copy)]
pub(super) enum Secret {
    Master,
    Generator,
    Ca,
}

impl Secret {
    const ALL: [Self; 3] = [Self::Master, Self::Generator, Self::Ca];

    fn file(self) -> &'static str {
        match self {
            Self::Master => "master.key",
            Self::Generator => "generator.key",
            Self::Ca => "ca.key",
        }
    }
}

/// An entry of the denylist.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Denied {
    /// A member, or a CA with all its members.
    Member(MemberId),
    Node(NodeId),
}

impl Denied {
    fn file(self) -> String {
        match self {
            Self::Member(id) => id.to_string(),
            Self::Node(id) => format!("node-{id}"),
        }
    }
}

pub(super) enum State {
    Folder(PathBuf),
    Memory { secrets: Vec<Identity>, denied: Mutex<BTreeSet<Denied>> },
}

impl State {
    pub(super) fn in_memory() -> Result<Self, Error> {
        let secrets =
            Secret::ALL.iter().map(|_| files::random().map(|seed| Identity::from_seed(&seed)));
        Ok(Self::Memory { secrets: secrets.collect::<Result<_, _>>()?, denied: Mutex::default() })
    }

    pub(super) fn create(folder: &Path) -> Result<Self, Error> {
        files::create_private_dir(&folder.join(DENIED))?;
        for secret in Secret::ALL {
            files::create_key(&folder.join(secret.file()))?;
        }
        files::create_secret(&folder.join(FORMAT_FILE), format!("{FORMAT}\n").as_bytes())?;
        Ok(Self::Folder(folder.into()))
    }

    pub(super) fn open(folder: PathBuf) -> Result<Self, Error> {
        let format = folder.join(FORMAT_FILE);
        if files::read_text(&format)?.trim() != FORMAT {
            return Err(Error::file(
                format,
                format!(
                    "this release reads only format {FORMAT} of a consortium's state; use the release that wrote it"
                ),
            ));
        }
        let denied = folder.join(DENIED);
        std::fs::read_dir(&denied).map_err(Error::io("read the denylist", denied))?;
        Ok(Self::Folder(folder))
    }

    /// Each is read only when it is needed, so the CA's key can be kept off the generator's machine.
    pub(super) fn secret(&self, secret: Secret) -> Result<Identity, Error> {
        match self {
            Self::Folder(folder) => files::read_key(&folder.join(secret.file())),
            Self::Memory { secrets, .. } => Ok(secrets[secret as usize].clone()),
        }
    }

    /// A list that cannot be read is an error, never an empty list.
    pub(super) fn is_denied(&self, who: Denied) -> Result<bool, Error> {
        let list = match self {
            Self::Folder(folder) => folder.join(DENIED),
            Self::Memory { denied, .. } => return Ok(lock(denied).contains(&who)),
        };
        let found = match list.join(who.file()).symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => list.metadata().map(|_| false),
            entry => entry.map(|_| true),
        };
        found.map_err(Error::io("read the denylist", list))
    }

    /// Returns whether that is news.
    pub(super) fn deny(&self, who: Denied) -> Result<bool, Error> {
        let entry = match self {
            Self::Folder(folder) => folder.join(DENIED).join(who.file()),
            Self::Memory { denied, .. } => return Ok(lock(denied).insert(who)),
        };
        let now = Timestamp::from(SystemTime::now());
        match files::create_secret(&entry, format!("{now}\n").as_bytes()) {
            Err(Error::Io { error, .. }) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            created => created.map(|()| true),
        }
    }
}
