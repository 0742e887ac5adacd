//! A request runs exactly once, whichever server gets it and however often.

use futures_util::{FutureExt, future::join_all};
use weft_client::{Compound, Open, Options, Session};
use weft_harness::{Cluster, noise};
use weft_proto::nfs4::*;

use crate::nfs::{MIB, client, session_with};

/// A session whose slot 9 only the test uses.
async fn quiet_session(cluster: &Cluster) -> Session {
    session_with(
        cluster,
        Options {
            renew: false,
            ..Options::default()
        },
    )
    .await
}

async fn on_slot(session: &Session, sequence: u32, ops: &Compound) -> Response {
    let args = SequenceArgs {
        session: session.granted().session,
        sequence,
        slot: 9,
        highest_slot: 9,
        cache_this: true,
    };
    session
        .link()
        .send([&[Op::Sequence(args)], ops.as_ref()].concat())
        .await
        .unwrap()
}

fn mkdir(name: &str) -> Compound {
    Compound::root()
        .create(name, CreateKind::Directory, 0o755)
        .get_fh()
}

/// Makes a directory, lets `upset` do its work, and sends the same request again.
async fn a_resend_gets_the_first_reply(mut cluster: Cluster, upset: impl FnOnce(&mut Cluster)) {
    let session = quiet_session(&cluster).await;
    let first = on_slot(&session, 1, &mkdir("once")).await.ok().unwrap();
    upset(&mut cluster);
    let again = on_slot(&session, 1, &mkdir("once")).await.ok().unwrap();
    assert_eq!(again.results[1..], first.results[1..]);
    assert_eq!(
        on_slot(&session, 2, &mkdir("once")).await.status,
        Status::Exist
    );
}

fn kill_the_leader(cluster: &mut Cluster) {
    let leader = cluster.leader();
    cluster.mds[leader].kill();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_outlives_its_leader() {
    a_resend_gets_the_first_reply(Cluster::of(3, 1).start(), kill_the_leader).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reply_outlives_every_server() {
    a_resend_gets_the_first_reply(Cluster::of(1, 1).start(), |cluster| {
        cluster.kill();
        cluster.start();
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_leader_accepts_a_slot_that_reads_have_moved_on() {
    let mut cluster = Cluster::of(3, 1).start();
    let session = quiet_session(&cluster).await;
    on_slot(&session, 1, &mkdir("first")).await.ok().unwrap();
    for sequence in 2..=5 {
        on_slot(&session, sequence, &Compound::root().get_fh())
            .await
            .ok()
            .unwrap();
    }
    kill_the_leader(&mut cluster);
    assert_eq!(
        on_slot(&session, 6, &mkdir("second")).await.status,
        Status::Ok
    );
    assert_eq!(
        on_slot(&session, 4, &mkdir("third")).await.status,
        Status::SeqMisordered
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_copy_of_a_refused_change_stays_refused() {
    let mut cluster = Cluster::of(3, 1).start();
    let session = quiet_session(&cluster).await;
    let remove = Compound::root().remove("later");
    assert_eq!(on_slot(&session, 1, &remove).await.status, Status::NoEnt);
    session.run(mkdir("later")).await.unwrap();
    kill_the_leader(&mut cluster);
    assert_eq!(on_slot(&session, 1, &remove).await.status, Status::NoEnt);
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_in_flight_when_the_leader_dies_each_happen_once() {
    let mut cluster = Cluster::of(3, 1).start();
    let (client, leader) = (client(&cluster).await, cluster.leader());
    let root = client.root();
    let held = client.open(root, "held", Open::CREATE).await.unwrap();
    held.lock(LockType::Write, 0, 10).await.unwrap();
    let victim = std::sync::Mutex::new(&mut cluster.mds[leader]);
    let (client, victim) = (&client, &victim);
    // Run twice, either step would fail: the first with EXIST, the second with NOENT.
    join_all((0..16).map(|worker| async move {
        for round in 0..20 {
            let (draft, name) = (
                format!("draft-{worker}-{round}"),
                format!("{worker}-{round}"),
            );
            client.mkdir(root, &draft, 0o755).await.unwrap();
            if (worker, round) == (0, 10) {
                victim.lock().unwrap().kill();
            }
            client.rename(root, &draft, root, &name).await.unwrap();
        }
    }))
    .await;
    assert_eq!(client.list(root).await.unwrap().len(), 16 * 20 + 1);

    let rival = client.open(root, "held", Open::WRITE).await.unwrap();
    assert_eq!(
        rival.lock(LockType::Read, 5, 1).await,
        Err(Status::Denied.into())
    );
    held.close().await.unwrap();
    assert_eq!(
        rival.test_lock(LockType::Write, 0, u64::MAX).await,
        Ok(None)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_is_usable_after_its_caller_gave_up() {
    let mut cluster = Cluster::of(1, 1).start();
    let session = quiet_session(&cluster).await;
    cluster.mds[0].pause();
    assert!(session.run(mkdir("abandoned")).now_or_never().is_none());
    cluster.mds[0].resume();
    // The same shape as the abandoned request, so the server could not tell them apart.
    let made = session.run(mkdir("wanted")).await.unwrap();
    let found = session
        .run(Compound::root().lookup("wanted").get_fh())
        .await
        .unwrap();
    assert_eq!(made.get_fh(), found.get_fh());
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_that_a_restarted_data_server_may_have_lost_are_sent_again_once() {
    let mut cluster = Cluster::of(1, 2).start();
    let client = client(&cluster).await;
    let data = bytes::Bytes::from(noise(1, 4 * MIB as usize));
    let file = client
        .open(client.root(), "file", Open::CREATE)
        .await
        .unwrap();
    file.write_at(0, data.clone(), Stable::Unstable)
        .await
        .unwrap();
    cluster.ds[0].kill();
    cluster.start();
    file.commit().await.unwrap();
    let traffic = client.traffic();
    assert_eq!(
        traffic.direct_bytes + traffic.through_mds_bytes,
        (4 + 2) * MIB
    );
    assert!(file.read_at(0, 5 * MIB as usize).await.unwrap() == data);
}
