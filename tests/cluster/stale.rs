//! Data servers that are lost, copied or put back: the current copy wins, and a stale one is served
//! only when an operator says so.

use std::{fs, path::Path, process::Command};

use serde_json::{Value, json};
use weft_client::Compound;
use weft_harness::{Cluster, Dataset, metric, noise, run, wait_until};
use weft_proto::nfs4::{Stable, Stateid, Status, share};

use crate::nfs::{Direct, session, status};

const MIB: usize = 1 << 20;
/// A file of this size has one component.
const SMALL: usize = 64 << 10;

fn copy_dir(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    run(Command::new("cp").arg("-a").args([from, to])).ok();
}

fn put(cluster: &Cluster, name: &str, seed: u64) {
    fs::write(cluster.local("put"), noise(seed, SMALL)).unwrap();
    cluster.weft(&["put", "put", &cluster.url(name)]).ok();
}

#[track_caller]
fn expect(cluster: &Cluster, name: &str, seed: u64) {
    cluster.weft(&["get", &cluster.url(name), "got"]).ok();
    assert!(
        fs::read(cluster.local("got")).unwrap() == noise(seed, SMALL),
        "{name}"
    );
}

#[track_caller]
fn expect_error(cluster: &Cluster, name: &str) {
    let got = cluster.weft(&["get", &cluster.url(name), "got"]);
    got.fails_with(&["input/output error"]);
}

/// Overwrites the start of a file in place, where `weft put` would make a new one.
fn overwrite(cluster: &Cluster, name: &'static str, seed: u64) {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let address = [format!("{}:2049", cluster.nfs_ip())];
        let env = weft_proto::env::System::env(None);
        let client = weft_client::Client::connect(&env, &address, Default::default());
        let client = client.await.unwrap();
        let file = client.open(client.root(), name, weft_client::Open::WRITE);
        let file = file.await.unwrap();
        let write = file.write_at(0, noise(seed, SMALL).into(), Stable::Unstable);
        write.await.unwrap();
        file.close().await.unwrap();
    });
}

fn fsck(cluster: &Cluster, args: &[&str]) -> Value {
    let outcome = cluster.weft(&[&["fsck", "--json"], args].concat());
    serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:?}"))
}

fn wait_all_behind(cluster: &Cluster) {
    cluster.wait_status("the other server to carry on alone", |status| {
        status["repairing_groups"] == status["groups"] && status["unavailable_groups"] == 0
    });
}

