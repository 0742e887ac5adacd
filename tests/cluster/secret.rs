//! Changing the cluster's secret while it serves, and keeping it out of all output.

use std::{
    fs,
    time::{Duration, Instant},
};

use weft_client::{Client, Open};
use weft_harness::{Cluster, Node, Outcome, SECRET, noise, run, wait_until};
use weft_proto::nfs4::{LockType, Stable, Status};

use crate::nfs::client;

const NEW: &str = "the secret that follows it";
const RELOADED: &str = "reloaded the cluster secret";
/// Longer than connections that were made with a withdrawn secret are left open.
const AFTERMATH: Duration = Duration::from_secs(7);

/// Has each server read the secret from a file of its own.
fn start_with_files(cluster: &mut Cluster) {
    for node in cluster.mds.iter_mut().chain(&mut cluster.ds) {
        let path = node.dir.with_extension("secret");
        fs::write(&path, node.secret.take().unwrap()).unwrap();
        node.args.push(format!("--secret-file={}", path.display()));
    }
    cluster.start();
}

fn give(node: &Node, text: &str, answer: &str) {
    let before = node.log().matches(answer).count();
    fs::write(node.dir.with_extension("secret"), text).unwrap();
    wait_until(answer, || node.log().matches(answer).count() > before);
}

fn status(cluster: &Cluster, secret: &str, flags: &[&str]) -> Outcome {
    let mut command = cluster.command();
    run(command.env("WEFT_SECRET", secret).arg("status").args(flags))
}

/// Makes a file and reads it back, which takes every kind of call between servers.
async fn work(client: &Client, round: u64) {
    let (name, content) = (round.to_string(), noise(round, 10_000));
    let file = client.open(client.root(), &name, Open::CREATE_NEW).await;
    let file = file.unwrap();
    file.write_at(0, content.clone().into(), Stable::FileSync)
        .await
        .unwrap();
    file.close().await.unwrap();
    let file = client.open(client.root(), &name, Open::READ).await.unwrap();
    assert!(file.read_at(0, 10_000).await.unwrap() == content);
    file.close().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_secret_changes_with_no_restart_no_error_and_no_lost_lock() {
    let mut cluster = Cluster::of(3, 2).copies(2).build();
    start_with_files(&mut cluster);
    // This client is relayed, over a connection that outlasts the old secret.
    let follower = (cluster.leader() + 1) % 3;
    cluster.mds.swap(0, follower);
    let user = client(&cluster).await;
    let held = user.open(user.root(), "held", Open::CREATE).await.unwrap();
    held.lock(LockType::Write, 0, 1).await.unwrap();

    let (stop, mut stopped) = tokio::sync::oneshot::channel();
    let worker = tokio::spawn(async move {
        let (mut rounds, mut since) = (0, None);
        while since.is_none_or(|since: Instant| since.elapsed() < AFTERMATH) {
            rounds += 1;
            work(&user, rounds).await;
            tokio::time::sleep(Duration::from_millis(100)).await;
            since = since.or(stopped.try_recv().ok());
        }
        work(&user, 0).await;
    });
    let nodes = || cluster.mds.iter().chain(&cluster.ds);
    status(&cluster, NEW, &[]).fails_with(&["wrong secret"]);
    nodes().for_each(|node| give(node, &format!("{SECRET}\nalso: {NEW}\n"), RELOADED));
    for secret in [SECRET, NEW] {
        status(&cluster, secret, &["--wait=2min"]).ok();
    }
    nodes().for_each(|node| give(node, NEW, RELOADED));
    stop.send(Instant::now()).unwrap();
    worker.await.unwrap();

    status(&cluster, SECRET, &[]).fails_with(&["wrong secret"]);
    status(&cluster, NEW, &["--wait=2min"]).ok();
    let rival = client(&cluster).await;
    let file = rival.open(rival.root(), "held", Open::WRITE).await.unwrap();
    let refusal = file.lock(LockType::Write, 0, 1).await.unwrap_err();
    assert_eq!(refusal.status(), Some(Status::Denied));
    held.unlock(0, 1).await.unwrap();
    let mut latecomer = cluster.new_ds();
    latecomer.start();
    latecomer.wait_log("wrong secret");
}

#[test]
fn no_log_help_status_error_or_stored_file_holds_the_secret() {
    const SHORT: &str = "too brief";
    const TRACE: &str = "--log-level=trace,rustls=trace,tonic=trace";
    let plan = Cluster::of(1, 1).mds_args(&[TRACE]).ds_args(&[TRACE]);
    let mut cluster = plan.build();
    start_with_files(&mut cluster);
    for node in cluster.mds.iter().chain(&cluster.ds) {
        give(node, &format!("{SECRET}\nalso: {NEW}"), RELOADED);
        give(node, &format!("{SECRET}\nalso: {SHORT}"), "nothing changed");
    }

    let mut outcomes = vec![
        status(&cluster, NEW, &[TRACE]),
        status(&cluster, SECRET, &["--json"]),
        cluster.weft(&["backup", "backup", TRACE]),
        cluster.weft(&["man", "man"]),
    ];
    for verb in ["help", "up", "mds", "ds", "status", "secret"] {
        let words = if verb == "help" { "up" } else { "--help" };
        outcomes.push(cluster.weft(&[verb, words]));
    }
    assert!(
        outcomes.iter().all(|it| it.code == Some(0)),
        "{outcomes:#?}"
    );
    // Slips that a user may make.
    fs::write(cluster.local("key.toml"), format!("secret = '{SECRET}'")).unwrap();
    fs::write(cluster.local("bare.toml"), SECRET).unwrap();
    let failures = [
        status(&cluster, SHORT, &[]),
        status(&cluster, &format!("{NEW}, mistyped"), &[TRACE]),
        status(&cluster, SECRET, &[&format!("--secret={SECRET}")]),
        status(&cluster, SECRET, &["--config=key.toml"]),
        status(&cluster, SECRET, &["--config=bare.toml"]),
    ];
    assert!(
        failures.iter().all(|it| it.code != Some(0)),
        "{failures:#?}"
    );

    let outcomes = outcomes.into_iter().chain(failures);
    let mut texts: Vec<_> = outcomes.map(|it| it.stdout + &it.stderr).collect();
    texts.push(cluster.mds[0].get("/"));
    for node in cluster.mds.iter().chain(&cluster.ds) {
        texts.extend([node.log(), node.get("/metrics")]);
    }
    for secret in [SECRET, NEW, SHORT] {
        let as_numbers = format!("{:?}", secret.as_bytes());
        for form in [secret, as_numbers.trim_matches(['[', ']'])] {
            assert_eq!(texts.iter().find(|text| text.contains(form)), None);
        }
        let mut grep = std::process::Command::new("grep");
        grep.args(["-rlF", secret]);
        grep.args([&cluster.mds[0].dir, &cluster.ds[0].dir]);
        let found = run(grep.args(["backup", "man"].map(|name| cluster.local(name))));
        assert_eq!(found.stdout, "");
    }
}
