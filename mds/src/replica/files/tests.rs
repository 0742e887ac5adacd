//! The real store, with every page of its file damaged in turn.

use std::{collections::BTreeMap, fs, io, ops::ControlFlow, os::unix::fs::FileExt, sync::Arc};

use bytes::Bytes;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tempfile::TempDir;

use super::{STORE, reserve::Reserve, store::Redb, tree::PAGE_BYTES};
use crate::replica::storage::Store;

type Rows = BTreeMap<Bytes, Bytes>;
const PAGE: usize = PAGE_BYTES as usize;

fn open(dir: &TempDir) -> io::Result<Redb> {
    Redb::open(dir.path(), &Arc::new(Reserve::new(dir.path().into())))
}

fn file(dir: &TempDir) -> Vec<u8> {
    fs::read(dir.path().join(STORE)).unwrap()
}

/// Changes rows at random. A few are larger than a page.
fn churn(store: &Redb, rows: &mut Rows, random: &mut SmallRng, count: usize) {
    let mut changes = BTreeMap::new();
    for _ in 0..count {
        let key = Bytes::from(format!("{:0100}", random.random_range(0..2 * count)));
        let length = if random.random_ratio(1, 200) {
            9000
        } else {
            90
        };
        let value = Bytes::from(vec![random.random::<u8>(); length]);
        changes.insert(key, random.random_ratio(4, 5).then_some(value));
    }
    for (key, value) in changes.clone() {
        match value {
            Some(value) => rows.insert(key, value),
            None => rows.remove(&key),
        };
    }
    (store.write(false, &mut changes.into_iter().map(Ok))).unwrap();
}

fn read(store: &Redb) -> io::Result<Rows> {
    let mut rows = Rows::new();
    store.read()?.scan(b"", b"\xff", &mut |key, value| {
        rows.insert(Bytes::copy_from_slice(key), Bytes::copy_from_slice(value));
        ControlFlow::Continue(())
    })?;
    Ok(rows)
}

/// The rows of a store whose server was killed, its file, and an older version of that.
fn killed() -> (Rows, Vec<u8>, Vec<u8>) {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(1));
    let (store, mut rows) = (open(&dir).unwrap(), Rows::new());
    churn(&store, &mut rows, &mut random, 600);
    let old = file(&dir);
    (0..4).for_each(|_| churn(&store, &mut rows, &mut random, 600));
    (rows, file(&dir), old)
}

/// Opens `content` as a store, and says whether that or reading it through found damage.
fn is_noticed(dir: &TempDir, content: &[u8], rows: &Rows) -> bool {
    fs::write(dir.path().join(STORE), content).unwrap();
    let found = open(dir).and_then(|store| {
        let found = read(&store)?;
        store.verify()?;
        Ok(found)
    });
    match &found {
        Ok(found) => assert!(found == rows, "wrong rows were served"),
        Err(error) => assert_eq!(error.kind(), io::ErrorKind::InvalidData, "{error}"),
    }
    found.is_err()
}

#[test]
fn no_damage_to_any_page_gives_a_wrong_row() {
    let ((rows, whole, old), dir) = (killed(), tempfile::tempdir().unwrap());
    assert!(!is_noticed(&dir, &whole, &rows));
    let pages: Vec<&[u8]> = whole.chunks(PAGE).collect();
    let used = (1..pages.len()).filter(|&n| pages[n].iter().any(|&byte| byte != 0));
    let (mut random, mut noticed) = (SmallRng::seed_from_u64(2), [0; 5]);
    for (turn, n) in used.enumerate() {
        let mut content = whole.clone();
        let page = &mut content[n * PAGE..][..PAGE];
        match turn % 5 {
            0 => page[random.random_range(0..1000)] ^= 1 << random.random_range(0..8),
            1 => page.fill(0),
            2 => random.fill(page),
            3 => page.copy_from_slice(pages[n - 1]),
            _ => page.copy_from_slice(old.chunks(PAGE).nth(n).unwrap_or(&[0; PAGE])),
        }
        noticed[turn % 5] += u32::from(is_noticed(&dir, &content, &rows));
    }
    assert!(noticed.iter().all(|&count| count > 3), "{noticed:?}");
}

#[test]
fn a_damaged_header_and_a_file_that_is_cut_short_are_noticed() {
    let ((rows, whole, _), dir) = (killed(), tempfile::tempdir().unwrap());
    // The lowest bit of byte 9 selects the commit before, which the log then brings up to date.
    for at in (0..32).chain((64..320).step_by(13)) {
        let mut content = whole.clone();
        content[at] ^= if at == 9 { 4 } else { 1 << (at % 8) };
        is_noticed(&dir, &content, &rows);
    }
    for length in [0, 100, PAGE, 20 * PAGE, whole.len() - PAGE, whole.len() - 1] {
        assert!(is_noticed(&dir, &whole[..length], &rows), "{length}");
    }
}

#[test]
fn damage_under_an_open_store_is_found_though_its_pages_are_cached() {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(3));
    let mut rows = Rows::new();
    for _ in 0..3 {
        let store = open(&dir).unwrap();
        (0..3).for_each(|_| churn(&store, &mut rows, &mut random, 3000));
        store.verify().unwrap();
    }
    let store = open(&dir).unwrap();
    assert!(read(&store).unwrap() == rows);
    let (key, content) = (rows.keys().nth(100).unwrap(), file(&dir));
    let handle = fs::File::options().write(true).open(dir.path().join(STORE));
    let handle = handle.unwrap();
    for at in (0..content.len()).filter(|&at| content[at..].starts_with(key)) {
        handle.write_all_at(b"x", at as u64).unwrap();
    }
    store.probe().unwrap();
    let error = store.verify().unwrap_err().to_string();
    assert!(
        error.starts_with("store.redb is damaged at byte"),
        "{error}"
    );
    let refusal = store.write(true, &mut std::iter::empty()).unwrap_err();
    assert_eq!(refusal.to_string(), error);
}

#[test]
fn a_probe_finds_that_the_file_is_gone() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(&dir).unwrap();
    fs::remove_file(dir.path().join(STORE)).unwrap();
    assert_eq!(
        store.probe().unwrap_err().to_string(),
        "store.redb is missing"
    );
}

#[test]
fn deleted_rows_count_as_room() {
    let (dir, mut random) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(4));
    let (store, mut rows) = (open(&dir).unwrap(), Rows::new());
    churn(&store, &mut rows, &mut random, 10_000);
    let (before, count) = (store.reusable_bytes().unwrap(), rows.len() / 2);
    let deletes = rows.into_keys().take(count).map(|key| Ok((key, None)));
    store.write(false, &mut { deletes }).unwrap();
    assert!(store.reusable_bytes().unwrap() > before + 190 * count as u64);
}
