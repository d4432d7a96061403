use std::fs;

use careful_whisper_core::{Platform, Revocation, Target, Timestamp};
use careful_whisper_evidence::{AttestError, Evidence};
use tempfile::TempDir;
use zeroize::Zeroizing;

use super::*;
use crate::tests::support::{attester, operator};

const POLICY: PolicyVersion = PolicyVersion { number: 7, digest: Some([7; 32]) };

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
    let sections = BTreeMap::from([
        (Section::Revocations, list::join(all.iter().map(Revocation::as_bytes))),
        (Section::Addresses, list::join(["192.0.2.1:7400"])),
        (Section::Notes, vec![revocations]),
    ]);
    store.save(&Snapshot { sections, policy: POLICY, time: Timestamp::default() }).unwrap();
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
    assert_eq!(second.head.identity.public_key(), first.head.identity.public_key());
    assert_eq!(
        (second.head.policy, second.revocations),
        (POLICY, vec![revocation(1), revocation(2)])
    );
    assert_eq!((second.notes, second.collateral), (Some(vec![2]), None));
    assert_eq!(second.addresses, ["192.0.2.1:7400".parse().unwrap()]);
    assert_eq!(names(&folder), ["store.redb"]);
    let bytes = fs::read(folder.path().join("store.redb")).unwrap();
    for secret in [first.head.identity.seed().as_slice(), &[2; 48], b"192.0.2.1"] {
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
            second.head.identity.public_key() != first.head.identity.public_key()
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
fn an_old_row_among_new_ones_or_a_claim_to_the_old_format_is_noticed() {
    for row in ["revocations", "notes", "format"] {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join("store.redb");
        let rows_after = |revocations| {
            save(&mut open(&folder).0, revocations);
            file::read(&path).ok().unwrap().1
        };
        let (mut old, mut new) = (rows_after(1), rows_after(2));
        old.insert("format".into(), 1_u32.to_be_bytes().into());
        new.insert(row.into(), old[row].clone());
        file::write(&file::reopen(&path).unwrap(), &path, &new).unwrap();
        assert!(open(&folder).1.revocations.is_empty());
        assert_eq!(names(&folder), ["store.redb", "store.redb.aside-1"]);
    }
}

/// Writes format 1, as the first release did.
fn write_first_format(folder: &TempDir, secret: &[u8], identity: &Identity) {
    let seal = Seal::new(secret, "network").unwrap();
    let mut rows = file::Rows::from([("format".into(), 1_u32.to_be_bytes().into())]);
    let mut head = [&identity.seed()[..], &7_u64.to_be_bytes(), &0_u64.to_be_bytes()].concat();
    let revocations = list::join([revocation(1).as_bytes()]);
    for (name, plain) in [("records", &[][..]), ("revocations", &revocations), ("addresses", &[])] {
        let sealed = seal.seal(name, plain).unwrap();
        head.extend(seal::mark(&sealed));
        rows.insert(name.into(), sealed);
    }
    rows.insert("head".into(), seal.seal("head", &head).unwrap());
    file::create(&folder.path().join("store.redb"), &rows).unwrap();
}

#[test]
fn hardware_reads_the_first_format_and_ignores_a_plain_key_that_the_host_planted() {
    let folder = TempDir::new().unwrap();
    let planted = files::create_key(&folder.path().join("emulated-node.key")).unwrap();
    write_first_format(&folder, &*planted.seed(), &planted);
    assert_ne!(open(&folder).1.head.identity.public_key(), planted.public_key());

    write_first_format(&folder, &[1; 32], &operator());
    let contents = open(&folder).1;
    assert_eq!(contents.head.identity.public_key(), operator().public_key());
    assert_eq!(contents.head.policy, PolicyVersion { digest: None, ..POLICY });
    assert_eq!(contents.revocations, [revocation(1)]);
}

#[test]
fn an_emulated_node_moves_from_its_plain_key_to_sealing_and_keeps_its_identity() {
    let folder = TempDir::new().unwrap();
    let former = files::create_key(&folder.path().join("emulated-node.key")).unwrap();
    write_first_format(&folder, &*former.seed(), &former);
    let attesters = [attester(&Platform::TDX, "app")];
    let open = || Store::open(folder.path(), &attesters, "network").unwrap().unwrap();
    let (mut store, contents) = open();
    assert_eq!(contents.revocations, [revocation(1)]);
    let sections = BTreeMap::from(Section::ALL.map(|section| (section, Vec::new())));
    store.save(&Snapshot { sections, policy: POLICY, time: Timestamp::default() }).unwrap();
    drop(store);
    assert_eq!(names(&folder), ["store.redb"]);
    assert_eq!(open().1.head.identity.public_key(), former.public_key());
}

#[test]
fn a_store_in_use_is_left_alone() {
    let folder = TempDir::new().unwrap();
    let _held = open(&folder);
    assert!(matches!(try_open(&folder, &[Some(1)], "network"), Err(Error::InUse(_))));
    assert_eq!(names(&folder), ["store.redb"]);
}
