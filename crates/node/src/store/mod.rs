//! The sealed store: one redb file with a node's key, records, revocations and addresses.
//!
//! Format 1 is one table of five rows. `format` is the version, in the clear. `records`,
//! `revocations` and `addresses` are sealed lists, each item behind a 32-bit big-endian length.
//! `head` is sealed too: the node's key, the highest policy version seen, the time, and the nonces
//! of the other three, so that rows from different times cannot be mixed.

mod file;
mod seal;
#[cfg(test)]
mod tests;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use careful_whisper_core::{Address, Identity, Record, Revocation, Timestamp};
use careful_whisper_evidence::Attester;
use zeroize::Zeroizing;

use crate::shared::Locked;
use crate::{Error, files};
use file::{Rows, Unusable};
use seal::Seal;

const FORMAT: u32 = 1;
const SECTIONS: [&str; 3] = ["records", "revocations", "addresses"];

/// All that a store held when it was opened.
pub(crate) struct Contents {
    pub(crate) identity: Identity,
    pub(crate) policy_version: u64,
    pub(crate) saved_at: Timestamp,
    pub(crate) records: Vec<Record>,
    pub(crate) revocations: Vec<Revocation>,
    pub(crate) addresses: Vec<Address>,
}

impl Contents {
    pub(crate) fn empty(identity: Identity) -> Self {
        Self {
            identity,
            policy_version: 0,
            saved_at: Timestamp::default(),
            records: Vec::new(),
            revocations: Vec::new(),
            addresses: Vec::new(),
        }
    }
}

/// The sections that have changed since the last save.
pub(crate) struct Snapshot {
    sections: [Option<Vec<u8>>; 3],
    revisions: (u64, u64),
    policy_version: u64,
    time: Timestamp,
}

impl Snapshot {
    pub(crate) fn take(state: &Locked<'_>, store: &Store) -> Self {
        let endpoint = &state.endpoint;
        let revisions = (endpoint.revision(), endpoint.revocations_revision());
        let has_changed = store.saved.is_none_or(|saved| saved.0 != revisions.0);
        let has_revoked = store.saved.is_none_or(|saved| saved.1 != revisions.1);
        let sections = [
            has_changed.then(|| join(endpoint.export())),
            has_revoked.then(|| join(endpoint.revocations().map(Revocation::as_bytes))),
            has_changed.then(|| join(state.acquaintances.iter().map(Address::to_string))),
        ];
        Self { sections, revisions, policy_version: endpoint.policy().version(), time: state.now }
    }
}

fn join(items: impl IntoIterator<Item: AsRef<[u8]>>) -> Vec<u8> {
    let mut list = Vec::new();
    for item in items {
        list.extend_from_slice(&(item.as_ref().len() as u32).to_be_bytes());
        list.extend_from_slice(item.as_ref());
    }
    list
}

fn split<T>(mut list: &[u8], read: impl Fn(&[u8]) -> Option<T>) -> Option<Vec<T>> {
    let mut items = Vec::new();
    while !list.is_empty() {
        let (len, rest) = list.split_first_chunk()?;
        let (item, rest) = rest.split_at_checked(u32::from_be_bytes(*len) as usize)?;
        items.push(read(item)?);
        list = rest;
    }
    Some(items)
}

pub(crate) struct Store {
    path: PathBuf,
    /// `None` once the node has stopped, and after a failed write until the next try.
    database: Option<redb::Database>,
    seal: Seal,
    identity: Identity,
    policy_version: u64,
    marks: [[u8; 12]; 3],
    saved: Option<(u64, u64)>,
    is_closed: bool,
}

/// What a node's store is sealed with, and the key that it has if that comes from a plain file.
type Keys = (Zeroizing<Vec<u8>>, Option<Identity>);

/// Trust rule 6. `None` on hardware that cannot seal, where nothing may be kept.
fn keys(folder: &Path, attesters: &[Arc<dyn Attester>]) -> Result<Option<Keys>, Error> {
    if attesters.iter().all(|attester| attester.is_emulated()) {
        let path = folder.join("emulated-node.key");
        let identity =
            if path.exists() { files::read_key(&path)? } else { files::create_key(&path)? };
        return Ok(Some((Zeroizing::new(identity.seed().to_vec()), Some(identity))));
    }
    // The key must be lost when any of the node's profiles changes, so every platform has to seal.
    let mut secret = Zeroizing::new(Vec::with_capacity(32 * attesters.len()));
    for attester in attesters {
        let Some(key) = attester.sealing_key()? else { return Ok(None) };
        secret.extend_from_slice(key.as_slice());
    }
    Ok(Some((secret, None)))
}

