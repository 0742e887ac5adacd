//! Metadata servers whose directories are damaged, put back or copied.

use std::{fs, os::unix::fs::FileExt, path::Path, process::Command};

use serde_json::Value;
use weft_harness::{Cluster, Node, run};

use crate::membership::{check, grow, put, wait_whole};

fn copy(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    run(Command::new("cp").arg("-a").args([from, to])).ok();
}

/// Flips a bit of the size that [`put`] gives a file, wherever the store has it.
fn change_sizes(node: &Node) {
    const SIZE: [u8; 3] = [0xf0, 0xa2, 0x04];
    let path = node.dir.join("store.redb");
    let content = fs::read(&path).unwrap();
    let places = Vec::from_iter((0..content.len()).filter(|&at| content[at..].starts_with(&SIZE)));
    assert!(!places.is_empty());
    let store = fs::File::options().write(true).open(path).unwrap();
    for at in places {
        store.write_all_at(&[0xf1], at as u64).unwrap();
    }
}

fn id_of(status: &Value, node: &Node) -> Value {
    let mut members = status["mds"].as_array().into_iter().flatten();
    let member = members.find(|mds| mds["host"] == node.ip().to_string());
    member.map_or(Value::Null, |mds| mds["id"].clone())
}

/// Waits until a server votes under another id than in `before`, and then has it lead.
#[track_caller]
fn wait_rebuilt(cluster: &Cluster, before: &Value, victim: usize) -> Value {
    let node = &cluster.mds[victim];
    cluster.wait_status("a new identity", |status| {
        ![Value::Null, id_of(before, node)].contains(&id_of(status, node))
    });
    wait_whole(cluster);
    cluster.insist(&["transfer-leader", &node.ip().to_string()]);
    wait_whole(cluster)
}

#[test]
fn a_flipped_bit_in_a_store_is_never_served_and_its_server_rebuilds_itself() {
    // The first server has neither --peers nor --join, and so must wait for the others to call.
    let mut cluster = Cluster::of(1, 1).start();
    put(&cluster, "file");
    (0..2).for_each(|_| grow(&mut cluster));
    cluster.insist(&["backup", "saved"]);
    let before = wait_whole(&cluster);
    cluster.mds[0].terminate();
    change_sizes(&cluster.mds[0]);
    cluster.start();
    // It is a sound follower until something reads that page.
    let _ = cluster.weft(&["transfer-leader", &cluster.mds[0].ip().to_string()]);
    check(&cluster, &cluster.mds[1], "file");
    cluster.insist(&["fsck"]);
    let before = wait_rebuilt(&cluster, &before, 0);
    check(&cluster, &cluster.mds[0], "file");
    assert!(
        cluster.mds[0]
            .log()
            .contains("store.redb is damaged at byte")
    );
    assert!(cluster.mds[0].dir.join("damaged/store.redb").exists());

    // The leader has the page in memory, and the backup must not pass over its disk.
    change_sizes(&cluster.mds[0]);
    (cluster.weft(&["backup", "saved"])).fails_with(&["damaged", "run this again"]);
    let before = wait_rebuilt(&cluster, &before, 0);

    // Nothing reads an idle follower's store but the probe.
    fs::remove_file(cluster.mds[1].dir.join("store.redb")).unwrap();
    wait_rebuilt(&cluster, &before, 1);
    check(&cluster, &cluster.mds[1], "file");
    let metrics = cluster.mds[0].get("/metrics");
    assert!(metrics.contains("\nweft_raft_rebuilds_total 2\n"));
    cluster.wait_healthy();
}

#[test]
fn a_lone_server_with_a_damaged_store_stops_and_changes_nothing() {
    let mut cluster = Cluster::of(1, 1).start();
    put(&cluster, "file");
    cluster.weft(&["backup", "saved"]).ok();
    change_sizes(&cluster.mds[0]);
    assert_ne!(cluster.weft(&["fsck"]).code, Some(0));
    let node = &mut cluster.mds[0];
    assert!(!node.wait_exit().success());
    let complaint = node.log().lines().last().unwrap().to_owned();
    assert!(complaint.contains("store.redb is damaged") && complaint.contains("weft restore"));
    assert!(!node.dir.join("damaged").exists());
    let dir = node.dir.display().to_string();
    (cluster.weft(&["restore", "--survivor", "--dir", &dir])).fails_with(&["from a backup"]);
}

#[test]
fn a_member_that_is_put_back_or_given_anothers_directory_is_rebuilt_and_a_copy_is_refused() {
    let mut cluster = Cluster::of(3, 1).start();
    let (before, old) = (wait_whole(&cluster), cluster.local("old"));
    let victim = (cluster.leader() + 1) % 3;
    cluster.mds[victim].terminate();
    copy(&cluster.mds[victim].dir, &old);
    cluster.start();

    let mut twin = cluster.new_mds();
    wait_whole(&cluster);
    copy(&old, &twin.dir);
    twin.start();
    assert!(!twin.wait_exit().success());
    let original = cluster.mds[victim].ip();
    twin.wait_log(&format!(
        "a copy of that of the metadata server at {original}"
    ));

    // The leader that the victim answered is still the leader, and knows what it had.
    put(&cluster, "file");
    wait_whole(&cluster);
    cluster.mds[victim].kill();
    copy(&old, &cluster.mds[victim].dir);
    cluster.start();
    let before = wait_rebuilt(&cluster, &before, victim);
    assert!(cluster.mds[victim].log().contains("was put back"));
    check(&cluster, &cluster.mds[victim], "file");

    let (source, other) = ((victim + 1) % 3, (victim + 2) % 3);
    cluster.insist(&["backup", "saved"]);
    cluster.mds[source].terminate();
    cluster.mds[other].terminate();
    copy(&cluster.mds[source].dir, &cluster.mds[other].dir);
    cluster.start();
    let after = wait_rebuilt(&cluster, &before, other);
    let source = &cluster.mds[source];
    assert_eq!(id_of(&after, source), id_of(&before, source));
}

#[test]
fn a_lone_directory_that_was_put_back_is_refused_until_it_is_restored() {
    let mut cluster = Cluster::of(1, 1).start();
    put(&cluster, "kept");
    let (dir, old) = (cluster.mds[0].dir.clone(), cluster.local("old"));
    cluster.mds[0].pause();
    copy(&dir, &old);
    cluster.mds[0].resume();
    put(&cluster, "lost file");
    cluster.ds[0].terminate();
    cluster.mds[0].terminate();
    copy(&old, &dir);

    cluster.ds[0].start();
    // The second time it needs no data server to tell it.
    for count in 1..=2 {
        cluster.mds[0].start();
        assert!(!cluster.mds[0].wait_exit().success());
        let log = cluster.mds[0].log();
        assert_eq!(log.matches("weft restore --survivor").count(), count);
        cluster.ds[0].kill();
    }
    let dir = dir.display().to_string();
    cluster.weft(&["restore", "--survivor", "--dir", &dir]).ok();
    cluster.start();
    put(&cluster, "new");
    check(&cluster, &cluster.mds[0], "kept");
    check(&cluster, &cluster.mds[0], "new");
}
