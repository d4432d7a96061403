//! The store's file: rows in redb, created whole and never deleted.

use std::collections::BTreeMap;
use std::fs::OpenOptions;
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::{Error, files};

const TABLE: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("careful-whisper");
/// The file is read once and then only written, so redb's cache of a gigabyte would be wasted.
const CACHE_BYTES: usize = 1 << 20;

pub(super) type Rows = BTreeMap<String, Vec<u8>>;

pub(super) enum Unusable {
    /// The fault is in the file.
    Damaged(String),
    /// The fault is not in the file, so it must stay where it is.
    OutOfReach(Error),
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

fn failure(path: &Path, error: impl Into<redb::Error>) -> Error {
    match error.into() {
        redb::Error::DatabaseAlreadyOpen => Error::InUse(path.into()),
        redb::Error::Io(error) => Error::io("use", path)(error),
        other => Error::io("use", path)(io::Error::other(other.to_string())),
    }
}

pub(super) fn read(path: &Path) -> Result<(Database, Rows), Unusable> {
    let read = || -> Result<(Database, Rows), redb::Error> {
        let database = builder().set_check_integrity_on_open(true).open(path)?;
        let mut rows = Rows::new();
        for row in database.begin_read()?.open_table(TABLE)?.iter()? {
            let (name, value) = row?;
            rows.insert(name.value().into(), value.value().into());
        }
        Ok((database, rows))
    };
    // The host can write anything here, and redb does not promise never to panic on that.
    match std::panic::catch_unwind(read) {
        Ok(Ok(opened)) => Ok(opened),
        Ok(Err(redb::Error::Io(error)))
            if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
        {
            Err(Unusable::OutOfReach(failure(path, redb::Error::Io(error))))
        }
        Ok(Err(error @ redb::Error::DatabaseAlreadyOpen)) => {
            Err(Unusable::OutOfReach(failure(path, error)))
        }
        Ok(Err(error)) => Err(Unusable::Damaged(format!(
            "it is damaged ({})",
            careful_whisper_core::text::printable(&error.to_string())
        ))),
        Err(_) => Err(Unusable::Damaged("it is damaged".into())),
    }
}

pub(super) fn reopen(path: &Path) -> Result<Database, Error> {
    builder().open(path).map_err(|error| failure(path, error))
}

/// Builds the file under another name first, so that a crash leaves no half-made store.
pub(super) fn create(path: &Path, rows: &Rows) -> Result<Database, Error> {
    let draft = path.with_added_extension("new");
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&draft);
    file.map_err(Error::io("create", &draft))?;
    let database = builder().create(&draft).map_err(|error| failure(path, error))?;
    write(&database, path, rows)?;
    std::fs::rename(&draft, path).map_err(Error::io("create", path))?;
    files::sync_folder_of(path).map(|()| database)
}

pub(super) fn write(database: &Database, path: &Path, rows: &Rows) -> Result<(), Error> {
    let write = || -> Result<(), redb::Error> {
        let transaction = database.begin_write()?;
        let mut table = transaction.open_table(TABLE)?;
        for (name, value) in rows {
            table.insert(name.as_str(), value.as_slice())?;
        }
        drop(table);
        Ok(transaction.commit()?)
    };
    write().map_err(|error| failure(path, error))
}

/// Renames the file to the first free `store.redb.aside-N`.
pub(super) fn set_aside(path: &Path) -> Result<PathBuf, Error> {
    let mut names =
        (1..u32::MAX).map(|number| path.with_added_extension(format!("aside-{number}")));
    let aside = names.find(|name| !name.exists()).unwrap_or_default();
    std::fs::rename(path, &aside).map_err(Error::io("set aside", path)).map(|()| aside)
}
