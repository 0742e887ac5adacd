//! Mistakes in setting a cluster up, and what the verbs print being of use to the next one.

use std::fs;

use bytes::Bytes;
use serde_json::{Value, json};
use weft_client::{Client, Compound, Open};
use weft_harness::{Cluster, Node, asset, http_get, run, shell, wait_until, weft};
use weft_proto::{env::System, nfs4::Stable};

use crate::membership::{check, put, wait_whole};

#[test]
fn servers_that_were_started_alone_refuse_to_be_peers_and_the_advice_mends_that() {
    let (mut kept, mut other) = (Cluster::of(1, 1).start(), Cluster::of(1, 1).start());
    put(&kept, "file");
    put(&other, "other");
    let peers = format!("--peers={},{}", kept.mds_list(), other.mds_list());
    other.kill();
    let (mut mds, mut ds) = (other.mds.remove(0), other.ds.remove(0));
    mds.args.push(peers.clone());
    let refusal = |node: &Node| run(node.command().arg("--log-level=error"));
    refusal(&mds).fails_with(&["clusters cannot merge", "directories aside"]);
    let secret = mds.secret.replace("the other machine made its own".into());
    refusal(&mds).fails_with(&["wrong secret"]);
    mds.secret = secret;
    ds.args = vec![format!("--mds={}", kept.mds_list())];
    refusal(&ds).fails_with(&["another cluster", "only copy", "keep it"]);

    let mut stranger = Node::new("mds", &[]);
    fs::rename(&mds.dir, &stranger.dir).unwrap();
    mds.start();
    kept.mds.push(mds);
    wait_whole(&kept);
    check(&kept, &kept.mds[1], "file");

    // A server that has company is not the one at fault, so it goes on and warns.
    kept.mds[0].kill();
    kept.mds[0].args.push(format!("{peers},{}", stranger.ip()));
    stranger.start();
    wait_until("the stranger", || stranger.is_ready());
    kept.mds[0].start();
    kept.mds[0].wait_log("clusters cannot merge");
    kept.insist(&["transfer-leader", &kept.mds[0].ip().to_string()]);
    kept.wait_status("a warning", |status| {
        status["healthy"] == false && status["warnings"].to_string().contains("cannot merge")
    });
}

#[test]
fn a_backup_streams_both_ways_and_is_restored_with_the_usual_flags() {
    let mut cluster = Cluster::of(3, 1).start();
    put(&cluster, "file");
    let backup = cluster.command().args(["backup", "-"]).output().unwrap();
    assert!(backup.status.success() && backup.stderr.starts_with(b"Saved cluster"));
    assert!(!cluster.local("-").exists());
    fs::write(cluster.local("saved"), backup.stdout).unwrap();
    let inside = cluster.mds[0].dir.join("saved");
    let said = cluster.weft(&["backup", inside.to_str().unwrap()]);
    assert!(said.stderr.contains("would be lost with it"), "{said:?}");
    said.ok();

    for node in &mut cluster.mds {
        node.kill();
        fs::remove_dir_all(&node.dir).unwrap();
    }
    let (saved, dir) = (cluster.local("saved"), cluster.mds[0].dir.clone());
    let restore = |filter: &str| {
        let script = format!("{filter} \"$1\" | \"$0\" restore - --dir \"$2\"");
        let mut bash = std::process::Command::new("bash");
        run(bash
            .args(["-c", &script])
            .args([&weft_harness::binary(), &saved, &dir]))
    };
    restore("head -c -1").fails_with(&["standard input", "cut short"]);
    assert_eq!(fs::read_dir(dir.parent().unwrap()).unwrap().count(), 1);
    restore("cat").ok();
    // Each keeps its --peers, as under a manifest, and one is given --join beside that.
    let join = format!("--join={}", cluster.mds[0].ip());
    cluster.mds[1].args.push(join);
    cluster.start();
    wait_whole(&cluster);
    check(&cluster, &cluster.mds[2], "file");
}

#[test]
fn a_server_that_is_removed_by_its_id_idles_if_it_is_told_to() {
    let idle = ["--idle-when-removed"];
    let mut cluster = Cluster::of(2, 1).mds_args(&idle).ds_args(&idle).start();
    let status = wait_whole(&cluster);
    let ds = status["ds"][0]["id"].as_str().unwrap();
    cluster.weft(&["remove-ds", ds]).ok();
    let mut members = status["mds"].as_array().unwrap().iter();
    let mds = members.find(|it| it["host"] == cluster.mds[1].ip().to_string());
    cluster.insist(&["remove-mds", mds.unwrap()["id"].as_str().unwrap()]);
    for (node, port) in [(&mut cluster.ds[0], 9050), (&mut cluster.mds[1], 9049)] {
        for _ in 0..2 {
            let why = Some((503, "it was removed from the cluster\n".into()));
            wait_until("it to idle", || {
                http_get((node.ip(), port), "/readyz") == why
            });
            assert_eq!(node.get("/healthz"), "ok\n");
            node.terminate();
            node.start();
        }
    }
}

