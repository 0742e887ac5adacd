//! The three rules for times in `docs/protocol.md`.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use weft_client::{Client, Compound, File, Open, Options};
use weft_harness::{Cluster, noise, run};
use weft_proto::nfs4::{attr::SetTime, *};

use crate::nfs::{MIB, client_with, eventually};

const LONG_AGO: Time = Time {
    seconds: 1_296_705_906,
    nanos: 123_456_789,
};

/// How much too early a data server may date a write: the delay of a reply from the leader.
const CLOCK_ERROR: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq)]
struct Times {
    accessed: SystemTime,
    modified: SystemTime,
    changed: SystemTime,
}

fn moment(time: Time) -> SystemTime {
    UNIX_EPOCH + Duration::new(time.seconds as u64, time.nanos)
}

async fn times(client: &Client, fh: &Fh) -> Times {
    let numbers = [attr::TIME_ACCESS, attr::TIME_METADATA, attr::TIME_MODIFY];
    let attrs = client.get_attr(fh, &numbers).await.unwrap();
    Times {
        accessed: moment(attrs.time_access.unwrap()),
        modified: moment(attrs.time_modify.unwrap()),
        changed: moment(attrs.time_metadata.unwrap()),
    }
}

async fn connect(cluster: &Cluster, layouts: bool) -> Client {
    let options = Options {
        minor_version: 2,
        layouts,
        ..Options::default()
    };
    client_with(cluster, options).await
}

/// A new file of three stripe units, committed and still open.
async fn written(client: &Client, directory: &Fh, name: &str) -> File {
    let file = client
        .open(directory, name, Open::CREATE_NEW)
        .await
        .unwrap();
    let data = noise(1, 3 * MIB as usize).into();
    file.write_at(0, data, Stable::Unstable).await.unwrap();
    file.commit().await.unwrap();
    file
}

