//! Crashes, failed syncs, full disks and damage, on a simulated disk.

use futures_util::future::join_all;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use weft_proto::{
    control::v1::step::{self, Action},
    env::System,
    id::{Epoch, FileId, Version},
};

use super::{layout::WINDOW, *};
use crate::{
    disk::{Damage, MemoryDisk, Part},
    stripe::SYNC,
};

const KEY: Key = Key {
    group: GroupId(1),
    name: Name {
        file: FileId(2),
        stripe: 0,
    },
};

/// A process that has one component, and does no housekeeping unless told to.
struct Process {
    store: Arc<Store>,
    component: Arc<Component>,
}

impl Process {
    async fn start(disk: &MemoryDisk) -> Self {
        let env = System::env(None);
        let store = Store::start(&env, disk.attach(), Arc::default());
        store.raise_format(Format::NEWEST).await.unwrap();
        env.stop();
        let component = store.get(KEY).await.unwrap();
        component.end_doubt();
        Self { store, component }
    }

    /// A component of `length` bytes of ones, sealed.
    async fn sealed(disk: &MemoryDisk, length: usize) -> Self {
        let process = Self::start(disk).await;
        process
            .run(&[Action::Create(0), write(0, 1, length), SYNC])
            .await;
        process.seal();
        process
    }

    async fn run(&self, steps: &[Action]) {
        self.component
            .apply(steps, Some(FIRST_VERSION))
            .await
            .unwrap();
    }

    /// Writes blocks stably, all before the first sync can begin.
    async fn write_together(&self, blocks: std::ops::Range<u64>) -> Vec<Result<()>> {
        // The first write since a seal would do this, on another thread.
        self.component.secure_tables(&(0..1)).unwrap();
        let writes: Vec<_> = blocks.map(|it| [write(it * 4096, 2, 4096), SYNC]).collect();
        let mut results = pin!(join_all(
            writes.iter().map(|it| self.component.apply(it, None))
        ));
        let turn = self.component.sync_queue.lock().await;
        assert!(futures_util::poll!(&mut results).is_pending());
        drop(turn);
        results.await
    }

    fn seal(&self) {
        self.store.settle(&self.component, true).unwrap();
        assert!(self.component.state.lock().is_at_rest());
    }

    async fn bad_blocks(&self) -> Vec<u64> {
        let (mut bad, mut offset) = (Vec::new(), 0);
        while offset < self.component.summary().length {
            let reply = self.component.sums(offset, true).await.unwrap();
            let blocks = (offset / layout::BLOCK..).zip(reply.sums);
            bad.extend(
                blocks
                    .filter(|&(_, sum)| sum == BAD)
                    .map(|(block, _)| block),
            );
            offset = reply.next_offset;
        }
        bad
    }
}

fn write(offset: u64, byte: u8, length: usize) -> Action {
    let data = vec![byte; length].into();
    Action::Write(step::Write {
        offset,
        data,
        received: 0,
    })
}

fn content(disk: &MemoryDisk) -> Vec<u8> {
    let blocks = disk.components().into_values().next().unwrap_or_default();
    let mut bytes = vec![0; blocks.length.next_multiple_of(4096) as usize];
    for (offset, block) in blocks.data {
        bytes[offset as usize..][..4096].copy_from_slice(&*block);
    }
    bytes.truncate(blocks.length as usize);
    bytes
}

/// Changes a component at random, and gives the range that may have changed.
async fn change(process: &Process, random: &mut SmallRng) -> std::ops::Range<u64> {
    let (offset, length) = (
        random.random_range(0..40_000),
        random.random_range(1..10_000),
    );
    let (step, end) = match random.random_range(0..6) {
        0 => (Action::SetLength(offset), u64::MAX),
        1 => (
            Action::Punch(step::Range { offset, length }),
            offset + length,
        ),
        _ => (
            write(offset, random.random(), length as usize),
            offset + length,
        ),
    };
    process.run(&[Action::Create(0), step]).await;
    offset..end
}

