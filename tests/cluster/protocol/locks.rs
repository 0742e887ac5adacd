//! Byte-range locks (RFC 5661, chapter 9), and what a lease has to do with them.

use std::time::{Duration, Instant};

use weft_client::{Compound, Options, Session};
use weft_harness::Cluster;
use weft_proto::nfs4::*;

use super::{open, start};
use crate::nfs::{callback, eventually, session, session_with, status};

const LEASE: Duration = Duration::from_secs(5);
const SHORT_LEASE: [&str; 2] = ["--lease", "5"];

/// One client's open of the file that all of a test's clients share.
struct Holder {
    session: Session,
    fh: Fh,
    open: Stateid,
}

impl Holder {
    async fn new(session: Session) -> Self {
        let (fh, open) = open(&session, "file").await;
        Self { session, fh, open }
    }

    /// One that does not renew its lease.
    async fn silent(cluster: &Cluster) -> Self {
        let options = Options {
            renew: false,
            ..Options::default()
        };
        Self::new(session_with(cluster, options).await).await
    }

    async fn await_lock(&self, offset: u64, length: u64) {
        let take = self.first_lock(LockType::Write, offset, length);
        eventually("a lease to end", async || {
            status(&self.session, &take).await == Status::Ok
        })
        .await;
    }

    fn first_lock(&self, kind: LockType, offset: u64, length: u64) -> Compound {
        let locker = Locker::New {
            open_seqid: 0,
            open_stateid: self.open,
            lock_seqid: 0,
            owner: StateOwner::default(),
        };
        Compound::at(&self.fh).op(Op::Lock(LockArgs {
            kind,
            reclaim: false,
            offset,
            length,
            locker,
        }))
    }

    async fn lock(&self, offset: u64, length: u64) -> Stateid {
        let lock = self.first_lock(LockType::Write, offset, length);
        let response = self.session.run(lock).await.unwrap();
        response.lock().unwrap().latest()
    }

    async fn unlock(&self, stateid: Stateid, offset: u64, length: u64) -> Status {
        let unlock = Op::LockU(LockUArgs {
            kind: LockType::Write,
            seqid: 0,
            stateid,
            offset,
            length,
        });
        status(&self.session, Compound::at(&self.fh).op(unlock)).await
    }

