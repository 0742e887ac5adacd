//! With two copies, a data server can be lost, and a stale copy is never served.

use std::fs;

use tokio::{runtime::Handle, task::block_in_place};
use weft_client::{Compound, Session};
use weft_harness::{Cluster, Dataset, Node, wait_until};
use weft_proto::nfs4::{Stable, Stateid, Status, share};

use crate::nfs::{Direct, session, status};

const MIB: usize = 1 << 20;

fn destroy(mut node: Node) -> String {
    node.kill();
    fs::remove_dir_all(&node.dir).unwrap();
    node.ip().to_string()
}

/// Waits until the leader has given up on a server, and its groups have their new primaries.
fn wait_down(cluster: &Cluster, count: usize) {
    cluster.wait_status("a data server to be down", |status| {
        let servers = status["ds"].as_array().into_iter().flatten();
        servers.filter(|ds| ds["state"] == "down").count() == count
    });
}

#[test]
fn two_of_four_servers_can_be_destroyed_one_after_the_other() {
    let mut cluster = Cluster::of(1, 4)
        .copies(2)
        .mds_args(&["--replace-after", "1s"])
        .start();
    let mut data = Dataset::write(&cluster, 6, 4 * MIB);
    data.under_load(|| {
        // The first is replaced unasked, and only then forgotten.
        let first = destroy(cluster.ds.remove(0));
        cluster.wait_status("its copies to be replaced", |status| {
            let used = cluster.ds_numbers(status, "used_bytes").iter().sum::<u64>();
            status["repairing_groups"] == 0 && status["healthy"] == false && used >= 48 << 20
        });
        cluster.weft(&["remove-ds", &first]).ok();
        cluster.wait_healthy();
        let second = destroy(cluster.ds.remove(0));
        let said = cluster.weft(&["remove-ds", &second, "--lost"]).ok();
        assert!(said.contains("no data was lost"), "{said}");
        cluster.wait_healthy();
    });
    data.check();
    cluster.weft(&["fsck"]).ok();
}

#[test]
fn a_lone_server_serves_with_a_warning_until_a_second_copies_it() {
    let mut cluster = Cluster::of(1, 1).copies(2).start();
    let data = Dataset::write(&cluster, 3, MIB);
    let said = cluster.weft(&["status"]).ok();
    assert!(said.contains("2 copies are wanted but only 1"), "{said}");
    cluster.add_ds();
    cluster.wait_healthy();
    assert_eq!(cluster.led_status()["warnings"], serde_json::json!([]));
    cluster.ds[0].terminate();
    data.check();
}

#[test]
fn a_stale_copy_waits_for_the_current_one() {
    let mut cluster = Cluster::of(1, 2).copies(2).start();
    let mut data = Dataset::write(&cluster, 2, 2 * MIB);
    cluster.ds[0].terminate();
    data.scribble(MIB);
    cluster.ds[1].terminate();
    cluster.ds[0].start();
    cluster.wait_status("a warning of the only copy", |status| {
        status["warnings"].to_string().contains("only current copy")
            && status["ds"].to_string().contains("\"up\"")
    });
    let got = cluster.weft(&["get", &cluster.url("0"), "got", "--patience", "2s"]);
    assert_ne!(got.code, Some(0), "{got:?}");
    let host = cluster.ds[1].ip().to_string();
    let removal = cluster.weft(&["remove-ds", &host, "--lost"]);
    assert_eq!(removal.stdout, "would lose: /0\nwould lose: /1\n");
    assert!(removal.stderr.contains("--force"), "{removal:?}");

    cluster.start();
    data.check();
    cluster.wait_healthy();
    cluster.ds[1].terminate();
    data.check();
}

/// A file that holds "old" on two data servers, and which of them is its primary.
async fn old_on_two_copies() -> (Cluster, Session, Direct, usize) {
    let cluster = Cluster::of(1, 2).copies(2).start();
    let mds = session(&cluster).await;
    let file = Direct::open(&mds, "file", share::BOTH).await;
    assert_eq!(file.write(file.open, "old").await, Status::Ok);
    let is_primary = |ds: &Node| ds.ip() == file.server.ip();
    let primary = cluster.ds.iter().position(is_primary).unwrap();
    (cluster, mds, file, primary)
}

/// The old primary wakes while the leader is frozen, so it can reach only its client and its peer.
#[tokio::test(flavor = "multi_thread")]
async fn a_deposed_primary_neither_serves_old_data_nor_takes_a_write() {
    let (mut cluster, mds, file, old) = old_on_two_copies().await;
    assert_eq!(file.read(file.open).await, Status::Ok);
    cluster.ds[old].pause();
    wait_down(&cluster, 1);
    let write = Compound::at(&file.fh).write(Stateid::ANONYMOUS, 0, Stable::FileSync, "new");
    assert_eq!(status(&mds, write).await, Status::Ok);

    cluster.mds[0].pause();
    cluster.ds[old].resume();
    let answers = tokio::join!(file.read(file.open), file.write(file.open, "bad"));
    assert_eq!(answers, (Status::PnfsNoLayout, Status::PnfsNoLayout));

    cluster.mds[0].resume();
    cluster.wait_healthy();
    cluster.ds[1 - old].terminate();
    assert_eq!(file.content(&mds).await, "new");
}

/// A restore would take the stale copy for a current one.
#[tokio::test(flavor = "multi_thread")]
async fn a_survivor_that_cannot_record_its_promotion_serves_reads_and_takes_no_write() {
    let (mut cluster, mds, file, old) = old_on_two_copies().await;
    let obstacle = cluster.ds[1 - old].dir.join("identity.new");
    wait_until("the draft's name", || fs::create_dir(&obstacle).is_ok());
    cluster.ds[old].terminate();
    cluster.ds[1 - old].wait_log("cannot record the replica groups");

    let write = Compound::at(&file.fh).write(Stateid::ANONYMOUS, 0, Stable::FileSync, "new");
    assert_eq!(status(&mds, &write).await, Status::Io);
    assert_eq!(file.content(&mds).await, "old");
    fs::remove_dir(&obstacle).unwrap();
    wait_until("the record", || {
        block_in_place(|| Handle::current().block_on(status(&mds, &write))) == Status::Ok
    });
    assert_eq!(file.content(&mds).await, "new");
}

#[test]
fn a_restore_learns_from_the_data_servers_which_copy_is_current() {
    let mut cluster = Cluster::of(1, 2).copies(2).start();
    let mut data = Dataset::write(&cluster, 2, 2 * MIB);
    cluster.weft(&["backup", "backup"]).ok();
    cluster.ds[0].terminate();
    data.scribble(MIB);
    cluster.kill();
    let dir = cluster.mds[0].dir.clone();
    fs::remove_dir_all(&dir).unwrap();
    cluster
        .weft(&["restore", "backup", "--dir", dir.to_str().unwrap()])
        .ok();

    // The backup has both in sync, and so does the stale server's own record.
    cluster.mds[0].start();
    cluster.ds[0].start();
    cluster.wait_status("a warning of the restore", |status| {
        status["warnings"].to_string().contains("after the restore")
            && status["ds"].to_string().contains("\"up\"")
    });
    let got = cluster.weft(&["get", &cluster.url("0"), "got", "--patience", "8s"]);
    assert_ne!(got.code, Some(0), "{got:?}");

    cluster.start();
    data.reconnect(&cluster);
    data.check();
    cluster.wait_healthy();
    cluster.ds[1].terminate();
    data.check();
}