#[tokio::test]
async fn a_power_loss_keeps_synced_bytes_and_never_looks_like_damage() {
    for seed in 0..150 {
        let (disk, mut random) = (MemoryDisk::default(), SmallRng::seed_from_u64(seed));
        let mut digests = BTreeMap::new();
        for _ in 0..4 {
            let process = Process::start(&disk).await;
            let (mut synced, mut unsynced) = (content(&disk), Vec::new());
            for _ in 0..random.random_range(1..12) {
                match random.random_range(0..6) {
                    0 => process.component.hash_dirty(&|| true).unwrap(),
                    1 => process.component.seal().unwrap(),
                    2 => {
                        process.run(&[SYNC]).await;
                        (synced, unsynced) = (content(&disk), Vec::new());
                    }
                    _ => unsynced.push(change(&process, &mut random).await),
                }
            }
            disk.crash(random.random());
            let (process, found) = (Process::start(&disk).await, content(&disk));
            let mut edges: Vec<_> = unsynced.iter().flat_map(|it| [it.start, it.end]).collect();
            edges.extend([0, u64::MAX]);
            edges.sort_unstable();
            for part in edges
                .windows(2)
                .filter(|it| !unsynced.iter().any(|range| range.contains(&it[0])))
            {
                let part = part[0].min(synced.len() as u64) as usize
                    ..part[1].min(synced.len() as u64) as usize;
                assert!(
                    part.is_empty() || found.get(part.clone()) == synced.get(part),
                    "seed {seed}"
                );
            }
            let summary = process.component.summary();
            assert_eq!(summary.usable, summary.exists, "seed {seed}");
            if let Some(digest) = summary.digest {
                let first = digests
                    .entry((digest, found.len()))
                    .or_insert(found.clone());
                assert!(*first == found, "seed {seed}: one digest for two contents");
            }
            assert_eq!(process.bad_blocks().await, [], "seed {seed}");
        }
    }
}

#[tokio::test]
async fn a_write_counter_stays_without_a_write_and_never_comes_back_after_one() {
    let disk = MemoryDisk::default();
    let counter = |process: &Process| process.component.glance().write_counter;
    let sealed = counter(&Process::sealed(&disk, 100).await);
    let process = Process::start(&disk).await;
    assert_eq!(counter(&process), sealed);
    process.run(&[write(0, 2, 1), SYNC]).await;
    disk.crash(0);
    let after = counter(&Process::start(&disk).await);
    assert!(![sealed, counter(&process)].contains(&after));
}

#[tokio::test]
async fn the_time_of_a_write_is_exact_after_a_sync_and_no_earlier_after_a_kill() {
    const NOON: u64 = 1_800_000_000_000_000_000;
    let write_at = |received| {
        let data = vec![2; 4096].into();
        Action::Write(step::Write {
            offset: 0,
            data,
            received,
        })
    };
    let disk = MemoryDisk::default();
    let process = Process::sealed(&disk, 4096).await;
    process.run(&[write_at(NOON)]).await;
    process.run(&[write_at(NOON + 5)]).await;
    assert_eq!(process.component.written(), NOON + 5);
    let process = Process::start(&disk).await;
    assert!((NOON + 5..NOON + 1_000_000_000).contains(&process.component.written()));

    let later = NOON + 2_000_000_000;
    process.run(&[write_at(later)]).await;
    // A repair has no time of its own.
    process.run(&[write(0, 3, 4096)]).await;
    process.run(&[SYNC]).await;
    disk.crash(0);
    assert_eq!(Process::start(&disk).await.component.written(), later);
}

#[tokio::test]
async fn a_new_small_file_costs_one_sync_and_concurrent_stable_writes_share_theirs() {
    let disk = MemoryDisk::default();
    let process = Process::start(&disk).await;
    process
        .run(&[Action::Create(0), write(0, 1, 4096), SYNC])
        .await;
    process.seal();
    assert_eq!(disk.syncs(), 1);
    assert!(
        process
            .write_together(1..17)
            .await
            .iter()
            .all(Result::is_ok)
    );
    assert_eq!(disk.syncs(), 2);
}