impl Store {
    /// Opens or creates the store in `folder`; `None` if the platform cannot seal. One that is
    /// damaged, or was sealed by another machine, other code or another `context`, is set aside.
    pub(crate) fn open(
        folder: &Path,
        attesters: &[Arc<dyn Attester>],
        context: &str,
    ) -> Result<Option<(Self, Contents)>, Error> {
        files::create_private_dir(folder)?;
        let Some((secret, identity)) = keys(folder, attesters)? else { return Ok(None) };
        let (path, seal) = (folder.join("store.redb"), Seal::new(&secret, context)?);
        if path.exists() {
            let opened = file::read(&path)
                .and_then(|(database, rows)| Ok((database, unseal(&rows, &seal)?)));
            match opened {
                Ok((database, (contents, marks))) => {
                    return Ok(Some((
                        Self { marks, ..Self::new(path, Some(database), seal, &contents) },
                        contents,
                    )));
                }
                Err(Unusable::OutOfReach(error)) => return Err(error),
                Err(Unusable::Damaged(why)) => {
                    let aside = file::set_aside(&path)?;
                    tracing::warn!(
                        "the store cannot be used, as {why}; it is now {}, and this node joins afresh",
                        aside.display()
                    );
                }
            }
        }
        let contents = Contents::empty(match identity {
            Some(identity) => identity,
            None => Identity::from_seed(&*files::random()?),
        });
        let mut store = Self::new(path, None, seal, &contents);
        let (rows, marks) =
            store.rows(&[const { Some(Vec::new()) }; 3], 0, Timestamp::default())?;
        (store.database, store.marks) = (Some(file::create(&store.path, &rows)?), marks);
        Ok(Some((store, contents)))
    }

    fn new(
        path: PathBuf,
        database: Option<redb::Database>,
        seal: Seal,
        contents: &Contents,
    ) -> Self {
        let (identity, policy_version) = (contents.identity.clone(), contents.policy_version);
        Self {
            path,
            database,
            seal,
            identity,
            policy_version,
            marks: Default::default(),
            saved: None,
            is_closed: false,
        }
    }

    fn rows(
        &self,
        sections: &[Option<Vec<u8>>; 3],
        policy_version: u64,
        time: Timestamp,
    ) -> Result<(Rows, [[u8; 12]; 3]), Error> {
        let (mut rows, mut marks) =
            (Rows::from([("format".into(), FORMAT.to_be_bytes().to_vec())]), self.marks);
        for ((name, section), mark) in SECTIONS.iter().zip(sections).zip(&mut marks) {
            if let Some(section) = section {
                let sealed = self.seal.seal(name, section)?;
                *mark = seal::mark(&sealed);
                rows.insert((*name).into(), sealed);
            }
        }
        let head = Zeroizing::new(
            [
                self.identity.seed().as_slice(),
                &policy_version.to_be_bytes(),
                &time.as_millis().to_be_bytes(),
                marks.as_flattened(),
            ]
            .concat(),
        );
        rows.insert("head".into(), self.seal.seal("head", &head)?);
        Ok((rows, marks))
    }

    /// Writes in one transaction, and returns once that is on disk.
    pub(crate) fn save(&mut self, snapshot: Snapshot) -> Result<(), Error> {
        if self.is_closed {
            return Err(Error::file(&self.path, "the node has stopped"));
        } else if self.saved == Some(snapshot.revisions) {
            return Ok(());
        }
        let policy_version = self.policy_version.max(snapshot.policy_version);
        let (rows, marks) = self.rows(&snapshot.sections, policy_version, snapshot.time)?;
        // After a failure, such as a full disk, redb has to be opened again, and as it is unknown
        // what reached the disk, everything is written.
        self.saved = None;
        let database = self.database.take().map_or_else(|| file::reopen(&self.path), Ok)?;
        file::write(&database, &self.path, &rows)?;
        (self.database, self.marks, self.policy_version) = (Some(database), marks, policy_version);
        self.saved = Some(snapshot.revisions);
        Ok(())
    }

    /// Lets go of the file, so that another node can open it.
    pub(crate) fn close(&mut self) {
        (self.database, self.is_closed) = (None, true);
    }
}

/// All of a store or nothing.
fn unseal(rows: &Rows, seal: &Seal) -> Result<(Contents, [[u8; 12]; 3]), Unusable> {
    let damaged = |why: &str| Unusable::Damaged(why.into());
    if rows.get("format").is_none_or(|format| *format != FORMAT.to_be_bytes()) {
        return Err(damaged("its format is not one that this release knows"));
    }
    let head = rows.get("head").and_then(|head| seal.open("head", head));
    let head = head.ok_or_else(|| {
        damaged("it is damaged, or was sealed for another machine, code, network or mode")
    })?;
    let read = || {
        let (seed, rest) = head.split_first_chunk()?;
        let (policy_version, rest) = rest.split_first_chunk()?;
        let (saved_at, marks) = rest.split_first_chunk()?;
        let marks: [[u8; 12]; 3] = marks.as_chunks().0.try_into().ok()?;
        let section = |index: usize| {
            let sealed =
                rows.get(SECTIONS[index]).filter(|sealed| seal::mark(sealed) == marks[index])?;
            seal.open(SECTIONS[index], sealed)
        };
        let contents = Contents {
            identity: Identity::from_seed(seed),
            policy_version: u64::from_be_bytes(*policy_version),
            saved_at: Timestamp::from_millis(u64::from_be_bytes(*saved_at)),
            records: split(&section(0)?, |page| Record::read_page(page).ok())?
                .into_iter()
                .flatten()
                .collect(),
            revocations: split(&section(1)?, |bytes| Revocation::from_bytes(bytes).ok())?,
            addresses: split(&section(2)?, |text| std::str::from_utf8(text).ok()?.parse().ok())?,
        };
        Some((contents, marks))
    };
    read().ok_or_else(|| damaged("a part of it is damaged, missing or from another time"))
}