    /// The offset and length of the lock that is in the way of one on this byte.
    async fn obstacle(&self, offset: u64) -> Option<(u64, u64)> {
        let test = Op::LockT(LockTArgs {
            kind: LockType::Read,
            offset,
            length: 1,
            owner: StateOwner::default(),
        });
        let response = self.session.call(Compound::at(&self.fh).op(test)).await;
        let response = response.unwrap();
        match (response.status, response.detail) {
            (Status::Ok, _) => None,
            (_, Some(Detail::Denied(lock))) => Some((lock.offset, lock.length)),
            (status, _) => panic!("{status:?}"),
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unlock_splits_a_lock_and_a_close_frees_the_rest() {
    let (cluster, first) = start().await;
    let holder = Holder::new(first).await;
    let rival = Holder::new(session(&cluster).await).await;
    let locked = holder.lock(10, u64::MAX).await;
    assert_eq!(holder.unlock(locked, 20, 5).await, Status::Ok);
    assert_eq!(rival.obstacle(9).await, None);
    assert_eq!(rival.obstacle(19).await, Some((10, 10)));
    assert_eq!(rival.obstacle(20).await, None);
    assert_eq!(rival.obstacle(25).await, Some((25, u64::MAX)));
    assert_eq!(holder.obstacle(25).await, None);

    let close = Compound::at(&holder.fh).close(holder.open);
    assert_eq!(status(&holder.session, close).await, Status::Ok);
    assert_eq!(rival.obstacle(25).await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_waiter_is_called_back_by_the_next_leader_when_the_lock_is_free() {
    let mut cluster = Cluster::of(3, 1).start();
    let holder = Holder::new(session(&cluster).await).await;
    let waiter = Holder::new(session(&cluster).await).await;
    let mut callbacks = waiter.session.callbacks();
    let locked = holder.lock(0, 10).await;
    let wait = waiter.first_lock(LockType::WriteWait, 5, 10);
    assert_eq!(status(&waiter.session, &wait).await, Status::Denied);

    let leader = cluster.leader();
    cluster.mds[leader].kill();
    eventually("the waiter's new backchannel", async || {
        let response = waiter.session.run(Compound::root()).await.unwrap();
        response.sequence().unwrap().flags == 0
    })
    .await;
    assert_eq!(waiter.obstacle(5).await, Some((0, 10)));
    assert_eq!(holder.unlock(locked, 0, 10).await, Status::Ok);
    let told = callback(&mut callbacks, |op| match op {
        CbOp::NotifyLock(args) => Some(args.fh),
        _ => None,
    });
    assert_eq!(told.await, waiter.fh);
    assert_eq!(status(&waiter.session, &wait).await, Status::Ok);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_silent_client_keeps_its_lock_until_another_needs_it() {
    let cluster = Cluster::of(1, 1).mds_args(&SHORT_LEASE).start();
    let spared = Holder::silent(&cluster).await;
    let kept = spared.lock(0, 10).await;
    // This lease ends after the first.
    let evicted = Holder::silent(&cluster).await;
    let lost = evicted.lock(10, 10).await;
    let rival = Holder::new(session(&cluster).await).await;
    rival.await_lock(10, 10).await;

    assert_eq!(spared.unlock(kept, 0, 5).await, Status::Ok);
    assert_eq!(rival.obstacle(5).await, Some((5, 5)));
    let late = Compound::at(&evicted.fh).write(lost, 10, Stable::FileSync, "late");
    let late = evicted.session.send(late).await;
    assert!(!late.is_ok_and(|response| response.status == Status::Ok));
}

#[tokio::test(flavor = "multi_thread")]
async fn time_for_which_the_leader_was_stopped_does_not_count_against_a_lease() {
    let mut cluster = Cluster::of(1, 1).mds_args(&SHORT_LEASE).start();
    let holder = Holder::silent(&cluster).await;
    let rival = Holder::new(session(&cluster).await).await;
    holder.lock(0, 1).await;
    cluster.mds[0].pause();
    // The fault itself is a length of time.
    tokio::time::sleep(LEASE).await;
    let resumed = Instant::now();
    cluster.mds[0].resume();
    rival.await_lock(0, 1).await;
    assert!(resumed.elapsed() >= LEASE);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_has_time_to_notice_that_its_relay_is_gone() {
    let mut cluster = Cluster::of(3, 1).mds_args(&SHORT_LEASE).start();
    let rival = Holder::new(session(&cluster).await).await;
    // The time that clients get at the start of a term is over once this lock is lost.
    Holder::silent(&cluster).await.lock(0, 1).await;
    rival.await_lock(0, 1).await;
    let holder = Holder::silent(&cluster).await;
    let (follower, killed) = ((cluster.leader() + 1) % 3, Instant::now());
    cluster.mds[follower].kill();
    holder.lock(1, 1).await;
    rival.await_lock(1, 1).await;
    assert!(killed.elapsed() >= 2 * LEASE);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_keeps_the_lease_period_that_it_was_told_of() {
    let mut cluster = Cluster::of(1, 1).mds_args(&["--lease", "10"]).start();
    let holder = Holder::silent(&cluster).await;
    holder.lock(0, 1).await;
    cluster.mds[0].kill();
    cluster.mds[0]
        .args
        .splice(..2, SHORT_LEASE.map(String::from));
    let restarted = Instant::now();
    cluster.start();
    let rival = Holder::new(session(&cluster).await).await;
    rival.await_lock(0, 1).await;
    assert!(restarted.elapsed() >= 2 * LEASE);
}