#[tokio::test]
async fn a_failed_sync_fails_every_write_that_it_was_to_store() {
    let disk = MemoryDisk::default();
    let process = Process::sealed(&disk, 4096).await;
    disk.fail_syncs(1);
    let results = process.write_together(1..4).await;
    assert!(results.iter().all(Result::is_err), "{results:?}");
    assert_eq!(process.store.faults(), 1);
    assert_eq!(process.bad_blocks().await, []);
}

#[tokio::test]
async fn a_change_number_outlives_a_failed_sync() {
    let disk = MemoryDisk::default();
    let process = Process::sealed(&disk, 4096).await;
    process.run(&[Action::SetChangeNumber(7)]).await;
    disk.fail_syncs(1);
    process.component.apply(&[SYNC], None).await.unwrap_err();
    process.run(&[write(4096, 2, 10), SYNC]).await;
    disk.crash(0);
    assert_eq!(
        Process::start(&disk)
            .await
            .component
            .summary()
            .change_number,
        7
    );
}

#[tokio::test]
async fn a_manifest_that_found_no_room_stops_writes_but_not_cuts_and_is_no_fault() {
    let process = Process::sealed(&MemoryDisk::default(), 8192).await;
    *process.store.volume.manifest_failure.lock() = Some(Errno::NOSPC);
    let overwrite = [write(0, 2, 4096)];
    let refusal = process.component.apply(&overwrite, None).await;
    assert!(matches!(refusal, Err(Error::Full)));
    process.run(&[Action::SetLength(4096), SYNC]).await;
    assert_eq!(process.store.faults(), 0);
    (process.store.set_manifest(Manifest::default()).await).unwrap();
    process.run(&overwrite).await;
}

#[tokio::test]
async fn a_full_disk_refuses_growth_but_not_overwrites_or_cuts() {
    let disk = MemoryDisk::default();
    let process = Process::sealed(&disk, 240 << 10).await;
    disk.set_capacity(256 << 10);
    let (growth, overwrite) = ([write(240 << 10, 2, 64 << 10)], [write(0, 3, 4096), SYNC]);
    assert!(matches!(
        process.component.check_room(&growth),
        Err(Error::NoRoom)
    ));
    assert!(matches!(
        process.component.apply(&growth, None).await,
        Err(Error::Full)
    ));
    process.component.check_room(&overwrite).unwrap();
    process.run(&overwrite).await;
    process.run(&[Action::SetLength(4096)]).await;
    process.component.check_room(&growth).unwrap();
    assert_eq!((content(&disk), process.store.faults()), (vec![3; 4096], 0));
}

#[tokio::test]
async fn damage_is_not_hidden_by_a_write_next_to_it() {
    let disk = MemoryDisk::default();
    let process = Process::sealed(&disk, 3 * 4096).await;
    disk.damage(KEY.name.file, 0, Part::Data(5000), Damage::Flip);
    assert!(matches!(
        process.component.fetch(4096..8192).await,
        Err(Error::Damaged)
    ));
    for step in [
        write(0, 2, 4096),
        write(6000, 2, 10),
        Action::SetLength(7000),
    ] {
        process.run(&[step]).await;
        process.seal();
        assert_eq!(process.bad_blocks().await, [1]);
    }
    process.run(&[write(4096, 2, 4096)]).await;
    process.seal();
    assert_eq!(process.bad_blocks().await, []);
}

#[tokio::test]
async fn a_terabyte_of_hole_is_sealed_and_checked_without_being_read() {
    let disk = MemoryDisk::default();
    let process = Process::sealed(&disk, 10).await;
    let far = (1 << 40) + WINDOW - 2;
    process.run(&[write(far, 7, 4)]).await;
    process.seal();
    disk.damage(KEY.name.file, 0, Part::Data(far + 3), Damage::Flip);
    assert_eq!(process.bad_blocks().await, [(far + 3) / layout::BLOCK]);
    let component = &process.component;
    assert_eq!(
        component.seek(4096, false).await.unwrap(),
        Some(far - far % 4096)
    );
    assert_eq!(component.seek(0, true).await.unwrap(), Some(4096));
}

