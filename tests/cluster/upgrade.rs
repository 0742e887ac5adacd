//! `weft upgrade`, on the cluster that the first release left.

use std::{fs, path::Path, process::Command};

use weft_harness::{Cluster, Node, asset, run, wait_until};

use crate::{
    membership::{check, grow, put},
    up,
};

fn unpack(into: &Path) {
    let archive = asset("stored/0.1.0.tar.gz");
    run(Command::new("tar")
        .arg("-xf")
        .arg(archive)
        .current_dir(into))
    .ok();
}

/// The format that a directory is labelled with.
fn label(dir: &Path) -> u8 {
    let identity = fs::read(dir.join("identity")).unwrap();
    let line = identity.split(|&byte| byte == b'\n').next().unwrap();
    line.last().unwrap() - b'0'
}

#[test]
fn the_format_rises_only_when_asked_and_once_every_server_is_there() {
    let mut cluster = Cluster::of(1, 3).copies(2).build();
    unpack(&cluster.local(""));
    cluster.mds[0].dir = cluster.local("up/mds-1");
    for number in 0..3 {
        cluster.ds[number].dir = cluster.local(&format!("up/ds-{}", number + 1));
    }
    cluster.start();
    (0..2).for_each(|_| grow(&mut cluster));
    put(&cluster, "file");
    cluster.insist(&["backup", "early"]);
    let labels = |cluster: &Cluster| {
        Vec::from_iter((cluster.mds.iter().chain(&cluster.ds)).map(|node| label(&node.dir)))
    };

    cluster.mds[2].terminate();
    cluster.ds[1].terminate();
    let mds = format!("metadata server {}:7049 is down", cluster.mds[2].ip());
    let ds = format!("data server {}:7050 is down", cluster.ds[1].ip());
    (cluster.weft(&["upgrade"])).fails_with(&["stays at format 1", &mds, &ds, "start it"]);
    assert_eq!(labels(&cluster), [1; 6]);

    cluster.start();
    assert!(cluster.insist(&["upgrade"]).contains("from format 1 to 2"));
    assert!(
        cluster
            .insist(&["upgrade"])
            .contains("already has format 2")
    );
    wait_until("every label", || labels(&cluster) == [2; 6]);
    check(&cluster, &cluster.mds[1], "file");

    cluster.insist(&["backup", "late"]);
    for (backup, format) in [("early", 1), ("late", 2)] {
        let dir = format!("from-{backup}");
        cluster.weft(&["restore", backup, "--dir", &dir]).ok();
        assert_eq!(label(&cluster.local(&dir)), format);
    }
}

#[test]
fn up_shows_a_pending_upgrade_and_a_new_cluster_has_none() {
    let (mut old, mut new) = (Node::new("up", &[]), Node::new("up", &[]));
    unpack(old.dir.parent().unwrap());
    up::start(&mut old);
    let command = format!("Finish it: weft upgrade --mds {}", old.ip());
    assert!(old.log().contains(&command));
    up::start(&mut new);
    assert!(!new.log().contains("upgrade"));
    assert_eq!(label(&new.dir.join("mds-1")), 2);
}
