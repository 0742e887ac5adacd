use std::io;

use bytes::Bytes;
use proptest::prelude::*;
use raft::{GetEntriesContext, Storage as _};

use super::{
    Log, Point, entry,
    segment::{self, Writer},
};
use crate::replica::{
    memory::Memory,
    storage::{Disk, Limits},
};

const NODE: u64 = 7;
const FIRST_SEGMENT: &str = "log-0000000000000001";

struct Rig {
    disk: Memory,
    log: Log,
    writer: Writer,
}

impl Rig {
    /// No entry stays in memory, so each that is read comes from the disk.
    fn open(disk: &Memory, segment: usize) -> io::Result<Self> {
        let mut log = Log::new(0);
        let end = segment::replay(disk, NODE, u64::MAX, &mut log)?;
        let limits = Limits {
            segment,
            ..Limits::default()
        };
        Ok(Self {
            writer: Writer::resume(&disk.storage(limits), end)?,
            disk: disk.clone(),
            log,
        })
    }

    /// Writes one frame, with an entry for each byte of `fills`.
    fn write(&mut self, first: u64, term: u64, fills: &[u8]) -> io::Result<()> {
        for (&fill, index) in fills.iter().zip(first..) {
            (self.log).append(entry(
                Point { index, term },
                false,
                Bytes::from(vec![fill; 700]),
            ));
        }
        self.log.hard_state.term = term;
        let frame = self.log.take_frame();
        let after = frame.after.index;
        self.log.note_frame(self.writer.append(frame)?, after);
        self.log.release(u64::MAX);
        Ok(())
    }

    /// The term and fill of each entry.
    fn content(&mut self) -> Vec<(u64, u8)> {
        let mut content = Vec::new();
        while let next = self.log.base() + 1 + content.len() as u64
            && next <= self.log.last
        {
            match (self.log).entries(next, u64::MAX, None, GetEntriesContext::empty(true)) {
                Ok(entries) => content.extend(entries.iter().map(|e| (e.term, e.data[0]))),
                Err(_) => {
                    let fetch = self.log.take_wanted().unwrap();
                    self.log.keep_fetched(fetch.run(&self.disk, NODE).unwrap());
                }
            }
        }
        self.log.drop_fetched(u64::MAX);
        content
    }
}

/// A segment with three frames, of one entry each.
fn three_frames() -> Memory {
    let disk = Memory::default();
    let mut rig = Rig::open(&disk, 1 << 16).unwrap();
    (1..=3).for_each(|index| rig.write(index, 1, &[index as u8]).unwrap());
    disk
}

fn flip(disk: &Memory, name: &str, offset: u64) {
    let (file, mut byte) = (disk.open(name).unwrap(), [0]);
    file.read_at(&mut byte, offset).unwrap();
    file.write_at(&[byte[0] ^ 0x10], offset).unwrap();
}

fn refusal(disk: &Memory) -> io::Error {
    Rig::open(disk, 1 << 16).err().expect("the log was opened")
}

#[test]
fn every_way_to_tear_the_last_frame_keeps_all_before_it() {
    for landed in 0..256_u32 {
        let disk = three_frames();
        let mut rig = Rig::open(&disk, 1 << 16).unwrap();
        disk.fail_after(1);
        rig.write(4, 1, &[4, 5, 6]).unwrap_err();
        disk.mend();
        let mut sectors = (0..).map(|sector| sector < 8 && landed >> sector & 1 == 1);
        disk.lose_power(|| sectors.next().unwrap());

        let mut rig = Rig::open(&disk, 1 << 16).unwrap();
        let fills: Vec<u8> = rig.content().iter().map(|entry| entry.1).collect();
        assert!(
            fills == [1, 2, 3] || fills == [1, 2, 3, 4, 5, 6],
            "{fills:?}"
        );
        // No remains of the torn frame may confuse a later recovery.
        rig.write(4, 2, &[9]).unwrap();
        disk.lose_power(|| false);
        let content = Rig::open(&disk, 1 << 16).unwrap().content();
        assert_eq!(content, [(1, 1), (1, 2), (1, 3), (2, 9)]);
    }
}

