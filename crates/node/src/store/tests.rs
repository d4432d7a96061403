use std::fs;

use careful_whisper_core::{Platform, Target, Timestamp};
use careful_whisper_evidence::{AttestError, Evidence};
use tempfile::TempDir;

use super::*;
use crate::tests::support::operator;

/// A stand-in for hardware, with or without a sealing key.
struct Hardware(Option<u8>);

impl Attester for Hardware {
    fn platform(&self) -> Platform {
        Platform::SEV_SNP
    }

    fn is_emulated(&self) -> bool {
        false
    }

    fn attest(&self, _: &[u8; 64], _: &[u8]) -> Result<Evidence, AttestError> {
        Err(AttestError::Device("the store makes no evidence".into()))
    }

    fn sealing_key(&self) -> Result<Option<Zeroizing<[u8; 32]>>, AttestError> {
        Ok(self.0.map(|key| [key; 32].into()))
    }
}

fn try_open(
    folder: &TempDir,
    keys: &[Option<u8>],
    context: &str,
) -> Result<Option<(Store, Contents)>, Error> {
    let attesters: Vec<Arc<dyn Attester>> =
        keys.iter().map(|&key| Arc::new(Hardware(key)) as _).collect();
    Store::open(folder.path(), &attesters, context)
}

fn open(folder: &TempDir) -> (Store, Contents) {
    try_open(folder, &[Some(1)], "network").unwrap().unwrap()
}

fn revocation(number: u8) -> Revocation {
    Revocation::sign(
        &operator(),
        "test",
        [Target::Measurement(vec![number; 48])],
        false,
        Timestamp::default(),
    )
    .unwrap()
}

fn save(store: &mut Store, revocations: u8) {
    let all: Vec<Revocation> = (1..=revocations).map(revocation).collect();
    let sections =
        [None, Some(join(all.iter().map(Revocation::as_bytes))), Some(join(["192.0.2.1:7400"]))];
    store
        .save(Snapshot {
            sections,
            revisions: (revocations.into(), 0),
            policy_version: 7,
            time: Timestamp::default(),
        })
        .unwrap();
}

fn names(folder: &TempDir) -> Vec<String> {
    let mut names: Vec<_> = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().file_name().into_string().unwrap())
        .collect();
    names.sort();
    names
}

#[test]
fn everything_comes_back_and_none_of_it_is_on_disk_in_the_clear() {
    let folder = TempDir::new().unwrap();
    let (mut store, first) = open(&folder);
    save(&mut store, 2);
    drop(store);
    let (_, second) = open(&folder);
    assert_eq!(second.identity.public_key(), first.identity.public_key());
    assert_eq!(
        (second.policy_version, second.revocations),
        (7, vec![revocation(1), revocation(2)])
    );
    assert_eq!(second.addresses, ["192.0.2.1:7400".parse().unwrap()]);
    assert_eq!(names(&folder), ["store.redb"]);
    let bytes = fs::read(folder.path().join("store.redb")).unwrap();
    for secret in [first.identity.seed().as_slice(), &[2; 48], b"192.0.2.1"] {
        assert!(!bytes.windows(secret.len()).any(|window| window == secret));
    }
}

#[test]
fn hardware_that_cannot_seal_writes_nothing() {
    let folder = TempDir::new().unwrap();
    assert!(try_open(&folder, &[None], "network").unwrap().is_none());
    assert!(try_open(&folder, &[Some(1), None], "network").unwrap().is_none());
    assert!(names(&folder).is_empty());
}

#[test]
fn a_foreign_store_is_set_aside_whole_and_the_node_gets_a_new_identity() {
    for (key, context) in [(2, "network"), (1, "another network")] {
        let folder = TempDir::new().unwrap();
        let (mut store, first) = open(&folder);
        save(&mut store, 1);
        drop(store);
        let (_, second) = try_open(&folder, &[Some(key)], context).unwrap().unwrap();
        assert!(
            second.identity.public_key() != first.identity.public_key()
                && second.revocations.is_empty()
        );
        fs::rename(folder.path().join("store.redb.aside-1"), folder.path().join("store.redb"))
            .unwrap();
        assert_eq!(open(&folder).1.revocations, [revocation(1)]);
    }
}

#[test]
fn a_damaged_store_is_read_whole_or_not_at_all() {
    let source = TempDir::new().unwrap();
    let (mut store, _) = open(&source);
    save(&mut store, 3);
    drop(store);
    let good = fs::read(source.path().join("store.redb")).unwrap();
    let used: Vec<usize> =
        (0..good.len()).filter(|&at| good[at] != 0 && good[at] != 0xff).collect();
    let flipped = used.iter().step_by(used.len() / 40).map(|&at| {
        let mut bytes = good.clone();
        bytes[at] ^= 0x55;
        bytes
    });
    let mut set_aside = 0;
    for bytes in
        flipped.chain([Vec::new(), b"not a store".to_vec(), good[..good.len() / 2].to_vec()])
    {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join("store.redb"), &bytes).unwrap();
        let contents = open(&folder).1;
        let was_set_aside = names(&folder).contains(&"store.redb.aside-1".into());
        assert_eq!(
            (contents.revocations.len(), contents.addresses.len()),
            if was_set_aside { (0, 0) } else { (3, 1) }
        );
        set_aside += usize::from(was_set_aside);
    }
    assert!(set_aside > 3);
}

#[test]
fn an_old_row_among_new_ones_is_noticed() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("store.redb");
    let rows_after = |revocations| {
        save(&mut open(&folder).0, revocations);
        file::read(&path).ok().unwrap().1
    };
    let (old, mut new) = (rows_after(1), rows_after(2));
    new.insert("revocations".into(), old["revocations"].clone());
    file::write(&file::reopen(&path).unwrap(), &path, &new).unwrap();
    assert!(open(&folder).1.revocations.is_empty());
    assert_eq!(names(&folder), ["store.redb", "store.redb.aside-1"]);
}

#[test]
fn a_store_in_use_is_left_alone() {
    let folder = TempDir::new().unwrap();
    let _held = open(&folder);
    assert!(matches!(try_open(&folder, &[Some(1)], "network"), Err(Error::InUse(_))));
    assert_eq!(names(&folder), ["store.redb"]);
}