async fn backdate(client: &Client, fh: &Fh) {
    let attrs = Attrs {
        time_access_set: Some(SetTime::Client(LONG_AGO)),
        time_modify_set: Some(SetTime::Client(LONG_AGO)),
        ..Attrs::default()
    };
    client.set_attr(fh, &attrs).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn every_change_of_content_moves_both_times_once_to_when_it_arrived() {
    let cluster = Cluster::of(1, 3).copies(2).start();
    for layouts in [true, false] {
        let client = connect(&cluster, layouts).await;
        let source = written(&client, client.root(), &format!("source-{layouts}")).await;
        let file = written(&client, client.root(), &format!("file-{layouts}")).await;
        let (fh, stateid) = (file.fh().clone(), file.stateid());
        let range = |offset| RangeArgs {
            stateid,
            offset,
            length: MIB,
        };
        let send = async |ops| drop(client.session().run(ops).await.unwrap());
        let copy = CopyArgs {
            range: CopyRange {
                source: source.stateid(),
                destination: stateid,
                source_offset: 0,
                destination_offset: 0,
                count: 100,
            },
            requirements: CopyRequirements {
                consecutive: true,
                synchronous: true,
            },
            source_servers: Vec::new(),
        };
        for change in [
            "stable",
            "unstable",
            "copy",
            "allocate",
            "deallocate",
            "cut",
            "extend",
        ] {
            backdate(&client, &fh).await;
            let began = SystemTime::now();
            match change {
                "stable" => file
                    .write_at(5, "x".into(), Stable::FileSync)
                    .await
                    .unwrap(),
                "unstable" => file
                    .write_at(MIB, "x".into(), Stable::Unstable)
                    .await
                    .unwrap(),
                "copy" => {
                    let both = Compound::at(source.fh()).save_fh().put_fh(&fh);
                    send(both.op(Op::Copy(copy.clone()))).await;
                }
                "allocate" => send(Compound::at(&fh).op(Op::Allocate(range(3 * MIB)))).await,
                "deallocate" => send(Compound::at(&fh).op(Op::Deallocate(range(0)))).await,
                "cut" => file.set_len(2 * MIB).await.unwrap(),
                _ => file.set_len(3 * MIB).await.unwrap(),
            }
            let (ended, seen) = (SystemTime::now(), times(&client, &fh).await);
            for time in [seen.modified, seen.changed] {
                assert!(
                    (began - CLOCK_ERROR..=ended).contains(&time),
                    "{change}: {seen:?}, {began:?}"
                );
            }
            file.commit().await.unwrap();
            assert_eq!(times(&client, &fh).await, seen, "{change}");
        }
        let seen = times(&client, &fh).await;
        file.close().await.unwrap();
        assert_eq!(times(&client, &fh).await, seen);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn times_outlast_kills_a_drain_and_a_restore() {
    let mut cluster = Cluster::of(1, 3).copies(2).start();
    let client = connect(&cluster, true).await;
    let mut files = Vec::new();
    for name in ["closed", "seen", "backdated", "unseen"] {
        files.push(written(&client, client.root(), name).await);
    }
    let ended = SystemTime::now();
    let handles = Vec::from_iter(files.iter().map(|file| file.fh().clone()));
    backdate(&client, &handles[0]).await;
    files.remove(0).close().await.unwrap();
    backdate(&client, &handles[2]).await;
    let all = async |client: &Client, count: usize| {
        let mut all = Vec::new();
        for fh in &handles[..count] {
            all.push(times(client, fh).await);
        }
        all
    };
    let mut before = all(&client, 3).await;
    assert_eq!(before[2].modified, moment(LONG_AGO));

    // The copies that take over have never reported, and the leader has not heard of one file.
    cluster.mds[0].kill();
    cluster.ds[0].kill();
    cluster.mds[0].start();
    let unseen = times(&client, &handles[3]).await;
    assert!(
        (before[1].modified..ended).contains(&unseen.modified),
        "{unseen:?}"
    );
    before.push(unseen);
    assert_eq!(all(&client, 4).await, before);

    cluster.kill();
    cluster.start();
    assert_eq!(all(&client, 4).await, before);
    cluster.wait_healthy();
    cluster.insist(&["backup", "saved"]);
    let began = SystemTime::now();
    files[0]
        .write_at(0, "late".into(), Stable::FileSync)
        .await
        .unwrap();
    let ended = SystemTime::now();
    for file in files {
        file.close().await.unwrap();
    }
    cluster.add_ds();
    for node in &cluster.ds[..2] {
        cluster.insist(&["drain", &node.ip().to_string()]);
    }

    cluster.mds[0].kill();
    std::fs::remove_dir_all(&cluster.mds[0].dir).unwrap();
    let mut restore = cluster.command();
    run(restore
        .args(["restore", "saved", "--dir"])
        .arg(&cluster.mds[0].dir))
    .ok();
    cluster.start();
    let after = all(&connect(&cluster, true).await, 4).await;
    // The backup knows nothing of the late write, and every copy of it has been moved since.
    assert!(
        (began - CLOCK_ERROR..ended).contains(&after[1].modified),
        "{after:?}"
    );
    before[1] = after[1];
    assert_eq!(after, before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_moves_the_access_time_once_unless_a_directory_above_says_not_to() {
    let mut cluster = Cluster::of(1, 2).start();
    for layouts in [true, false] {
        let client = connect(&cluster, layouts).await;
        let name = format!("layouts-{layouts}");
        let top = client.mkdir(client.root(), &name, 0o755).await.unwrap();
        let below = client.mkdir(&top, "below", 0o755).await.unwrap();
        let mut file = written(&client, &below, "file").await;
        let fh = file.fh().clone();
        let is_moved_by_a_read = async |file: &File| {
            let before = times(&client, &fh).await;
            file.read_at(0, 100).await.unwrap();
            let after = times(&client, &fh).await;
            assert_eq!(
                (after.modified, after.changed),
                (before.modified, before.changed)
            );
            after.accessed > before.accessed
        };
        // First under the grant for writing, and then under one for reading.
        assert!(is_moved_by_a_read(&file).await);
        assert!(!is_moved_by_a_read(&file).await);
        file.close().await.unwrap();
        file = client.open_handle(&fh, Open::READ).await.unwrap();
        for (choice, moves) in [
            ("--atime=on", true),
            ("--atime=off", false),
            ("--reset", true),
        ] {
            let shown = cluster.weft(&["policy", &name, choice, "--json"]).ok();
            let shown: serde_json::Value = serde_json::from_str(&shown).unwrap();
            assert_eq!(shown["atime"], moves);
            backdate(&client, &fh).await;
            assert_eq!(times(&client, &fh).await.accessed, moment(LONG_AGO));
            assert_eq!(is_moved_by_a_read(&file).await, moves, "{choice}");
        }
        backdate(&client, &below).await;
        client.list(&below).await.unwrap();
        assert!(times(&client, &below).await.accessed > moment(LONG_AGO));

        // The time is stored a moment after the read, so a kill may come too soon.
        let mut pause = Duration::from_secs(1);
        eventually("an access time that outlasts the leader", async || {
            file.read_at(0, 100).await.unwrap();
            pause *= 2;
            tokio::time::sleep(pause).await;
            cluster.mds[0].kill();
            cluster.start();
            times(&client, &fh).await.accessed > moment(LONG_AGO)
        })
        .await;
    }
}