#[tokio::test]
async fn a_half_copied_component_is_unusable_after_any_crash() {
    for seed in 0..20 {
        let disk = MemoryDisk::default();
        let steps = [
            Action::SetIncomplete(true),
            Action::SetLength(9000),
            write(0, 1, 4096),
        ];
        Process::start(&disk).await.run(&steps).await;
        disk.crash(seed);
        assert!(!Process::start(&disk).await.component.summary().usable);
    }
}

#[tokio::test]
async fn the_cache_stays_bounded_and_syncs_what_it_closes() {
    let disk = MemoryDisk::default();
    let store = Store::start(&System::env(None), disk.attach(), Arc::default());
    let limit = store.volume.disk.open_files_max();
    for stripe in 0..3 * limit as u32 {
        let name = Name { stripe, ..KEY.name };
        let component = loop {
            if let Ok(component) = store.get(Key { name, ..KEY }).await {
                break component;
            }
        };
        let _guard = component.lock(WHOLE).await;
        component
            .apply(&[Action::Create(0), write(0, 1, 1)], None)
            .await
            .unwrap();
        assert!(store.open.lock().len() <= limit);
    }
    assert!(disk.syncs() >= 2 * limit as u64);
}

#[tokio::test(start_paused = true)]
async fn a_size_that_was_forgotten_is_unknown_until_it_is_measured_again() {
    let disk = MemoryDisk::default();
    let store = Store::start(&System::env(None), disk.attach(), Arc::default());
    let measured = async || loop {
        match store.used_bytes(KEY.group) {
            Some(bytes) => break bytes,
            None => sleep(TICK).await,
        }
    };
    assert_eq!(measured().await, 0);
    let steps = [Action::Create(0), write(0, 1, 1 << 20), SYNC];
    store
        .get(KEY)
        .await
        .unwrap()
        .apply(&steps, None)
        .await
        .unwrap();
    store.forget_size(KEY.group);
    assert_eq!(store.used_bytes(KEY.group), None);
    assert!(measured().await >= 1 << 20);
}

impl Process {
    async fn read(&self, offset: u64) -> Option<u8> {
        match self.component.read(offset, 1, true).await {
            Ok(bytes) => Some(bytes[0]),
            Err(Error::Damaged) => None,
            Err(error) => panic!("{error}"),
        }
    }
}

fn damage(disk: &MemoryDisk, part: Part, damage: Damage<'_>) {
    disk.damage(KEY.name.file, 0, part, damage);
}

#[tokio::test]
async fn a_block_is_checked_again_when_a_neighbour_reads_it_back_in() {
    let disk = MemoryDisk::default();
    let process = Process::sealed(&disk, 1 << 20).await;
    assert_eq!(process.read(3 * 4096).await, Some(1));
    damage(&disk, Part::Data(3 * 4096), Damage::Flip);
    assert_eq!(process.read(4096).await, Some(1));
    assert_eq!(process.read(3 * 4096).await, None);
}

#[tokio::test]
async fn checksums_and_data_that_agree_pass_only_in_their_own_place_and_version() {
    let other = Key {
        name: Name {
            stripe: 1,
            ..KEY.name
        },
        ..KEY
    };
    for offset in [0, WINDOW, 2 * WINDOW] {
        for kind in 0..3 {
            let disk = MemoryDisk::default();
            let process = Process::start(&disk).await;
            let blocks = |byte| [0, WINDOW, 2 * WINDOW].map(|offset| write(offset, byte, 4096));
            let neighbour = process.store.get(other).await.unwrap();
            let steps = [&[Action::Create(0)], &blocks(9)[..]].concat();
            neighbour.apply(&steps, None).await.unwrap();
            process.store.settle(&neighbour, true).unwrap();
            process.run(&steps).await;
            process.seal();
            let old = disk.snapshot();
            process.run(&blocks(1)).await;
            process.seal();
            let fault = [
                Damage::Zeros,
                Damage::Older(&old),
                Damage::Another(KEY.name.file, 1),
            ][kind];
            damage(&disk, Part::Checksums(offset), fault);
            damage(&disk, Part::Data(offset), fault);
            let process = Process::start(&disk).await;
            assert_eq!(process.read(offset).await, None, "{fault:?} at {offset}");
            assert_eq!(
                process.read((offset + WINDOW) % (3 * WINDOW)).await,
                Some(1)
            );
            if kind == 0 {
                let hole = process.component.false_hole(offset..offset + 1).await;
                assert_eq!(hole.unwrap(), Some(offset));
            }
        }
    }
}

