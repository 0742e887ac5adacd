use tokio::sync::Notify;
use weft_proto::{
    env::System,
    id::{LogIndex, Term},
};

use super::*;
use crate::disk::MemoryDisk;

const ID: DsId = DsId(7);

async fn start(disk: &MemoryDisk, id: DsId) -> Arc<Pulse> {
    let store = Store::start(&System::env(None), disk.attach(), Arc::new(Notify::new()));
    store.raise_format(Format::CHECKED).await.unwrap();
    Pulse::load(store, id).await
}

fn at(term: u64, index: u64) -> Stamp {
    let (term, index) = (Term(term), LogIndex(index));
    Stamp {
        term,
        index,
        committed: index,
    }
}

fn reply(directory_version: u64, stamp: Stamp) -> HeartbeatReply {
    let (stamp, nonce) = (Some(stamp.into()), stamp.term.0);
    HeartbeatReply {
        directory_version,
        witness: Some(Witness { stamp, nonce }),
        ..HeartbeatReply::default()
    }
}

async fn version_after_beat(pulse: &Arc<Pulse>) -> Option<u64> {
    pulse.beat().await.unwrap();
    pulse.report().0
}

#[tokio::test]
async fn the_version_rises_with_changes_and_only_once_the_leader_has_heard_the_old_one() {
    let disk = MemoryDisk::default();
    let pulse = start(&disk, ID).await;
    assert_eq!(version_after_beat(&pulse).await, None);
    pulse.hear(&reply(10, at(1, 1)), 0);
    assert_eq!(pulse.report().0, None);
    assert_eq!(version_after_beat(&pulse).await, Some(11));
    assert_eq!(version_after_beat(&pulse).await, Some(11));
    pulse.store.tally().changes.fetch_add(1, Relaxed);
    assert_eq!(version_after_beat(&pulse).await, Some(12));

    let pulse = start(&disk, ID).await;
    pulse.raise();
    assert_eq!(version_after_beat(&pulse).await, Some(12));
    assert_eq!(start(&disk, DsId(8)).await.report(), (None, None));
}

#[tokio::test]
async fn a_file_that_is_put_back_under_the_server_makes_an_incarnation_with_no_version() {
    let pulse = start(&MemoryDisk::default(), ID).await;
    pulse.hear(&reply(0, at(1, 1)), 0);
    pulse.beat().await.unwrap();
    let old = pulse.store.on_disk(|it| it.read_pulse()).await.unwrap();
    pulse.raise();
    assert_eq!(version_after_beat(&pulse).await, Some(2));
    let put_back = pulse.store.on_disk(move |it| it.write_pulse(&old, true));
    put_back.await.unwrap();
    assert_eq!(version_after_beat(&pulse).await, None);
    pulse.hear(&reply(2, at(1, 1)), 0);
    assert_eq!(version_after_beat(&pulse).await, None);
    assert_eq!(pulse.store.faults(), 1);
    pulse.hear(&reply(2, at(1, 1)), 1);
    assert_eq!(version_after_beat(&pulse).await, Some(3));
}

#[tokio::test]
async fn the_witness_of_a_new_file_outlives_the_process_with_no_beat() {
    let disk = MemoryDisk::default();
    let pulse = start(&disk, ID).await;
    pulse.hear(&reply(0, at(2, 5)), 0);
    pulse.see(Stamp {
        index: LogIndex(11),
        ..at(2, 9)
    });
    pulse.see(at(3, 20));
    pulse.hear(&reply(0, at(2, 6)), 0);
    pulse.witness(FileId(4)).await;
    pulse.see(at(2, 12));
    pulse.witness(FileId(3)).await;
    let (_, witness) = start(&disk, ID).await.report();
    assert_eq!(witness, reply(0, at(2, 9)).witness);
}
