//! The command itself: its output, settings and errors.

use std::{fs, net::TcpListener};

use serde_json::Value;
use weft_harness::{Cluster, Node, SECRET, run, wait_until, weft};

#[test]
fn a_closed_pipe_ends_a_verb_quietly_and_does_not_stop_a_server() {
    let closed = || std::io::pipe().unwrap().1;
    let outcome = run(weft().args(["completions", "bash"]).stdout(closed()));
    assert_eq!((outcome.code, &*outcome.stderr), (Some(141), ""));

    let node = Node::new("up", &[]);
    let mut up = node
        .command()
        .stdout(closed())
        .stderr(closed())
        .spawn()
        .unwrap();
    wait_until("a healthy cluster, or its end", || {
        let mut status = weft();
        status
            .args(["status", "--mds", &node.ip().to_string()])
            .env("WEFT_SECRET", SECRET);
        run(&mut status).stdout.starts_with("Healthy") || up.try_wait().unwrap().is_some()
    });
    run(std::process::Command::new("bash").args(["-c", &format!("kill {}", up.id())])).ok();
    assert_eq!(up.wait().unwrap().code(), Some(0));
}

#[test]
fn a_server_has_the_threads_that_it_is_asked_for() {
    let many = ["--threads=200"];
    let cluster = Cluster::of(1, 1).mds_args(&many).ds_args(&many).start();
    for node in cluster.mds.iter().chain(&cluster.ds) {
        let threads = fs::read_dir(format!("/proc/{}/task", node.pid())).unwrap();
        assert!(threads.count() > 200);
    }
    let refused = run(&mut Node::new("mds", &["--threads=0"]).command());
    assert_eq!(refused.code, Some(2));
    assert!(refused.stderr.contains("1..=1024"), "{refused:?}");
}

#[test]
fn a_flag_that_can_give_up_data_is_no_key_of_the_config_file() {
    let config = tempfile::NamedTempFile::new().unwrap();
    for key in ["lost", "force", "cancel", "remove-orphans", "survivor"] {
        fs::write(&config, format!("{key} = true")).unwrap();
        let mut command = weft();
        command.args(["completions", "bash", "--config"]);
        run(command.arg(config.path())).fails_with(&["unknown key", key]);
    }
}

#[test]
fn a_port_in_use_is_named_with_its_flag() {
    let mut cluster = Cluster::of(1, 1).build();
    let up = Node::new("up", &[]);
    for (node, port, flag) in [
        (&cluster.mds.remove(0), 2049, "--nfs-port"),
        (&cluster.ds[0], 7050, "--grpc-port"),
        (&up, 2051, "--nfs-port"),
    ] {
        let _taken = TcpListener::bind((node.ip(), port)).unwrap();
        run(node.command().arg("--log-level=error")).fails_with(&[
            &format!("{}:{port}", node.ip()),
            "in use",
            flag,
        ]);
    }
}

#[test]
fn a_directory_that_is_locked_or_not_its_own_is_refused() {
    let mut cluster = Cluster::of(1, 1).start();
    let mut intruder = cluster.new_ds();
    intruder.dir.clone_from(&cluster.ds[0].dir);
    run(&mut intruder.command()).fails_with(&["locked", "--dir"]);

    cluster.kill();
    intruder.dir.clone_from(&cluster.mds[0].dir);
    run(&mut intruder.command()).fails_with(&["belongs to `weft mds`", "--dir"]);

    intruder.dir = cluster.local("photos");
    fs::create_dir(&intruder.dir).unwrap();
    fs::write(intruder.dir.join("cat.jpg"), "").unwrap();
    run(&mut intruder.command()).fails_with(&["not Weft's", "empty"]);
    assert_eq!(fs::read_dir(&intruder.dir).unwrap().count(), 1);

    let other = Cluster::of(1, 0).start();
    let mut stray = other.new_ds();
    stray.dir.clone_from(&cluster.ds[0].dir);
    run(stray.command().arg("--log-level=error")).fails_with(&["cluster", "--mds"]);
}

#[test]
fn a_wrong_or_missing_secret_is_named() {
    let cluster = Cluster::of(1, 0).start();
    let wrong = "some other cluster's secret";
    let mut status = cluster.command();
    status.arg("status");
    run(status.env("WEFT_SECRET", wrong)).fails_with(&["wrong secret", "WEFT_SECRET"]);
    run(status.env("WEFT_SECRET", "short")).fails_with(&["16 or more", "WEFT_SECRET"]);
    run(status.env_remove("WEFT_SECRET")).fails_with(&["no cluster secret", "--secret-file"]);

    let mut ds = cluster.new_ds();
    ds.secret = Some(wrong.into());
    run(ds.command().arg("--log-level=error")).fails_with(&["wrong secret", "WEFT_SECRET"]);
    ds.secret = None;
    run(&mut ds.command()).fails_with(&["no cluster secret", "WEFT_SECRET"]);
}

#[test]
fn an_unreachable_metadata_server_is_named_and_waited_for() {
    let mut cluster = Cluster::of(1, 1).build();
    let unreachable = format!("cannot reach {}:7049", cluster.mds_list());
    cluster
        .weft(&["status"])
        .fails_with(&[&unreachable, "--mds", "check that the server runs"]);
    cluster.ds[0].start();
    cluster.ds[0].wait_log(&unreachable);
    cluster.start();
}

#[test]
fn a_server_takes_its_settings_from_a_windows_file_and_logs_json() {
    let mut cluster = Cluster::of(1, 1).build();
    let (config, secret) = (cluster.local("weft.toml"), cluster.local("secret"));
    let save = |path, text: String| {
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(path, bytes).unwrap();
    };
    save(&secret, format!("\u{feff}{SECRET}\r\n"));
    let settings = format!(
        "\u{feff}mds = ['{}']\r\nzone = 'Zürich'\r\nlog-format = 'json'\r\nsecret_file = '{}'\r\n",
        cluster.mds_list(),
        secret.display()
    );
    save(&config, settings);
    cluster.ds[0].args = vec![format!("--config={}", config.display())];
    cluster.ds[0].secret = None;
    cluster.start();
    assert_eq!(cluster.led_status()["ds"][0]["zone"], "Zürich");

    cluster.ds[0].terminate();
    let log = cluster.ds[0].log();
    let events: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(
        events
            .iter()
            .any(|event| event["level"] == "INFO" && event["message"] == "stopping")
    );
}
