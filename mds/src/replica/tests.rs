//! The layers of rows, tickets, and restoring. Raft itself is tested by the simulation.

use std::{
    collections::BTreeMap,
    iter,
    ops::ControlFlow,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use futures_util::FutureExt;
use proptest::prelude::*;
use weft_proto::{
    control::v1::{Member, Roster},
    id::{Generation, LogIndex},
};

use super::{
    Deposed, Fault, Leader, Ticket, batch, inspect_backup,
    ledger::Tenure,
    log::{Point, entry},
    mark::{Mark, Stored},
    memory::Memory,
    recover, restore, roster,
    rows::Rows,
    snapshot,
    storage::{Disk, File, Limits, Store},
};
use crate::store::{Batch, RowKey, Table, TableId, Txn};

const NUMBERS: Table<u8, u64> = Table::new(TableId::Volume);

fn begin(leader: &Leader, run: impl FnOnce(&mut Txn<'_>)) -> Ticket {
    leader.transact(run).unwrap().1
}

fn commit_next(leader: &Leader) {
    leader.ledger.update(|book| book.commit(1));
}

fn is_released(ticket: &mut Ticket) -> bool {
    ticket.now_or_never().is_some_and(|result| result.is_ok())
}

#[test]
fn a_read_waits_for_the_writes_that_it_saw_and_for_no_others() {
    let leader = Leader::uncommitting();
    let mut first = begin(&leader, |txn| NUMBERS.put(txn, &1, &10));
    let mut second = begin(&leader, |txn| NUMBERS.put(txn, &2, &20));
    let mut saw_first = begin(&leader, |txn| assert_eq!(NUMBERS.get(txn, &1), Some(10)));
    let saw_neither = begin(&leader, |txn| assert_eq!(NUMBERS.get(txn, &3), None));
    assert!(saw_neither.is_ready());
    assert_eq!(
        saw_neither.now_or_never().unwrap().unwrap().index,
        LogIndex(3)
    );
    assert!(!is_released(&mut first) && !is_released(&mut saw_first));
    commit_next(&leader);
    assert!(is_released(&mut first) && is_released(&mut saw_first) && !is_released(&mut second));
}

#[test]
fn a_scan_that_finds_nothing_waits_for_the_delete_that_made_it_so() {
    let leader = Leader::uncommitting();
    drop(begin(&leader, |txn| NUMBERS.put(txn, &1, &10)));
    drop(begin(&leader, |txn| NUMBERS.delete(txn, &1)));
    commit_next(&leader);
    let mut scan = begin(&leader, |txn| assert!(!NUMBERS.any(txn, &())));
    assert!(!is_released(&mut scan));
    commit_next(&leader);
    assert!(is_released(&mut scan));
}

#[test]
fn the_driver_is_woken_when_somebody_waits_for_a_write_and_not_before() {
    let leader = Leader::uncommitting();
    let is_woken = || leader.ledger.news.notified().now_or_never().is_some();
    for value in [10, 20] {
        drop(begin(&leader, |txn| NUMBERS.put(txn, &1, &value)));
        let mut read = begin(&leader, |txn| assert_eq!(NUMBERS.get(txn, &1), Some(value)));
        assert!(!is_woken());
        assert!(!is_released(&mut read) && is_woken());
        assert_eq!(leader.ledger.take_proposals().len(), 1);
    }
}

#[test]
fn a_scan_shows_the_transactions_own_writes_and_picks_only_what_is_asked() {
    let leader = Leader::uncommitting();
    drop(begin(&leader, |txn| {
        (1..=6).for_each(|key| NUMBERS.put(txn, &key, &key.into()))
    }));
    commit_next(&leader);
    drop(begin(&leader, |txn| {
        NUMBERS.delete(txn, &2);
        NUMBERS.put(txn, &3, &30);
        NUMBERS.put(txn, &8, &80);
        assert_eq!(NUMBERS.scan(txn, &(), None, 3), [(1, 1), (3, 30), (4, 4)]);
        assert_eq!(NUMBERS.scan(txn, &(), None, 0), []);
        let mut picked = Vec::new();
        NUMBERS.pick(txn, &[2, 3, 5, 7, 8, 9], &mut picked);
        assert_eq!(picked, [30, 5, 80]);
    }));
}

#[test]
fn a_read_without_a_lease_waits_for_a_round_that_began_after_it() {
    let leader = Leader::uncommitting();
    leader.ledger.lock().tenure = Some(Tenure::new(leader.term, 1));
    let begin_round = || leader.ledger.lock().tenure.as_mut().unwrap().begin_round();
    let confirm =
        |round| (leader.ledger.lock().tenure.as_mut().unwrap()).confirm(round, Duration::ZERO);
    let earlier = begin_round();
    let mut read = begin(&leader, |_| ());
    confirm(earlier);
    assert!(!is_released(&mut read));
    confirm(begin_round());
    assert!(is_released(&mut read));
}

#[test]
fn the_end_of_a_term_fails_its_tickets_and_drops_its_writes() {
    let leader = Leader::uncommitting();
    let write = begin(&leader, |txn| NUMBERS.put(txn, &1, &10));
    let next = leader.next_term();
    assert_eq!(write.now_or_never(), Some(Err(Deposed)));
    assert!(leader.transact(|_| ()).is_err());
    assert!(begin(&next, |txn| assert_eq!(NUMBERS.get(txn, &1), None)).is_ready());
}

#[test]
fn there_is_no_room_while_too_much_is_uncommitted() {
    const BLOBS: Table<u8, Bytes> = Table::new(TableId::Volume);
    let leader = Leader::uncommitting();
    drop(begin(&leader, |txn| {
        BLOBS.put(txn, &1, &vec![0; 17 << 20].into())
    }));
    let mut room = Box::pin(leader.room());
    assert!((&mut room).now_or_never().is_none());
    commit_next(&leader);
    assert!(room.now_or_never().is_some());
}

#[test]
fn a_row_that_makes_no_sense_stops_all_transactions() {
    const TEXTS: Table<u8, String> = Table::new(TableId::Volume);
    let leader = Leader::uncommitting();
    drop(begin(&leader, |txn| NUMBERS.put(txn, &1, &10)));
    assert!(leader.transact(|txn| TEXTS.get(txn, &1)).is_err());
    assert!(leader.transact(|_| ()).is_err());
    assert!(leader.ledger.lock().failure.is_some());
}

fn batch() -> impl Strategy<Value = Batch> {
    let byte = |byte: u8| Bytes::from(vec![byte]);
    let value = prop::option::of(any::<u8>().prop_map(byte));
    prop::collection::btree_map(
        (1..12_u8).prop_map(|key| RowKey::from_elem(key, 1)),
        value,
        0..5,
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        cases: 100,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_layers_read_like_one_map(
        steps in prop::collection::vec((batch(), batch(), any::<bool>(), 1..12_u8, 1..8_usize), 1..20),
    ) {
        let store = Memory::default();
        let mut rows = Rows::new(store.read().unwrap(), 1000);
        let (mut map, mut flushing) = (Batch::new(), None::<Arc<Batch>>);
        for (committed, above, flush, start, limit) in steps {
            map.extend(committed.clone());
            rows.apply(0, committed);
            match flushing.take_if(|_| flush) {
                Some(batch) => {
                    store.write(false, &mut super::batch::changes(&batch)).unwrap();
                    rows.end_flush(store.read().unwrap());
                }
                None if flush => flushing = Some(rows.begin_flush()),
                None => {}
            }
            let start = [start];
            let mut found = None;
            rows.read(&start, &mut |value| found = Some(Bytes::copy_from_slice(value))).unwrap();
            prop_assert_eq!(found, map.get(&start[..]).cloned().flatten());
            let covers = above.iter().filter(|(key, _)| key[0] >= start[0]);
            let merged: BTreeMap<_, _> = map.iter().chain(&above).collect();
            let live = merged.into_iter().filter_map(|(key, value)| Some((key.clone(), value.clone()?)));
            let expected: Vec<_> = live.filter(|(key, _)| key[0] >= start[0]).take(limit).collect();
            let mut found = Vec::new();
            rows.scan(covers, (&start, &[12]), &mut |key, value| {
                found.push((RowKey::from_slice(key), Bytes::copy_from_slice(value)));
                if found.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            }).unwrap();
            prop_assert_eq!(found, expected);
        }
    }
}

fn time(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds)
}

/// A backup of three members and several blocks of rows, taken at `time(0)`.
fn backup() -> Arc<dyn File> {
    backup_in(&Memory::default(), roster::FORMAT)
}

fn backup_in(disk: &Memory, format: u32) -> Arc<dyn File> {
    let member = |id| Member {
        id,
        address: format!("mds{id}:7049"),
        voter: true,
    };
    let roster = Roster {
        cluster: 5,
        generation: 0,
        version: 1,
        members: (1..=3).map(member).collect(),
        format,
    };
    let row = |n: u8| {
        (
            Bytes::from(vec![0x20, n]),
            Some(Bytes::from(vec![n; 100_000])),
        )
    };
    let rows = iter::once(roster::row(&roster)).chain((0..10).map(row));
    let mark = Mark::new(1).installing(&roster, Point { index: 40, term: 3 });
    let _ = mark.write(disk, false, rows.map(Ok));
    let image = Store::read(disk).unwrap();
    snapshot::dump(
        Stored {
            image,
            mark,
            roster,
        },
        disk,
        time(0),
    )
    .unwrap()
}

#[test]
fn rows_of_a_newer_format_are_refused_in_a_store_and_in_a_backup() {
    let disk = Memory::default();
    let backup = backup_in(&disk, 3);
    for error in [Stored::read(&disk).err(), inspect_backup(backup).err()] {
        assert_eq!(
            Fault::from(error.unwrap()).to_string(),
            "the cluster has format 3, newer than format 2 of this program; upgrade weft"
        );
    }
}

#[test]
fn a_survivor_whose_log_raises_the_format_is_not_restored() {
    let disk = Memory::default();
    backup_in(&disk, 1);
    let (storage, stored) = (
        disk.storage(Limits::default()),
        Stored::read(&disk).unwrap(),
    );
    let mut stored = stored.unwrap();
    let (mut log, mut writer) = recover::resume_log(&storage, &stored).unwrap();
    stored.roster.format = 3;
    let (key, row) = roster::row(&stored.roster);
    let raise = batch::encode(&[(RowKey::from_slice(&key), row)].into());
    log.append(entry(Point { index: 41, term: 3 }, true, raise));
    writer.append(log.take_frame()).unwrap();
    let fault = restore(&storage, None, 9, time(1)).unwrap_err();
    assert!(matches!(fault, Fault::Newer(_)), "{fault}");
}

#[test]
fn each_restore_of_one_backup_has_a_later_generation() {
    let restored_at = |seconds| {
        let disk = Memory::default();
        restore(
            &disk.storage(Limits::default()),
            Some(backup()),
            9,
            time(seconds),
        )
        .unwrap();
        Stored::read(&disk).unwrap().unwrap()
    };
    let (first, second) = (restored_at(100), restored_at(101));
    assert!(second.roster.generation > first.roster.generation && first.roster.generation > 0);
    assert!(second.mark.applied.term > Generation(second.roster.generation).floor());
    assert_eq!(
        second
            .roster
            .members
            .iter()
            .map(|m| m.id)
            .collect::<Vec<_>>(),
        [9]
    );
    assert_eq!(
        second.image.get(&[0x20, 9]).unwrap().unwrap(),
        vec![9; 100_000]
    );
}

#[test]
fn a_restore_is_refused_by_a_clock_that_is_behind_the_backup() {
    let disk = Memory::default();
    let early = time(0) - Duration::from_secs(1);
    let fault = restore(&disk.storage(Limits::default()), Some(backup()), 9, early).unwrap_err();
    assert!(fault.to_string().contains("clock is behind"), "{fault}");
    assert_eq!(disk.replicated().applied, 0);
}

#[test]
fn a_backup_that_is_cut_short_or_changed_is_refused() {
    let whole = backup();
    let mut bytes = vec![0; whole.size().unwrap() as usize];
    whole.read_at(&mut bytes, 0).unwrap();
    let inspect = |bytes: &[u8]| {
        let file = Memory::default().scratch().unwrap();
        file.write_at(bytes, 0).unwrap();
        inspect_backup(file.into())
            .map(|backup| backup.rows)
            .map_err(|error| error.to_string())
    };
    assert_eq!(inspect(&bytes), Ok(11));
    let first_block = 20 + u32::from_be_bytes(bytes[12..16].try_into().unwrap()) as usize;
    for length in [10, 14, 500, first_block, bytes.len() - 1] {
        assert_eq!(inspect(&bytes[..length]), Err("it is cut short".into()));
    }
    assert_eq!(inspect(b"hello"), Err("it is not a Weft backup".into()));
    bytes[first_block + 100] ^= 1;
    assert_eq!(
        inspect(&bytes),
        Err(format!("it is damaged at byte {first_block}"))
    );
    bytes[11] = 2;
    assert!(
        inspect(&bytes)
            .unwrap_err()
            .contains("format 2, newer than format 1")
    );
}
