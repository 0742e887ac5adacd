//! Health checks, metrics, and the verbs that say whether all is well.

use std::{fs, os::unix::fs::PermissionsExt};

use serde_json::Value;
use weft_harness::{Cluster, Host, metric, noise, run, wait_until, weft};

const FILE_BYTES: usize = 3 << 20;
const REQUESTS: &str = "weft_nfs_request_duration_seconds_count";

#[test]
fn metrics_count_each_path_operation_and_error() {
    let cluster = Cluster::of(1, 2).start();
    fs::write(cluster.local("file"), noise(1, FILE_BYTES)).unwrap();
    cluster.weft(&["put", "file", &cluster.url("a")]).ok();
    let get = |name| cluster.weft(&["get", "--no-layouts", &cluster.url(name), "copy"]);
    get("a").ok();
    get("absent").fails_with(&["no such file"]);

    let ds: String = cluster.ds.iter().map(|ds| ds.get("/metrics")).collect();
    let bytes = |labels| metric(&ds, "weft_ds_io_bytes_total", &[labels]) as usize;
    assert_eq!(bytes(r#"path="direct",direction="write""#), FILE_BYTES);
    assert_eq!(bytes(r#"path="mds",direction="read""#), FILE_BYTES);
    assert_eq!(bytes(r#"path="direct",direction="read""#), 0);
    assert!(metric(&ds, REQUESTS, &[r#"op="WRITE""#]) >= 3.0, "{ds}");

    let mds = cluster.mds[0].get("/metrics");
    let value = |name, labels: &[&str]| metric(&mds, name, labels);
    assert_eq!(value(REQUESTS, &[r#"op="RENAME""#]), 1.0, "{mds}");
    assert_eq!(value(REQUESTS, &[r#"op="WRITE""#]), 0.0, "{mds}");
    assert!(value("weft_nfs_errors_total", &[r#"status="NOENT""#]) >= 1.0);
    assert!(value("weft_raft_log_write_duration_seconds_count", &[]) >= 1.0);
    assert_eq!(value("weft_cluster_ds_up", &[]), 2.0);
}

#[test]
fn any_metadata_server_is_ready_and_reports_while_there_is_a_leader() {
    let mut cluster = Cluster::of(3, 1).start();
    cluster.weft(&["status", "--wait", "2min"]).ok();
    let ready = |ip: &str| run(weft().args(["ready", "--listen", ip]));
    let ips: Vec<_> = (cluster.mds.iter().chain(&cluster.ds))
        .map(|node| node.ip().to_string())
        .collect();
    wait_until("all to be ready", || {
        ips.iter().all(|ip| ready(ip).code == Some(0))
    });
    let summary = |cluster: &Cluster| {
        let status: Value = serde_json::from_str(&cluster.mds[0].get("/status.json")).unwrap();
        status["summary"].as_str().unwrap().to_owned()
    };
    let expect = |cluster: &Cluster, text| wait_until(text, || summary(cluster) == text);
    expect(
        &cluster,
        "Healthy: every server is up and every copy is in sync.",
    );

    cluster.mds[1].kill();
    expect(&cluster, "Serving, but 1 metadata server is down.");
    assert_eq!(cluster.weft(&["status", "--wait", "1s"]).code, Some(1));
    ready(&ips[1]).fails_with(&["no server answers", "--listen"]);

    cluster.mds[2].kill();
    expect(
        &cluster,
        "Not serving: there is no leader, and clients wait.",
    );
    for (ip, why) in [(&ips[0], "no leader"), (&ips[3], "no lease")] {
        wait_until(why, || ready(ip).stderr.contains(why));
    }
    assert_eq!(cluster.mds[0].get("/healthz"), "ok\n");
    assert!(
        cluster.mds[0]
            .get("/metrics")
            .contains("weft_raft_has_leader 0")
    );
}

#[test]
fn a_data_server_is_not_ready_until_its_copies_have_caught_up() {
    let mut cluster = Cluster::of(1, 2)
        .copies(2)
        .mds_args(&["--repair-rate", "1"])
        .start();
    fs::write(cluster.local("file"), noise(1, 4 * FILE_BYTES)).unwrap();
    cluster.weft(&["put", "file", &cluster.url("a")]).ok();
    cluster.ds[1].terminate();
    cluster.weft(&["put", "file", &cluster.url("b")]).ok();
    cluster.start();
    let ip = cluster.ds[1].ip().to_string();
    let ready = || run(weft().args(["ready", "--listen", &ip]));
    wait_until("the slow catch-up", || {
        ready().stderr.contains("catching up")
    });

    cluster.mds[0].terminate();
    cluster.mds[0].args[1] = "1GiB".into();
    cluster.start();
    wait_until("the end of the catch-up", || ready().code == Some(0));
}

#[test]
fn doctor_passes_a_well_cluster_and_leaves_no_file() {
    let mut cluster = Cluster::of(1, 3).start();
    let doctor = |cluster: &Cluster| run(weft().args(["doctor", &cluster.url("")]));
    let text = doctor(&cluster).ok();
    assert!(text.contains("each of 3 stripe(s) was direct"), "{text}");
    assert_eq!(
        cluster
            .weft(&["ls", "--json", &cluster.url("")])
            .ok()
            .trim(),
        "[]"
    );

    cluster.ds[1].terminate();
    cluster.wait_status("a server to be down", |status| status["healthy"] == false);
    let line = format!(
        "PROBLEM  data server {}:2050: the cluster has lost",
        cluster.ds[1].ip()
    );
    wait_until(&line, || doctor(&cluster).stdout.contains(&line));
}

#[test]
fn doctor_names_a_data_server_that_clients_cannot_reach() {
    let mut cluster = Cluster::of(1, 2).build();
    let nowhere = Host::claim();
    cluster.ds[1]
        .args
        .extend(["--advertise".into(), nowhere.ip.to_string()]);
    (cluster.mds.iter_mut().chain(&mut cluster.ds)).for_each(|node| node.start());
    cluster.wait_status("both", |status| status["ds"][1]["state"] == "up");
    // The second time there is no status page, and a layout must name the servers.
    for port in ["9049", "9050"] {
        let outcome =
            run(weft().args(["doctor", "--json", "--status-port", port, &cluster.url("")]));
        assert_eq!(outcome.code, Some(1), "{outcome:?}");
        let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
        let checks = report["checks"].as_array().unwrap().iter();
        let problems: Vec<_> = checks.filter(|it| it["verdict"] == "problem").collect();
        assert_eq!(problems.len(), 1, "{report:#}");
        assert_eq!(
            problems[0]["subject"],
            format!("data server {}:2050", nowhere.ip)
        );
        assert!(
            problems[0]["remedy"]
                .as_str()
                .unwrap()
                .contains("--advertise")
        );
    }
}

#[test]
fn doctor_says_when_layouts_are_turned_off() {
    let cluster = Cluster::of(1, 1).mds_args(&["--no-layouts"]).start();
    let outcome = run(weft().args(["doctor", &cluster.url("")]));
    assert!(outcome.stdout.contains("--no-layouts"), "{outcome:?}");
    outcome.fails_with(&["1 problem"]);
}

#[test]
fn a_secret_is_made_once_and_for_its_owner_alone() {
    let dir = tempfile::tempdir().unwrap();
    let make = |name| run(weft().args(["secret", name]).current_dir(&dir));
    let read = |name| fs::read(dir.path().join(name)).unwrap();
    make("a").ok();
    let first = read("a");
    assert!(make("a").ok().contains("already"));
    make("b").ok();
    assert!(read("a") == first && read("b") != first);
    let mode = fs::metadata(dir.path().join("a"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);
    make("absent/c").fails_with(&["cannot write absent/c"]);
}
