//! `weft status`.

use serde_json::json;
use weft_harness::{Cluster, Node, wait_until};

use crate::membership::wait_whole;

#[test]
fn status_names_each_server_and_what_to_do_about_those_that_are_down() {
    let mut cluster = Cluster::of(3, 2).start();
    wait_until("health", || {
        cluster.insist(&["status"]).starts_with("Healthy")
    });
    let status = cluster.wait_status("health", |status| status["healthy"] == true);
    let leads = |node: &Node| status["leader"] == node.ip().to_string();
    let leader = cluster.mds.iter().position(leads).unwrap();
    let roles = status["mds"]
        .as_array()
        .unwrap()
        .iter()
        .map(|mds| mds["role"].as_str().unwrap());
    let mut roles: Vec<_> = roles.collect();
    roles.sort();
    assert_eq!(roles, ["follower", "follower", "leader"]);
    let ds = &status["ds"][0];
    let fields = [
        "state",
        "used_bytes",
        "direct_read_bytes",
        "direct_write_bytes",
    ];
    assert_eq!(
        json!(fields.map(|field| &ds[field])),
        json!(["up", 0, 0, 0])
    );
    assert!(
        ds["id"].is_string()
            && cluster
                .ds
                .iter()
                .any(|node| ds["host"] == node.ip().to_string())
    );

    let follower = (leader + 1) % 3;
    cluster.mds[follower].pause();
    cluster.ds[0].kill();
    let advice = [
        format!("weft remove-mds {}", cluster.mds[follower].ip()),
        format!("weft remove-ds {}", cluster.ds[0].ip()),
    ];
    wait_until("both warnings", || {
        let outcome = cluster.weft(&["status"]);
        outcome.code == Some(0) && advice.iter().all(|text| outcome.stdout.contains(text))
    });
    assert_eq!(cluster.status()["healthy"], false);
}

#[test]
fn without_a_quorum_status_says_so_and_fails() {
    let mut cluster = Cluster::of(3, 1).start();
    wait_whole(&cluster);
    cluster.mds[0].kill();
    cluster.mds[1].kill();
    cluster.wait_status("no quorum", |status| {
        status["warnings"].to_string().contains("no quorum")
    });
    assert_eq!(cluster.status()["leader"], json!(null));
    let outcome = cluster.weft(&["status"]);
    assert!(outcome.stdout.starts_with("Not serving"), "{outcome:?}");
    outcome.fails_with(&["1 of 3", "2 are needed", &cluster.mds[0].ip().to_string()]);

    cluster.mds[1].start();
    cluster.insist(&["status"]);
}

#[test]
fn text_from_a_node_cannot_steer_the_terminal() {
    let zone = "a\x1b[2J\n\u{9b}\u{202e}";
    let cluster = Cluster::of(1, 1).ds_args(&["--zone", zone]).start();
    assert_eq!(cluster.led_status()["ds"][0]["zone"], zone);
    let (text, json) = (
        cluster.weft(&["status"]).ok(),
        cluster.weft(&["status", "--json"]).ok(),
    );
    assert!(text.contains(r"a\u{1b}[2J\n\u{9b}\u{202e}"), "{text}");
    for output in [text, json, cluster.mds[0].log(), cluster.ds[0].log()] {
        assert!(
            !output.contains(['\x1b', '\u{9b}', '\u{202e}']),
            "{output:?}"
        );
    }
}
