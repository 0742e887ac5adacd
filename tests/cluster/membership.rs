//! Metadata servers that join, leave, hand over and lose their directories.

use std::{
    fs,
    os::unix::fs::FileExt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use serde_json::Value;
use weft_harness::{Cluster, Node, noise, run, weft};

fn host(node: &Node) -> String {
    node.ip().to_string()
}

fn members(status: &Value) -> Vec<&Value> {
    status["mds"].as_array().into_iter().flatten().collect()
}

/// Waits until exactly the cluster's servers are members, and all is well.
#[track_caller]
pub fn wait_whole(cluster: &Cluster) -> Value {
    cluster.wait_status("every metadata server to vote", |status| {
        let fit =
            |mds: &&Value| mds["state"] == "up" && mds["role"] != "learner" && mds["lag"] == 0;
        let members = members(status);
        status["leader"].is_string()
            && members.len() == cluster.mds.len()
            && members.iter().all(fit)
    })
}

#[track_caller]
pub fn put(cluster: &Cluster, name: &str) {
    fs::write(cluster.local(name), noise(name.len() as u64, 70_000)).unwrap();
    cluster.weft(&["put", name, &cluster.url(name)]).ok();
}

/// Asserts that a file from [`put`] reads back through `server`.
#[track_caller]
pub fn check(cluster: &Cluster, server: &Node, name: &str) {
    cluster
        .weft(&["get", &format!("nfs://{}/{name}", server.ip()), "copy"])
        .ok();
    assert!(fs::read(cluster.local("copy")).unwrap() == noise(name.len() as u64, 70_000));
}

/// Starts a server that joins, and waits until it votes.
pub fn grow(cluster: &mut Cluster) {
    let mut node = cluster.new_mds();
    node.start();
    cluster.mds.push(node);
    wait_whole(cluster);
}

#[test]
fn one_server_grows_to_three_while_it_serves() {
    let mut cluster = Cluster::of(1, 1).start();
    put(&cluster, "early");
    let (source, url, is_done) = (
        cluster.local("early"),
        cluster.url("busy"),
        AtomicBool::new(false),
    );
    let term = cluster.status()["term"].clone();
    thread::scope(|scope| {
        let grower = scope.spawn(|| (0..2).for_each(|_| grow(&mut cluster)));
        while !is_done.swap(grower.is_finished(), Relaxed) {
            run(weft().arg("put").arg(&source).arg(&url)).ok();
        }
    });
    assert_eq!(cluster.status()["term"], term);

    // The data server was told of the first metadata server alone, and must have learned the rest.
    cluster.mds[0].kill();
    cluster.leader_after(0);
    check(&cluster, &cluster.mds[1], "early");
    check(&cluster, &cluster.mds[2], "early");
}

#[test]
fn leadership_goes_where_it_is_sent_and_a_leader_that_stops_hands_over() {
    let mut cluster = Cluster::of(3, 0).start();
    wait_whole(&cluster);
    let heir = (cluster.leader() + 1) % 3;
    let said = cluster.insist(&["transfer-leader", &host(&cluster.mds[heir])]);
    assert!(said.contains(&host(&cluster.mds[heir])), "{said}");
    assert_eq!(cluster.leader(), heir);
    (cluster.weft(&["transfer-leader", "127.0.0.1:1"])).fails_with(&["not a metadata server"]);

    wait_whole(&cluster);
    cluster.mds[heir].terminate();
    let successor = cluster.leader_after(heir);
    cluster.wait_status("the loss to show", |status| {
        members(status).iter().any(|mds| mds["state"] == "down")
    });
    (cluster.weft(&["transfer-leader", &host(&cluster.mds[heir])])).fails_with(&["is down"]);
    (cluster.weft(&["remove-mds", &host(&cluster.mds[successor])])).fails_with(&["quorum"]);
}

#[test]
fn servers_can_be_removed_down_to_one_and_a_removed_one_stops() {
    let mut cluster = Cluster::of(3, 1).start();
    put(&cluster, "file");
    wait_whole(&cluster);
    for left in [2, 1] {
        let mut leader = cluster.mds.remove(cluster.leader());
        let said = cluster.insist(&["remove-mds", &host(&leader)]);
        assert!(said.contains(&format!("Voters left: {left}")), "{said}");
        assert!(leader.wait_exit().success());
        assert!(leader.log().contains("was removed from the cluster"));
        wait_whole(&cluster);
    }
    (cluster.weft(&["remove-mds", &host(&cluster.mds[0])])).fails_with(&["only voter"]);
    cluster.mds[0].kill();
    cluster.start();
    check(&cluster, &cluster.mds[0], "file");
}

#[test]
fn a_wiped_server_cannot_vote_until_it_is_rebuilt_under_a_new_identity() {
    let mut cluster = Cluster::of(3, 1).start();
    let ids = |status: &Value| Vec::from_iter(members(status).iter().map(|mds| mds["id"].clone()));
    let before = ids(&wait_whole(&cluster));
    // Only the first two have this. Were the second to vote when blank, the third would lose it.
    cluster.mds[2].kill();
    put(&cluster, "file");
    cluster.mds[..2].iter_mut().for_each(Node::kill);
    fs::remove_dir_all(&cluster.mds[1].dir).unwrap();
    cluster.mds[1..].iter_mut().for_each(Node::start);
    cluster.mds[1].wait_log("cannot join yet");
    cluster.mds[2].wait_log("its directory is not the one that was a member");
    assert_eq!(cluster.status()["leader"], Value::Null);

    cluster.start();
    let after = ids(&wait_whole(&cluster));
    assert_eq!(after.iter().filter(|id| before.contains(id)).count(), 2);
    cluster.insist(&["transfer-leader", &host(&cluster.mds[1])]);
    check(&cluster, &cluster.mds[1], "file");
}

/// Changes a byte near the start of a stopped server's log.
pub fn damage_log(node: &Node) {
    let log = fs::File::options()
        .write(true)
        .open(node.dir.join("log-0000000000000001"));
    log.unwrap().write_all_at(b"\xff", 5).unwrap();
}

#[test]
fn damage_in_a_log_is_reported_and_the_server_rebuilds_itself_from_its_peers() {
    let mut cluster = Cluster::of(3, 1).start();
    put(&cluster, "file");
    let before = wait_whole(&cluster);
    let victim = &mut cluster.mds[1];
    victim.kill();
    damage_log(victim);
    victim.start();
    victim.wait_log("log-0000000000000001 is damaged at byte 0");
    cluster.wait_status("its new identity", |status| {
        let is_new = |now: &&Value| members(&before).iter().all(|old| old["id"] != now["id"]);
        members(status).iter().any(is_new)
    });
    wait_whole(&cluster);
    cluster.insist(&["transfer-leader", &host(&cluster.mds[1])]);
    check(&cluster, &cluster.mds[1], "file");
}

#[test]
fn a_directory_of_another_cluster_is_refused() {
    let (cluster, mut other) = (Cluster::of(1, 0).start(), Cluster::of(1, 0).start());
    let id = other.status()["cluster"].as_str().unwrap().to_owned();
    let stranger = &mut other.mds[0];
    stranger.terminate();
    stranger.args.extend(["--join".into(), cluster.mds_list()]);
    stranger.start();
    assert!(!stranger.wait_exit().success());
    assert!(stranger.log().contains(&format!("belongs to cluster {id}")));
    assert_eq!(members(&cluster.status()).len(), 1);
}

#[test]
fn every_server_can_move_to_another_address_at_once() {
    let mut cluster = Cluster::of(3, 0).start();
    let id = wait_whole(&cluster)["cluster"].clone();
    cluster.kill();
    let mut moved = Cluster::of(3, 0).build();
    for (new, old) in moved.mds.iter_mut().zip(&cluster.mds) {
        new.dir.clone_from(&old.dir);
    }
    moved.start();
    assert_eq!(wait_whole(&moved)["cluster"], id);
}
