//! Damage is found, repaired from a good copy, and otherwise named.

use std::{
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use serde_json::{Value, json};
use weft_client::Compound;
use weft_harness::{COMPONENT_DATA, Cluster, Dataset, Node, wait_until};
use weft_proto::nfs4::{Stable, Status, share};

use crate::nfs::{Direct, MIB, session, status};

const KIB: usize = 1 << 10;
const FLIPPED: u64 = COMPONENT_DATA.start as u64 + 5000;

fn byte(path: &Path) -> u8 {
    fs::read(path).unwrap()[FLIPPED as usize]
}

fn write_at(path: &Path, offset: u64, bytes: &[u8]) {
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(bytes, offset).unwrap();
}

fn flip(path: &Path) {
    write_at(path, FLIPPED, &[!byte(path)]);
}

/// The files that `weft fsck` calls damaged and repaired.
fn fsck(cluster: &Cluster) -> [Value; 2] {
    let outcome = cluster.weft(&["fsck", "--json"]);
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
    assert_eq!(
        outcome.code == Some(0),
        report["damaged"] == json!([]),
        "{outcome:?}"
    );
    ["damaged", "repaired"].map(|key| report[key].clone())
}

/// Small files, so that each has one component. A check leaves all their checksums stored.
fn checked_files(cluster: &Cluster, count: usize) -> Dataset {
    let data = Dataset::write(cluster, count, 64 * KIB);
    assert_eq!(fsck(cluster), [json!([]), json!([])]);
    data
}

#[test]
fn a_flipped_byte_and_a_deleted_component_are_repaired_on_either_copy() {
    let cluster = Cluster::of(1, 2).copies(2).start();
    // The files take turns at which server is their primary.
    let data = checked_files(&cluster, 7);
    let [paths, others] = [0, 1].map(|index| cluster.ds[index].components());
    paths[0..2].iter().for_each(|path| flip(path));
    paths[2..4]
        .iter()
        .for_each(|path| fs::remove_file(path).unwrap());
    paths[4..6]
        .iter()
        .for_each(|path| fs::write(path, "not a component").unwrap());
    assert_eq!(
        fsck(&cluster),
        [json!([]), json!(["/0", "/1", "/2", "/3", "/4", "/5"])]
    );
    assert_eq!(fsck(&cluster), [json!([]), json!([])]);
    for (path, other) in paths.iter().zip(&others) {
        let content = |path| fs::read(path).unwrap().split_off(COMPONENT_DATA.start);
        assert!(content(path) == content(other), "{path:?}");
    }
    data.check();

    flip(&paths[6]);
    flip(&others[6]);
    assert_eq!(fsck(&cluster), [json!(["/6"]), json!([])]);
}

#[test]
fn with_one_copy_the_file_is_named_until_it_is_overwritten() {
    let cluster = Cluster::of(1, 1).start();
    let data = checked_files(&cluster, 3);
    let paths = cluster.ds[0].components();
    flip(&paths[0]);
    fs::remove_file(&paths[1]).unwrap();
    assert_eq!(fsck(&cluster), [json!(["/0", "/1"]), json!([])]);
    let said = cluster.weft(&["status"]).ok();
    assert!(said.contains("2 file(s) have damage"), "{said}");
    cluster
        .weft(&["get", &cluster.url("1"), "got"])
        .fails_with(&["input/output error"]);
    data.check_file(2);

    fs::write(cluster.local("new"), "new").unwrap();
    for name in ["0", "1"] {
        cluster.weft(&["put", "new", &cluster.url(name)]).ok();
    }
    assert_eq!(fsck(&cluster), [json!([]), json!([])]);
    cluster.wait_healthy();
}

#[test]
fn the_scrub_repairs_unasked() {
    let cluster = Cluster::of(1, 2)
        .copies(2)
        .mds_args(&["--scrub-interval", "1s"])
        .start();
    let data = checked_files(&cluster, 2);
    let paths = cluster.ds[0].components();
    let good = byte(&paths[0]);
    flip(&paths[0]);
    fs::remove_file(&paths[1]).unwrap();
    wait_until("the scrub", || byte(&paths[0]) == good && paths[1].exists());
    data.check();
}

#[test]
fn a_new_copy_is_not_made_from_damaged_data() {
    let mut cluster = Cluster::of(1, 1).copies(2).start();
    let data = checked_files(&cluster, 1);
    let path = cluster.ds[0].components().remove(0);
    flip(&path);
    cluster.add_ds();
    cluster.wait_status("a warning", |status| {
        status["warnings"].to_string().contains("damage")
    });
    let copy = fs::read(cluster.ds[1].components().remove(0)).unwrap();
    assert_eq!(copy[FLIPPED as usize], 0);
    flip(&path);
    cluster.wait_healthy();
    cluster.ds[0].terminate();
    data.check();
}

#[test]
fn a_file_with_no_good_copy_does_not_hold_up_a_drain_or_pass_for_sound_after_it() {
    let mut cluster = Cluster::of(1, 1).start();
    let data = checked_files(&cluster, 3);
    let paths = cluster.ds[0].components();
    flip(&paths[0]);
    write_at(&paths[1], 0, b"junk");
    cluster.add_ds();
    let host = cluster.ds[0].ip().to_string();
    cluster.weft(&["drain", &host]).ok();
    data.check_file(2);
    for name in ["0", "1"] {
        let got = cluster.weft(&["get", &cluster.url(name), "got"]);
        got.fails_with(&["input/output error"]);
    }
    assert_eq!(fsck(&cluster), [json!(["/0", "/1"]), json!([])]);
    wait_until("an empty server", || cluster.ds[0].components().is_empty());
    let kept = fs::read_dir(cluster.ds[0].dir.join("damaged")).unwrap();
    assert_eq!(kept.count(), 1);
}

/// The files take turns at which server is their primary, so each fault meets both roles.
#[test]
fn a_read_gives_the_good_copy_and_a_bad_primary_never_overwrites_it() {
    let mut cluster = Cluster::of(1, 2).copies(2).start();
    let mut data = checked_files(&cluster, 8);
    let paths = cluster.ds[0].components();
    let old: Vec<_> = paths.iter().map(|path| fs::read(path).unwrap()).collect();
    data.scribble(8 * 8 * KIB);
    assert_eq!(fsck(&cluster), [json!([]), json!([])]);
    let content = |path: &Path| fs::read(path).unwrap().split_off(COMPONENT_DATA.start);
    let good: Vec<_> = paths.iter().map(|path| content(path)).collect();
    let is_mended = |index: usize| content(&paths[index]) == good[index];

    data.check();
    paths[0..2].iter().for_each(|path| flip(path));
    data.check();
    assert!(is_mended(0) || is_mended(1));
    assert_eq!(fsck(&cluster)[1].as_array().unwrap().len(), 1);

    let zero = |path: &PathBuf| write_at(path, 0, &[0; 16 * KIB]);
    paths[2..4].iter().for_each(zero);
    let said = cluster.weft(&["fsck", "--quick"]).ok();
    assert!(said.contains("2 repaired"), "{said}");

    paths[4..6].iter().for_each(zero);
    (6..8).for_each(|index| fs::write(&paths[index], &old[index]).unwrap());
    cluster.ds[1].kill();
    cluster.start();
    wait_until("the repair", || (0..8).all(is_mended));
    cluster.wait_healthy();
    data.check();
    cluster.ds[1].terminate();
    data.check();
}

#[test]
fn damage_beside_a_write_that_a_crash_cut_short_is_told_from_it() {
    let mut cluster = Cluster::of(1, 2).copies(2).start();
    let mut data = Dataset::write(&cluster, 2, 1024 * KIB);
    assert_eq!(fsck(&cluster), [json!([]), json!([])]);
    // Both copies are now marked as changing, so their checksums no longer count as certain.
    data.scribble(8 * KIB);
    cluster.ds.iter_mut().for_each(Node::kill);
    cluster.ds[0]
        .components()
        .iter()
        .for_each(|path| flip(path));
    cluster.start();
    data.check();
    cluster.wait_healthy();
    assert_eq!(fsck(&cluster), [json!([]), json!([])]);
}

/// The files take turns at which server is their primary, so each fault meets both roles.
#[test]
fn a_block_on_one_copy_and_its_checksum_on_the_other_make_a_good_one() {
    let cluster = Cluster::of(1, 2).copies(2).start();
    let data = checked_files(&cluster, 4);
    let [paths, others] = [0, 1].map(|index| cluster.ds[index].components());
    paths.iter().for_each(|path| flip(path));
    for path in &others[..2] {
        write_at(path, 0, b"junk");
    }
    for path in &others[2..] {
        // With another block wrong too, the checksums cannot be made again from the data.
        write_at(path, 512, &[7; 128]);
        write_at(path, FLIPPED + 20_000, b"junk");
    }
    data.check();
    assert_eq!(fsck(&cluster)[0], json!([]));
    assert_eq!(fsck(&cluster), [json!([]), json!([])]);
}

#[test]
fn a_server_that_is_away_is_not_dropped_while_it_may_have_the_only_good_copy() {
    let plan = Cluster::of(1, 2).mds_args(&["--replace-after", "1s"]);
    let mut cluster = plan.copies(2).start();
    let data = checked_files(&cluster, 2);
    cluster.ds[1].terminate();
    flip(&cluster.ds[0].components()[0]);
    cluster.add_ds();
    cluster.wait_status("all groups but one to move", |status| {
        status["damaged_files"] == 1
            && status["repairing_groups"] == 1
            && status["degraded_groups"] == 0
    });
    cluster.start();
    cluster.wait_healthy();
    assert_eq!(fsck(&cluster), [json!([]), json!([])]);
    data.check();
}

#[test]
fn a_server_whose_disk_takes_no_writes_still_lends_its_good_copy() {
    let cluster = Cluster::of(1, 2).copies(2).start();
    let data = checked_files(&cluster, 3);
    let pulse = cluster.ds[1].dir.join("pulse");
    wait_until("a directory in the place of the pulse", || {
        fs::remove_file(&pulse).and(fs::create_dir(&pulse)).is_ok()
    });
    wait_until("the other server to carry on alone", || {
        let layouts = (0..3).map(|file| cluster.insist(&["layout", &format!("/{file}"), "--json"]));
        let behind = |layout: String| layout.matches(r#""in_sync": false"#).count();
        layouts.map(behind).all(|count| count == 2)
    });
    let paths = cluster.ds[0].components();
    flip(&paths[0]);
    write_at(&paths[1], 0, b"junk");
    fs::remove_file(&paths[2]).unwrap();
    data.check();
}

#[test]
fn a_component_of_a_later_format_is_left_alone_and_not_called_damaged() {
    let cluster = Cluster::of(1, 1).start();
    checked_files(&cluster, 1);
    let path = cluster.ds[0].components().remove(0);
    let mut content = fs::read(&path).unwrap();
    content[12] += 1;
    let sum = xxhash_rust::xxh3::xxh3_64(&content[8..512]);
    content[..8].copy_from_slice(&sum.to_le_bytes());
    fs::write(&path, &content).unwrap();
    let said = cluster.weft(&["fsck"]).stdout;
    assert!(
        said.contains("upgrade weft") && said.contains("0 file(s) damaged"),
        "{said}"
    );
    assert!(fs::read(&path).unwrap() == content);
}

#[test]
fn orphans_are_named_and_removed_only_when_asked() {
    let cluster = Cluster::of(1, 1).start();
    let data = checked_files(&cluster, 1);
    let path = cluster.ds[0].components().remove(0);
    let orphan = path.with_file_name("999999.0");
    fs::copy(&path, &orphan).unwrap();
    let said = cluster.weft(&["fsck", "--quick"]).ok();
    assert!(said.contains("/999999.0 on") && orphan.exists(), "{said}");
    cluster.weft(&["fsck", "--quick", "--remove-orphans"]).ok();
    assert_eq!(cluster.ds[0].components(), [path]);
    data.check();
}

#[test]
fn giving_up_a_server_loses_only_the_files_that_it_lists() {
    let mut cluster = Cluster::of(1, 2).start();
    let mut data = checked_files(&cluster, 2);
    let host = cluster.ds[0].ip().to_string();
    cluster
        .weft(&["drain", "192.0.2.99"])
        .fails_with(&["no data server 192.0.2.99"]);
    cluster.ds.remove(0).kill();
    let said = cluster
        .weft(&["remove-ds", &host, "--lost", "--force"])
        .ok();
    let lost: Vec<_> = said
        .lines()
        .filter_map(|it| it.strip_prefix("lost: /"))
        .collect();
    assert_eq!(lost.len(), 1, "{said}");
    data.check_file(usize::from(lost[0] == "0"));
    cluster
        .weft(&["get", &cluster.url(lost[0]), "got"])
        .fails_with(&["input/output error"]);
    assert_eq!(
        fsck(&cluster),
        [json!([format!("/{}", lost[0])]), json!([])]
    );
    data.add(1, 64 * KIB);
    data.check_file(2);
    let last = cluster.ds[0].ip().to_string();
    cluster
        .weft(&["drain", &last])
        .fails_with(&["no other data server"]);
}

#[test]
fn a_drain_saves_a_component_that_only_the_drained_server_still_has() {
    let mut cluster = Cluster::of(1, 2).copies(2).start();
    // Each server is the primary of one file.
    let data = checked_files(&cluster, 2);
    let paths = cluster.ds[0].components();
    cluster.ds[0].terminate();
    cluster.ds[0].start();
    cluster.wait_healthy();
    paths.iter().for_each(|path| fs::remove_file(path).unwrap());
    cluster.add_ds();
    cluster
        .weft(&["drain", &cluster.ds[1].ip().to_string()])
        .ok();
    wait_until("an empty server", || cluster.ds[1].components().is_empty());
    data.check();
    assert_eq!(fsck(&cluster)[0], json!([]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stripe_that_was_given_up_does_not_take_the_rest_of_its_file_with_it() {
    let mut cluster = Cluster::of(1, 2).start();
    let mds = session(&cluster).await;
    let file = Direct::open(&mds, "file", share::BOTH).await;
    assert_eq!(file.write(file.open, "kept").await, Status::Ok);
    let other = usize::from(cluster.ds[0].ip() == file.server.ip());
    let host = cluster.ds[other].ip().to_string();
    cluster.ds.remove(other).kill();
    cluster
        .weft(&["remove-ds", &host, "--lost", "--force"])
        .ok();
    cluster.wait_status("the groups to start anew", |status| {
        status["unavailable_groups"] == 0
    });
    assert_eq!(file.write(file.open, "more").await, Status::Ok);
    assert_eq!(file.content(&mds).await, "more");
    let lost = Compound::at(&file.fh).write(file.open, MIB, Stable::FileSync, "lost");
    assert_eq!(status(&mds, lost).await, Status::Io);
}
