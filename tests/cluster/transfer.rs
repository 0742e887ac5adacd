//! `weft put`, `get`, `ls` and `bench`.

use std::{
    fs,
    io::Write,
    os::unix::fs::{MetadataExt, PermissionsExt},
    process::Stdio,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use weft_harness::{Cluster, noise, run, wait_until, weft};

use crate::nfs::{MIB, client};

fn put(cluster: &Cluster, path: &str, content: &[u8]) {
    fs::write(cluster.local("source"), content).unwrap();
    cluster.weft(&["put", "source", &cluster.url(path)]).ok();
}

fn get(cluster: &Cluster, path: &str, flags: &[&str]) -> Vec<u8> {
    cluster
        .weft(&[&["get", &cluster.url(path), "copy"], flags].concat())
        .ok();
    fs::read(cluster.local("copy")).unwrap()
}

fn ls(cluster: &Cluster, path: &str) -> String {
    cluster.weft(&["ls", &cluster.url(path)]).ok()
}

#[test]
fn a_file_is_striped_evenly_and_reads_the_same_by_either_path() {
    let cluster = Cluster::of(1, 3).start();
    let content = noise(1, 6 * MIB as usize);
    put(&cluster, "file", &content);
    assert_eq!(
        cluster.wait_counted("direct_write_bytes", 6 * MIB),
        [2 * MIB; 3]
    );
    assert!(get(&cluster, "file", &["--no-layouts"]) == content);
    assert!(get(&cluster, "file", &[]) == content);
    assert_eq!(
        cluster.wait_counted("direct_read_bytes", 6 * MIB),
        [2 * MIB; 3]
    );
    for size in [MIB + 1, MIB - 1, 1, 0] {
        let content = noise(size, size as usize);
        put(&cluster, "file", &content);
        assert!(get(&cluster, "file", &[]) == content, "{size} bytes");
    }
    assert_eq!(ls(&cluster, "/"), "file\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn directories_links_modes_and_odd_names_work_as_for_cp() {
    let cluster = Cluster::of(1, 1).start();
    let client = client(&cluster).await;
    let dir = client.mkdir(client.root(), "dir", 0o777).await.unwrap();
    client.symlink(&dir, "link", "../dir/source").await.unwrap();
    client.symlink(client.root(), "loop", "loop").await.unwrap();
    fs::write(cluster.local("source"), "").unwrap();
    fs::set_permissions(cluster.local("source"), fs::Permissions::from_mode(0o640)).unwrap();
    put(&cluster, "dir", b"first");
    fs::set_permissions(cluster.local("source"), fs::Permissions::from_mode(0o600)).unwrap();
    put(&cluster, "dir/link", b"second");
    put(&cluster, "dir/caf%E9%0A", b"odd");

    assert_eq!(ls(&cluster, "dir"), "caf%E9\\n\nlink\nsource\n");
    let listed = cluster
        .weft(&["ls", "--json", &cluster.url("dir/source")])
        .ok();
    let listed: Value = serde_json::from_str(&listed).unwrap();
    assert_eq!([&listed[0]["size"], &listed[0]["mode"]], [6, 0o640]);
    assert!(
        cluster
            .weft(&["ls", "-l", &cluster.url("dir")])
            .ok()
            .contains("-rw-r-----")
    );
    assert_eq!(
        cluster.weft(&["get", &cluster.url("dir/link"), "-"]).ok(),
        "second"
    );
    cluster.weft(&["get", &cluster.url("dir/source"), "."]).ok();
    assert_eq!(fs::read(cluster.local("source")).unwrap(), b"second");
    assert_eq!(
        fs::metadata(cluster.local("source")).unwrap().mode() & 0o777,
        0o600
    );

    cluster
        .weft(&["ls", &cluster.url("loop")])
        .fails_with(&["symbolic links"]);
    cluster
        .weft(&["get", &cluster.url("dir"), "x"])
        .fails_with(&["is a directory"]);
    cluster
        .weft(&["put", ".", &cluster.url("x")])
        .fails_with(&["is a directory"]);
    cluster
        .weft(&["put", "source", &cluster.url("new/")])
        .fails_with(&["no such file"]);
}

#[test]
fn a_failed_get_leaves_the_old_file_and_no_draft() {
    let mut cluster = Cluster::of(1, 2).start();
    put(&cluster, "file", &noise(1, 2 * MIB as usize));
    fs::write(cluster.local("source"), "old").unwrap();
    cluster
        .weft(&["get", &cluster.url("absent"), "source"])
        .fails_with(&["absent", "no such file"]);
    cluster.ds[1].kill();
    cluster
        .weft(&["get", &cluster.url("file"), "source", "--patience", "1s"])
        .fails_with(&["cannot copy", "weft status"]);
    assert_eq!(fs::read(cluster.local("source")).unwrap(), b"old");
    assert_eq!(fs::read_dir(cluster.local("")).unwrap().count(), 1);
}

#[test]
fn an_interrupted_put_leaves_the_old_file_and_no_draft() {
    let cluster = Cluster::of(1, 1).start();
    put(&cluster, "file", b"old");
    let mut command = cluster.command();
    command
        .args(["put", "-", &cluster.url("file")])
        .stdin(Stdio::piped())
        .stderr(Stdio::null());
    let mut child = command.spawn().unwrap();
    let mut input = child.stdin.take().unwrap();
    // More than a pipe holds, so the copy has begun when this returns.
    input.write_all(&noise(1, 2 * MIB as usize)).unwrap();
    wait_until("the draft", || ls(&cluster, "/").lines().count() == 2);
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(1));
    assert_eq!(ls(&cluster, "/"), "file\n");
    assert_eq!(get(&cluster, "file", &[]), b"old");
}

#[test]
fn a_server_that_is_not_there_is_named_with_the_remedy() {
    let cluster = Cluster::of(1, 0).build();
    let address = format!("{}:2049", cluster.nfs_ip());
    run(weft().args(["ls", &cluster.url("/")])).fails_with(&[
        "cannot reach",
        &address,
        "check that",
    ]);
}

#[test]
fn bench_runs_every_load_and_leaves_nothing() {
    let cluster = Cluster::of(1, 2).start();
    let bench = |flags: &[&str]| -> Value {
        let url = cluster.url("/");
        let words = [
            "bench",
            &url,
            "--size",
            "2500KiB",
            "--files",
            "30",
            "--duration",
            "50ms",
            "--json",
        ];
        serde_json::from_str(&cluster.weft(&[&words, flags].concat()).ok()).unwrap()
    };
    let report = bench(&["--clients", "2"]);
    let loads = report["loads"].as_array().unwrap();
    assert_eq!(loads.len(), 9);
    assert!(
        loads
            .iter()
            .all(|load| load["operations"].as_u64() > Some(0)),
        "{report:#}"
    );
    assert_eq!(
        [&loads[0]["bytes"], &loads[4]["operations"]],
        [2500 << 10, 30]
    );
    assert!(report["direct_bytes"].as_u64() > Some(2500 << 10));

    let report = bench(&["--load", "remove,random-read", "--no-layouts"]);
    assert_eq!(
        [&report["loads"][0]["load"], &report["loads"][1]["load"]],
        ["random-read", "remove"]
    );
    assert_eq!(report["direct_bytes"], 0);
    assert_eq!(ls(&cluster, "/"), "");
}
