//! `weft up`.

use std::{fs, os::unix::fs::PermissionsExt, process::Command};

use serde_json::Value;
use weft_harness::{Host, Node, SECRET, noise, run, wait_until, weft};

/// Starts the node, and waits until it says that it is ready.
pub fn start(node: &mut Node) {
    let banners = |node: &Node| node.log().matches("Stop it with").count();
    let before = banners(node);
    node.start();
    wait_until("the cluster to be ready", || {
        assert!(node.is_running());
        banners(node) > before
    });
}

/// Runs the status command that the node printed last.
fn status(node: &Node) -> Value {
    let log = node.log();
    let line = log
        .rsplit("Check it:  weft ")
        .next()
        .unwrap()
        .lines()
        .next()
        .unwrap();
    serde_json::from_str(&run(weft().args(line.split(' ')).arg("--json")).ok()).unwrap()
}

fn counts(status: &Value) -> [usize; 2] {
    ["mds", "ds"].map(|kind| status[kind].as_array().unwrap().len())
}

#[test]
fn up_keeps_its_files_and_shape_across_restarts_and_addresses() {
    let mut node = Node::new("up", &["--mds-count", "3", "--ds-count", "2"]);
    node.secret = None;
    start(&mut node);
    assert!(
        node.log()
            .contains(&format!("-o nosuid,nodev {}:/ /mnt", node.ip()))
    );
    assert!(node.log().contains("-o nosuid,nodev,vers=3,"));
    assert!(!node.log().contains("WARN"));
    assert_eq!(counts(&status(&node)), [3, 2]);
    let mode = fs::metadata(node.dir.join("secret"))
        .unwrap()
        .permissions()
        .mode();
    assert_eq!(mode & 0o777, 0o600);

    let scratch = tempfile::tempdir().unwrap();
    let here = || -> Command {
        let mut command = weft();
        command.current_dir(&scratch);
        command
    };
    let data = noise(1, 5_000_000);
    fs::write(scratch.path().join("in"), &data).unwrap();
    run(here().args(["put", "in", &format!("nfs://{}/file", node.ip())])).ok();

    node.kill();
    node.args.clear();
    start(&mut node);
    assert_eq!(counts(&status(&node)), [3, 2]);
    node.terminate();

    run(node.command().arg("--mds-count=1")).fails_with(&["--mds-count 3"]);
    run(node.command().arg("--ds-count=1")).fails_with(&["ds-2", "weft drain"]);
    node.host = Host::claim();
    node.args = ["--ds-count=4", "--nfs-port=3049"].map(String::from).into();
    start(&mut node);
    assert!(
        node.log()
            .contains(&format!("-o nosuid,nodev,port=3049 {}:/ /mnt", node.ip()))
    );
    assert_eq!(counts(&status(&node)), [3, 4]);
    run(here().args(["get", &format!("nfs://{}:3049/file", node.ip()), "out"])).ok();
    assert!(fs::read(scratch.path().join("out")).unwrap() == data);
}

#[test]
fn admin_verbs_find_the_secret_that_up_made() {
    let mut node = Node::new("up", &[]);
    node.secret = None;
    node.dir.set_file_name("weft-data");
    start(&mut node);
    let mut status = weft();
    status.args(["status", "--mds", &node.ip().to_string()]);
    assert!(
        run(status.current_dir(node.dir.parent().unwrap()))
            .ok()
            .starts_with("Healthy")
    );
    assert!(
        !node
            .log()
            .contains(fs::read_to_string(node.dir.join("secret")).unwrap().trim())
    );
}

#[test]
fn up_goes_on_and_restarts_without_servers_that_are_removed_by_their_printed_names() {
    let mut node = Node::new("up", &["--mds-count=3"]);
    start(&mut node);
    let (ip, scratch) = (node.ip().to_string(), tempfile::tempdir().unwrap());
    let verb = |args: &[&str]| {
        let mut command = weft();
        command.env("WEFT_MDS", format!("{ip}:7048"));
        run(command
            .env("WEFT_SECRET", SECRET)
            .current_dir(&scratch)
            .args(args))
        .ok()
    };
    let status = || serde_json::from_str::<Value>(&verb(&["status", "--json"])).unwrap();
    let (data, url) = (noise(1, 3_000_000), format!("nfs://{ip}:2048/file"));
    fs::write(scratch.path().join("in"), &data).unwrap();
    verb(&["put", "in", &url]);

    let before = status();
    assert_eq!(
        [&before["ds"][0]["host"], &before["mds"][0]["host"]],
        [&ip; 2]
    );
    for verb_name in ["drain", "remove-ds", "remove-mds"] {
        verb(&[verb_name, &ip]);
    }
    node.wait_log("going on without metadata server");
    node.terminate();
    let (ds_1, aside) = (node.dir.join("ds-1"), scratch.path().join("aside"));
    for (flags, moves) in [
        ("--ds-count=3", false),
        ("--ds-count=2", true),
        ("--copies=1", false),
    ] {
        node.args = vec![flags.into()];
        start(&mut node);
        let banner = node
            .log()
            .rsplit("Weft is ready: ")
            .next()
            .unwrap()
            .to_owned();
        assert!(banner.starts_with("2 metadata and 2 data"), "{banner}");
        assert!(banner.contains("port=2048"), "{banner}");
        assert_eq!(counts(&status()), [2, 2]);
        verb(&["get", &url, "out"]);
        assert!(fs::read(scratch.path().join("out")).unwrap() == data);
        node.terminate();
        if moves {
            fs::rename(&ds_1, &aside).unwrap();
        }
    }
}