#[test]
fn a_path_that_a_verb_prints_can_be_passed_to_the_others() {
    let cluster = Cluster::of(1, 1).start();
    let weft = |args: &[&str]| cluster.weft(args).ok();
    let odd: &std::ffi::OsStr = std::os::unix::ffi::OsStrExt::from_bytes(b"/caf\xe9\n\x1b");
    let mut make = cluster.command();
    run(make
        .args(["quota", "set", "--create", "--files=9"])
        .arg(odd))
    .ok();
    let listed: Value = serde_json::from_str(&weft(&["quota", "ls", "--json"])).unwrap();
    let dir = format!("/{}", weft(&["ls", &cluster.url("")]).trim());
    assert_eq!(dir, r"/caf%E9\n\u{1b}");
    assert!(weft(&["quota", "ls"]).contains(&dir));
    weft(&["policy", listed[0]["path"].as_str().unwrap()]);
    assert!(weft(&["export", "add", &dir, "--clients=192.0.2.0/24"]).contains(&dir));
    weft(&["export", "rm", &dir]);
    weft(&["quota", "rm", &dir]);

    fs::write(cluster.local("a%41"), "percent").unwrap();
    weft(&["put", "a%41", &cluster.url(&dir)]);
    let file = format!("{dir}/{}", weft(&["ls", &cluster.url(&dir)]).trim());
    assert_eq!(weft(&["get", &cluster.url(&file), "-"]), "percent");
    weft(&["layout", &file]);

    // A URL's own meaning comes first, and `put` never overwrites a file on a guess.
    fs::write(cluster.local("other"), "letter").unwrap();
    weft(&["put", "a%41", &cluster.url("")]);
    weft(&["put", "other", &cluster.url("a%41")]);
    assert_eq!(weft(&["get", &cluster.url("a%41"), "-"]), "letter");
    assert_eq!(weft(&["get", &cluster.url("a%2541"), "-"]), "percent");
}

#[test]
fn a_data_server_says_what_it_is_to_whoever_takes_it_for_a_metadata_server() {
    let cluster = Cluster::of(1, 1).start();
    let ip = cluster.ds[0].ip();
    let (url, grpc) = (format!("nfs://{ip}:2050/"), format!("{ip}:7050"));
    (cluster.weft(&["ls", &url])).fails_with(&["is a data server", "2049"]);
    assert!((cluster.weft(&["doctor", &url]).stdout).contains("is a data server"));
    for verb in ["status", "clients"] {
        (cluster.weft(&[verb, "--mds", &grpc])).fails_with(&["a data server's port", "7049"]);
    }
    for (verb, flag) in [("mds", "--join"), ("ds", "--mds")] {
        let mut node = Node::new(verb, &[flag, &grpc]);
        node.start();
        node.wait_log("a data server's port");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn status_warns_while_a_client_that_has_a_layout_goes_through_the_leader() {
    let cluster = Cluster::of(1, 1).start();
    let warnings = || cluster.led_status()["warnings"].clone();
    fs::write(cluster.local("file"), "data").unwrap();
    let address = [cluster.mds[0].nfs_address()];
    let client = Client::connect(&System::env(None), &address, Default::default()).await;
    let client = client.unwrap();
    let file = client.open(client.root(), "a", Open::CREATE).await.unwrap();
    // Another client of the same host, which asks for no layout.
    (cluster.weft(&["put", "--no-layouts", "file", &cluster.url("b")])).ok();
    (cluster.weft(&["get", "--no-layouts", &cluster.url("a"), "copy"])).ok();
    assert_eq!(warnings(), json!([]));

    let data = Bytes::from_static(b"data");
    let write = Compound::at(file.fh()).write(file.stateid(), 0, Stable::FileSync, data.clone());
    client.session().run(write).await.unwrap();
    let expected = format!("cannot use data server {}", cluster.ds[0].ip());
    assert!(warnings()[0].as_str().unwrap().contains(&expected));
    file.write_at(0, data, Stable::FileSync).await.unwrap();
    assert_eq!(warnings(), json!([]));
}

#[test]
fn a_weak_secret_works_with_a_warning_and_one_that_weft_makes_has_none() {
    let made = run(weft().args(["secret", "-"])).ok();
    for (secret, is_weak) in [("aaaaaaaaaaaaaaaa", true), (made.trim(), false)] {
        let mut node = Node::new("mds", &[]);
        node.secret = Some(secret.into());
        node.start();
        wait_until("the server", || node.is_ready());
        assert_eq!(node.log().contains("guess it offline"), is_weak);
        assert!(!node.log().contains(secret));
    }
}

#[test]
fn doctor_warns_until_loopback_is_no_longer_root_for_everyone() {
    let cluster = Cluster::of(1, 1).start();
    let doctor = || cluster.weft(&["doctor", &cluster.url("")]).ok();
    assert!(doctor().contains("WARNING  loopback: any user"));
    (cluster.weft(&["export", "add", "/", "--clients=127.0.0.0/8"])).ok();
    assert!(!doctor().contains("WARNING"));
}

/// The lines of the project's files that match an extended regular expression.
fn grep(pattern: &str, places: &str) -> String {
    let root = asset("..").display().to_string();
    shell(&format!(
        "cd '{root}'; grep -rIE '{pattern}' {places} || test $? = 1"
    ))
}

#[test]
fn every_mount_that_is_shown_has_nosuid_and_nodev() {
    let lines = grep("mount -t nfs[ 4]|mountOptions", "README.md docs deploy src");
    assert!(lines.lines().count() > 10);
    // The options of `weft up` are checked where it runs.
    for line in lines.lines().filter(|line| !line.contains("{options}")) {
        assert!(line.contains("nosuid") && line.contains("nodev"), "{line}");
    }
}

#[test]
fn nothing_advises_emptying_or_deleting_a_servers_directory() {
    let advice = "([Ee]mpty|[Dd]elete|[Ww]ipe) (the|its|that|their)( other( metadata)? servers.)? \
                  director(y|ies)|empty it and|give an empty|choose (another|an empty) --dir";
    let lines = grep(advice, "README.md docs deploy src mds/src ds/src proto/src");
    let is_comment = |line: &&str| line.contains("// ");
    assert_eq!(lines.lines().find(|line| !is_comment(line)), None);
}