#[test]
fn a_server_that_missed_no_write_serves_when_the_other_is_destroyed() {
    let mut cluster = Cluster::of(1, 2).copies(2).start();
    let mut data = Dataset::write(&cluster, 4, 2 * MIB);
    cluster.wait_healthy();
    cluster.ds[0].terminate();
    wait_all_behind(&cluster);
    data.check();
    let host = cluster.ds[1].ip().to_string();
    cluster.ds.remove(1).kill();
    cluster.start();
    data.check();
    data.scribble(MIB);

    let said = cluster.weft(&["remove-ds", &host, "--lost"]).ok();
    assert!(said.contains("no data was lost"), "{said}");
    let status = cluster.wait_status("the groups to settle", |status| {
        status["summary"] == "Degraded: some data has lost a copy."
    });
    assert_eq!(
        json!([status["state"], status["healthy"]]),
        json!(["degraded", false])
    );
    let said = cluster.weft(&["status"]).ok();
    assert!(said.contains("State: degraded. Format: 2."), "{said}");
    let metrics = cluster.mds[0].get("/metrics");
    let value = |name, labels: &[&str]| metric(&metrics, name, labels);
    assert_eq!(value("weft_cluster_state", &[r#"state="degraded""#]), 1.0);
    assert_eq!(value("weft_cluster_healthy", &[]), 0.0);
    assert_eq!(value("weft_cluster_degraded_groups", &[]), 64.0);

    cluster.add_ds();
    cluster.wait_status("health", |status| status["state"] == "healthy");
    data.check();
}

#[test]
fn a_server_that_missed_writes_loses_only_the_files_that_changed() {
    let mut cluster = Cluster::of(1, 2).copies(2).start();
    // There are more files than groups, so those that change share theirs with some that do not.
    let data = Dataset::write(&cluster, 70, SMALL);
    for name in ["changed", "other"] {
        put(&cluster, name, 1);
    }
    cluster.ds[0].terminate();
    wait_all_behind(&cluster);
    overwrite(&cluster, "changed", 2);
    overwrite(&cluster, "other", 2);
    put(&cluster, "new", 3);
    let host = cluster.ds[1].ip().to_string();
    cluster.ds.remove(1).kill();
    cluster.start();

    let removal = cluster.weft(&["remove-ds", &host, "--lost"]);
    let listed = "would lose: /changed\nwould lose: /other\nwould lose: /new\n";
    assert_eq!(removal.stdout, listed);
    removal.fails_with(&["3 file(s)", "--force"]);
    cluster
        .weft(&["remove-ds", &host, "--lost", "--force"])
        .ok();
    let status = cluster.wait_status("the lost files", |status| status["damaged_files"] == 3);
    assert!(status["warnings"].to_string().contains("--accept-stale"));
    data.check();
    for name in ["changed", "other", "new"] {
        expect_error(&cluster, name);
    }
    let outcome = cluster.weft(&["fsck", "--quick"]);
    assert!(outcome.stdout.contains("stale: /changed\n"), "{outcome:?}");
    assert!(outcome.stdout.contains("damaged: /new\n"), "{outcome:?}");
    outcome.fails_with(&["--accept-stale"]);

    (cluster.weft(&["fsck", "--accept-stale", "/absent"])).fails_with(&["/absent"]);
    (cluster.weft(&["fsck", "--accept-stale", "/"])).fails_with(&["not a regular file"]);
    let mut unasked = cluster.command();
    unasked
        .args(["fsck", "--quick"])
        .env("WEFT_ACCEPT_STALE", "/changed");
    run(&mut unasked).fails_with(&["2 of them a stale one"]);
    let report = fsck(&cluster, &["--accept-stale", "/changed"]);
    assert_eq!(
        json!([report["accepted"], report["damaged"]]),
        json!([["/changed"], []])
    );
    expect(&cluster, "changed", 1);
    expect_error(&cluster, "other");
    let report = fsck(&cluster, &["--accept-stale"]);
    assert_eq!(
        json!([report["accepted"], report["damaged"]]),
        json!([["/other"], ["/new"]])
    );
    expect(&cluster, "other", 1);
    cluster.wait_status("one file", |status| status["damaged_files"] == 1);
}

#[test]
fn a_directory_that_is_put_back_catches_up_and_a_clone_of_it_exits() {
    let mut cluster = Cluster::of(3, 2).copies(2).start();
    let mut data = Dataset::write(&cluster, 4, 2 * MIB);
    let saved = cluster.local("saved");
    cluster.ds[0].terminate();
    copy_dir(&cluster.ds[0].dir, &saved);
    cluster.start();
    cluster.wait_healthy();
    data.scribble(MIB);
    data.add(1, MIB);

    let mut clone = cluster.new_ds();
    copy_dir(&saved, &clone.dir);
    // The new leader hears the clone first.
    cluster.ds[0].pause();
    clone.start();
    cluster.insist(&["transfer-leader"]);
    clone.wait_log("still has a lease");
    cluster.ds[0].resume();
    assert!(!clone.wait_exit().success());
    let why = format!("is running at {}", cluster.ds[0].ip());
    assert!(clone.log().contains(&why), "{}", clone.log());
    cluster.wait_healthy();

    cluster.mds.iter_mut().for_each(|mds| mds.kill());
    cluster.ds.iter_mut().for_each(|ds| ds.terminate());
    copy_dir(&saved, &cluster.ds[0].dir);
    cluster.start();
    data.check();
    cluster.wait_healthy();
    let is_logged = |mds: &weft_harness::Node| mds.log().contains("was put back");
    assert!(cluster.mds.iter().any(is_logged));

    // A directory may still move, and the one that was put back has everything again.
    cluster.ds[0].terminate();
    copy_dir(&cluster.ds[0].dir, &clone.dir);
    cluster.ds[0] = clone;
    cluster.start();
    cluster.wait_healthy();
    cluster.ds[1].terminate();
    data.check();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_directory_that_is_put_back_serves_only_what_has_not_changed() {
    let mut cluster = Cluster::of(1, 1).start();
    let mds = session(&cluster).await;
    put(&cluster, "same", 1);
    put(&cluster, "changed", 1);
    let open = Direct::open(&mds, "open", share::BOTH).await;
    assert_eq!(open.write(open.open, "old").await, Status::Ok);
    let saved = cluster.local("saved");
    cluster.ds[0].terminate();
    copy_dir(&cluster.ds[0].dir, &saved);
    cluster.start();
    tokio::task::block_in_place(|| overwrite(&cluster, "changed", 2));
    let write = Compound::at(&open.fh).write(open.open, 0, Stable::FileSync, "new");
    assert_eq!(status(&mds, write).await, Status::Ok);
    cluster.ds[0].terminate();
    copy_dir(&saved, &cluster.ds[0].dir);
    cluster.start();

    let seen = cluster.wait_status("the stale files", |status| status["stale_files"] == 2);
    assert_eq!(seen["state"], "degraded");
    expect(&cluster, "same", 1);
    expect_error(&cluster, "changed");
    let read = Compound::at(&open.fh).read(Stateid::ANONYMOUS, 0, 3);
    assert_eq!(status(&mds, read).await, Status::Io);

    let report = fsck(&cluster, &["--accept-stale"]);
    assert_eq!(report["accepted"], json!(["/changed", "/open"]));
    expect(&cluster, "changed", 1);
    assert_eq!(open.content(&mds).await, "old");
    cluster.wait_healthy();
}

#[test]
fn writes_wait_below_min_copies_and_reads_do_not() {
    let mut cluster = Cluster::of(1, 2)
        .copies(2)
        .mds_args(&["--min-copies", "2"])
        .start();
    let mut too_many = cluster.new_mds();
    too_many.args = ["--copies", "2", "--min-copies", "3"]
        .map(String::from)
        .into();
    run(&mut too_many.command()).fails_with(&["--min-copies is 3", "--copies 3"]);

    let mut data = Dataset::write(&cluster, 2, SMALL);
    cluster.ds[0].terminate();
    wait_all_behind(&cluster);
    data.check();
    let status = cluster.led_status();
    assert_eq!(status["waiting_groups"], status["groups"]);
    assert!(status["warnings"].to_string().contains("--min-copies 2"));
    fs::write(cluster.local("put"), "late").unwrap();
    let late = cluster.weft(&["put", "put", &cluster.url("late"), "--patience", "2s"]);
    assert_ne!(late.code, Some(0), "{late:?}");

    std::thread::scope(|scope| {
        scope.spawn(|| data.scribble(SMALL));
        cluster.start();
    });
    cluster.wait_healthy();
    data.check();
}

#[test]
fn a_scrub_that_cannot_check_everything_keeps_its_age() {
    let mut cluster = Cluster::of(1, 2)
        .mds_args(&["--scrub-interval", "1s"])
        .start();
    Dataset::write(&cluster, 2, SMALL);
    let age = |cluster: &Cluster| {
        metric(
            &cluster.mds[0].get("/metrics"),
            "weft_cluster_scrub_age_seconds",
            &[],
        )
    };
    cluster.ds[0].terminate();
    cluster.mds[0].wait_log("whether files have all their components");
    let tries = || cluster.mds[0].log().matches("whether files have").count();
    let (before, tried) = (age(&cluster), tries());
    wait_until("another try", || tries() > tried);
    assert!(before >= 3.0 && age(&cluster) > before, "{before}");
    assert_eq!(cluster.led_status()["state"], "unavailable");
    cluster.start();
    wait_until("a whole scrub", || age(&cluster) < before);
}