#[test]
fn a_frame_that_a_killed_process_left_unsynced_is_synced_before_it_is_relied_on() {
    let disk = three_frames();
    let mut rig = Rig::open(&disk, 1 << 16).unwrap();
    disk.fail_after(1);
    rig.write(4, 1, &[4]).unwrap_err();
    disk.mend();
    assert_eq!(Rig::open(&disk, 1 << 16).unwrap().log.last, 4);
    disk.lose_power(|| false);
    assert_eq!(Rig::open(&disk, 1 << 16).unwrap().log.last, 4);
}

#[test]
fn damage_before_the_last_frame_is_reported_and_left_as_it_is() {
    for offset in [0, 5, 9, 13, 20, 400, 800, 1200] {
        let disk = three_frames();
        flip(&disk, FIRST_SEGMENT, offset);
        let error = refusal(&disk);
        assert_eq!(error.kind(), io::ErrorKind::InvalidData);
        assert!(
            error
                .to_string()
                .starts_with("log-0000000000000001 is damaged at byte")
        );
        flip(&disk, FIRST_SEGMENT, offset);
        assert_eq!(Rig::open(&disk, 1 << 16).unwrap().log.last, 3);
    }
}

#[test]
fn a_bad_or_missing_segment_before_the_last_is_damage() {
    let segments = || {
        let disk = Memory::default();
        let mut rig = Rig::open(&disk, 512).unwrap();
        (1..=3).for_each(|index| rig.write(index, 1, &[0]).unwrap());
        disk
    };
    let (flipped, missing) = (segments(), segments());
    flip(&flipped, FIRST_SEGMENT, 100);
    missing.remove("log-0000000000000002").unwrap();
    assert_eq!(refusal(&flipped).kind(), io::ErrorKind::InvalidData);
    assert_eq!(refusal(&missing).kind(), io::ErrorKind::InvalidData);
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let disk = Memory::default();
    let fields = [2_u32, 0, 0].map(u32::to_be_bytes).concat();
    let place = [NODE, 1, 0].map(u64::to_be_bytes).concat();
    let sum = crc32c::crc32c(&[place, fields.clone()].concat());
    let header = [&fields[..], &sum.to_be_bytes()].concat();
    disk.create(FIRST_SEGMENT)
        .unwrap()
        .write_at(&header, 0)
        .unwrap();
    let error = refusal(&disk).to_string();
    assert_eq!(
        error,
        "the log has format 2, newer than format 1 of this program"
    );
}

#[derive(Clone, Debug)]
enum Action {
    /// Replaces this many entries at the end with these.
    Append(usize, Vec<u8>),
    /// Lets segments go, except for this many entries at the end.
    Trim(u64),
    Snapshot,
    Reopen,
}

fn action() -> impl Strategy<Value = Action> {
    let fills = prop::collection::vec(any::<u8>(), 1..4);
    prop_oneof![
        8 => (0..5_usize, fills).prop_map(|(replaced, fills)| Action::Append(replaced.saturating_sub(2), fills)),
        2 => (0..6_u64).prop_map(Action::Trim),
        1 => Just(Action::Snapshot),
        2 => Just(Action::Reopen),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1),
        cases: 100,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_log_agrees_with_a_list(actions in prop::collection::vec(action(), 1..40)) {
        let disk = Memory::default();
        let mut rig = Rig::open(&disk, 2048).unwrap();
        // Entries up to `kept_after` may be gone, and so are never replaced.
        let (mut list, mut kept_after) = (Vec::new(), 0);
        for (action, term) in actions.into_iter().zip(1..) {
            match action {
                Action::Append(replaced, fills) => {
                    list.truncate(list.len().saturating_sub(replaced).max(kept_after));
                    rig.write(list.len() as u64 + 1, term, &fills).unwrap();
                    list.extend(fills.iter().map(|&fill| (term, fill)));
                }
                Action::Trim(kept) => {
                    kept_after = kept_after.max(list.len().saturating_sub(kept as usize));
                    let gone = rig.log.trim(|last, _| last <= kept_after as u64);
                    segment::remove(&disk, &gone).unwrap();
                }
                Action::Snapshot => {
                    list.extend([(term, 0); 3]);
                    kept_after = list.len();
                    rig.log.restart(Point { index: list.len() as u64, term });
                    rig.write(0, term, &[]).unwrap();
                }
                Action::Reopen => {
                    disk.lose_power(|| false);
                    rig = Rig::open(&disk, 2048).unwrap();
                }
            }
            prop_assert!(rig.log.base() <= kept_after as u64);
            prop_assert_eq!(rig.content(), &list[rig.log.base() as usize..]);
        }
    }
}
