//! Backups, and clusters restored from one or from a server that survived.

use std::{fs, os::unix::fs::PermissionsExt};

use weft_harness::{Cluster, Node, Outcome, SECRET, run};
use weft_proto::env::System;

use crate::membership::{check, damage_log, grow, put, wait_whole};

fn restore(cluster: &Cluster, source: &str) -> Outcome {
    run(cluster
        .command()
        .args(["restore", source, "--dir"])
        .arg(&cluster.mds[0].dir))
}

fn file_id(cluster: &Cluster, name: &str) -> u64 {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let address = [format!("{}:2049", cluster.nfs_ip())];
        let client =
            weft_client::Client::connect(&System::env(None), &address, Default::default()).await;
        client.unwrap().resolve(name).await.unwrap().file_id
    })
}

fn names(cluster: &Cluster) -> String {
    cluster.weft(&["ls", &cluster.url("")]).ok()
}

#[test]
fn a_backup_restored_twice_reuses_no_file_id_and_deletes_no_data() {
    let mut cluster = Cluster::of(1, 2).start();
    put(&cluster, "kept");
    cluster.weft(&["backup", "saved"]).ok();
    let mode = fs::metadata(cluster.local("saved"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);
    put(&cluster, "late");
    let mut ids = vec![file_id(&cluster, "late")];
    let data_files = |cluster: &Cluster| {
        let dirs = cluster.ds.iter().map(|ds| &ds.dir);
        let find = run(std::process::Command::new("find")
            .args(dirs)
            .args(["-size", "+60k"]));
        Vec::from_iter(find.stdout.lines().map(str::to_owned))
    };
    let before = data_files(&cluster);
    assert!(before.len() >= 2);

    for _ in 0..2 {
        cluster.mds[0].kill();
        restore(&cluster, "saved").fails_with(&["holds metadata", "empty --dir"]);
        fs::remove_dir_all(&cluster.mds[0].dir).unwrap();
        assert!(
            restore(&cluster, "saved")
                .ok()
                .contains("Lost: every change")
        );
        cluster.start();
        assert_eq!(names(&cluster).trim(), "kept");
        check(&cluster, &cluster.mds[0], "kept");
        put(&cluster, "newer");
        check(&cluster, &cluster.mds[0], "newer");
        ids.push(file_id(&cluster, "newer"));
    }
    assert!(ids.is_sorted_by(|a, b| a < b), "{ids:?}");
    cluster.wait_healthy();
    let after = data_files(&cluster);
    assert!(before.iter().all(|file| after.contains(file)));
}

#[test]
fn groups_that_were_founded_after_a_backup_are_orphans_once_it_is_restored() {
    let mut cluster = Cluster::of(1, 2).copies(2).start();
    cluster.weft(&["backup", "saved"]).ok();
    put(&cluster, "late");
    let components =
        |cluster: &Cluster| Vec::from_iter(cluster.ds.iter().flat_map(Node::components));
    let late = components(&cluster);
    cluster.mds[0].kill();
    fs::remove_dir_all(&cluster.mds[0].dir).unwrap();
    restore(&cluster, "saved").ok();
    cluster.start();
    put(&cluster, "newer");

    let said = cluster.weft(&["fsck", "--quick"]).ok();
    assert!(
        said.contains(&format!(" {} orphan(s)", late.len())),
        "{said}"
    );
    assert!(!late.is_empty() && late.iter().all(|path| path.exists()));
    let said = cluster.weft(&["fsck", "--quick", "--remove-orphans"]).ok();
    assert_eq!(
        said.matches("removed orphan: groups/").count(),
        late.len(),
        "{said}"
    );
    assert!(!late.iter().any(|path| path.exists()));
    assert!(cluster.weft(&["fsck"]).ok().contains(" 0 orphan(s)"));
    check(&cluster, &cluster.mds[0], "newer");
}

#[test]
fn the_status_counts_a_file_whose_data_went_after_the_backup() {
    let mut cluster = Cluster::of(1, 1).start();
    let _data = weft_harness::Dataset::write(&cluster, 2, 64 << 10);
    cluster.weft(&["backup", "saved"]).ok();
    cluster.kill();
    fs::remove_file(&cluster.ds[0].components()[0]).unwrap();
    fs::remove_dir_all(&cluster.mds[0].dir).unwrap();
    restore(&cluster, "saved").ok();
    cluster.start();
    cluster.wait_status("the damage", |status| {
        assert_ne!(status["state"], "healthy");
        status["damaged_files"] == 1
    });
}

#[test]
fn one_survivor_of_three_becomes_a_cluster_again() {
    let mut cluster = Cluster::of(3, 1).start();
    wait_whole(&cluster);
    cluster.insist(&["transfer-leader", &cluster.mds[0].ip().to_string()]);
    put(&cluster, "file");
    restore(&cluster, "--survivor").fails_with(&["locked"]);
    cluster.mds.iter_mut().for_each(Node::kill);
    let mut lost = cluster.mds.split_off(1);
    assert!(restore(&cluster, "--survivor").ok().contains("May be lost"));
    cluster.start();
    check(&cluster, &cluster.mds[0], "file");

    lost[0].start();
    assert!(!lost[0].wait_exit().success());
    assert!(lost[0].log().contains("was restored without this server"));
    (0..2).for_each(|_| grow(&mut cluster));
    cluster.mds[0].kill();
    cluster.leader_after(0);
    check(&cluster, &cluster.mds[1], "file");
}

#[test]
fn a_lone_server_with_a_damaged_log_keeps_what_its_store_has() {
    let mut cluster = Cluster::of(1, 1).start();
    put(&cluster, "file");
    // A backup brings the store up to date.
    cluster.weft(&["backup", "saved"]).ok();
    cluster.mds[0].kill();
    damage_log(&cluster.mds[0]);
    let said = restore(&cluster, "--survivor").ok();
    assert!(said.contains("is damaged at byte 0"), "{said}");
    cluster.start();
    check(&cluster, &cluster.mds[0], "file");
}

#[test]
fn a_failed_backup_or_restore_changes_nothing() {
    let mut cluster = Cluster::of(1, 0).start();
    cluster.weft(&["backup", "saved"]).ok();
    let saved = fs::read(cluster.local("saved")).unwrap();
    cluster
        .weft(&["backup", "."])
        .fails_with(&["not a regular file"]);
    let mut backup = cluster.command();
    backup
        .args(["backup", "saved"])
        .env("WEFT_SECRET", format!("not {SECRET}"));
    run(&mut backup).fails_with(&["wrong secret"]);
    assert_eq!(fs::read(cluster.local("saved")).unwrap(), saved);
    assert_eq!(fs::read_dir(cluster.local("")).unwrap().count(), 1);

    cluster.kill();
    fs::remove_dir_all(&cluster.mds[0].dir).unwrap();
    fs::write(cluster.local("short"), &saved[..saved.len() - 1]).unwrap();
    restore(&cluster, "short").fails_with(&["cut short"]);
    restore(&cluster, "absent").fails_with(&["No such file"]);
    restore(&cluster, "--survivor").fails_with(&["missing or empty"]);
    assert!(!cluster.mds[0].dir.exists());
}