#[tokio::test]
async fn damaged_checksums_are_made_again_from_sound_data() {
    for fault in [Damage::Flip, Damage::Zeros, Damage::Unreadable] {
        let disk = MemoryDisk::default();
        Process::sealed(&disk, 5 << 20).await;
        damage(&disk, Part::Checksums(WINDOW), fault);
        let process = Process::start(&disk).await;
        assert_eq!(process.read(WINDOW).await, Some(1), "{fault:?}");
        // Only a table that was stored again can tell this block from the rest of its window.
        damage(&disk, Part::Data(WINDOW + 4096), Damage::Flip);
        assert_eq!(process.bad_blocks().await, [1025], "{fault:?}");
    }
}

#[tokio::test]
async fn a_write_beside_damaged_checksums_costs_no_other_block() {
    for fault in [Damage::Zeros, Damage::Unreadable] {
        let disk = MemoryDisk::default();
        let process = Process::sealed(&disk, 64 << 10).await;
        // These share their page with the header.
        damage(&disk, Part::Checksums(0), fault);
        process.run(&[write(4096, 2, 4096), SYNC]).await;
        process.seal();
        let process = Process::start(&disk).await;
        assert_eq!(process.bad_blocks().await, [0; 0], "{fault:?}");
        assert_eq!(process.read(4096).await, Some(2), "{fault:?}");
    }
}

#[tokio::test]
async fn a_sync_stores_the_version_and_a_blank_header_has_the_lowest() {
    let disk = MemoryDisk::default();
    let process = Process::sealed(&disk, 4096).await;
    let version = Version {
        epoch: Epoch(3),
        count: 4,
    };
    let append = [write(4096, 2, 10), SYNC];
    process
        .component
        .apply(&append, Some(version))
        .await
        .unwrap();
    disk.crash(0);
    assert_eq!(
        Process::start(&disk).await.component.glance().version,
        version
    );
    damage(&disk, Part::Header, Damage::Zeros);
    let process = Process::start(&disk).await;
    assert!(process.component.glance().version < version);
}

#[tokio::test]
async fn a_poisoned_block_stays_so_through_a_crash() {
    let disk = MemoryDisk::default();
    let process = Process::sealed(&disk, 3 * 4096).await;
    let (offset, length) = (4096, 4096);
    process
        .run(&[Action::Poison(step::Range { offset, length }), SYNC])
        .await;
    disk.crash(0);
    let process = Process::start(&disk).await;
    assert_eq!(process.read(4096).await, None);
    process.seal();
    assert_eq!(Process::start(&disk).await.bad_blocks().await, [1]);
}

#[test]
fn a_newer_header_is_told_from_damage_and_from_another_component_s() {
    let decode = |format, cluster, stripe| {
        let name = Name { stripe, ..KEY.name };
        let owner = (ClusterId(cluster), Key { name, ..KEY });
        let sector = header::Header::default().encode(owner, Format::new(format));
        header::Header::decode(&sector, (ClusterId(7), KEY))
    };
    assert!(decode(1, 7, 0).is_ok() && decode(2, 7, 0).is_ok());
    assert!(matches!(decode(2, 7, 1), Err(Error::Damaged)));
    assert!(matches!(decode(2, 8, 0), Err(Error::Damaged)));
    assert!(matches!(decode(3, 7, 0), Err(Error::Newer(3))));
}
