//! What a server does when its replica is damaged.
//!
//! It takes no further part under its old identity, since it may have lost votes and entries that
//! others count on. Once a leader shows that a majority goes on without it, it sets its files aside
//! and joins as a new member. Until then it changes nothing: its files may be the best that is left.

use std::{collections::VecDeque, io, iter, sync::atomic::Ordering::Relaxed, time::Duration};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;
use weft_proto::control::v1::{
    MdsRole, MdsStatus, StatusRequest, StatusResponse, admin_client::AdminClient,
};

use super::{
    Fault, Replica, Seeds,
    log::segment,
    mark::{Mark, Stored},
    storage::{Home, STORE, Storage},
};

/// Long enough for peers that were started at about the same time to elect a leader.
const MAJORITY_WAIT: Duration = Duration::from_secs(20);
/// A server that knows of no other waits this long for a leader to call.
const CALLER_WAIT: Duration = Duration::from_secs(3);
const STATUS_TIMEOUT: Duration = Duration::from_secs(3);
const ASK_PAUSE: Duration = Duration::from_millis(300);
/// A disk that is damaged more often than this in [`REBUILDS_PERIOD`] is given up.
const REBUILDS_MAX: usize = 5;
const REBUILDS_PERIOD: Duration = Duration::from_secs(3600);

/// When this process has lately rebuilt its replica.
#[derive(Default)]
pub(super) struct Rebuilds(VecDeque<Instant>);

impl Rebuilds {
    fn admit(&mut self) -> bool {
        self.0.retain(|time| time.elapsed() < REBUILDS_PERIOD);
        self.0.push_back(Instant::now());
        self.0.len() <= REBUILDS_MAX
    }
}

impl Replica {
    /// Gives an empty replica that belongs to the cluster, in place of the one that has `damage`.
    pub(super) async fn rebuild(
        &self,
        home: &Home,
        seeds: &Seeds,
        damage: io::Error,
        rebuilds: &mut Rebuilds,
    ) -> Result<(Storage, Stored), Fault> {
        if !rebuilds.admit() {
            return Err(Fault::Failing(damage));
        }
        tracing::error!("{damage}; serving nothing until a leader confirms a majority without it");
        let Some(report) = self.await_majority(seeds).await else {
            return Err(Fault::Damaged(damage));
        };
        self.acquaint(report.mds.iter().map(|member| &*member.address));
        let mut mark = Mark::new(self.env.random().max(1));
        (mark.cluster, mark.generation) = (report.cluster, report.generation);
        let home = home.clone();
        let fresh = self.env.blocking(move || start_afresh(&home, mark)).await;
        let fresh = fresh.map_err(Fault::Disk)?;
        self.rebuilds.fetch_add(1, Relaxed);
        tracing::warn!("set the damaged files aside; joining again under a new identity");
        Ok(fresh)
    }

    /// The answer of a node that waits for a leader to confirm a majority.
    pub(super) fn in_quarantine(&self) -> Status {
        Status::unavailable(format!(
            "{} is damaged, and waits for a majority to rebuild it; start the other metadata \
             servers, or see `weft restore --help`",
            self.address
        ))
    }

    async fn await_majority(&self, seeds: &Seeds) -> Option<StatusResponse> {
        let began = Instant::now();
        loop {
            let others = self.contacts(seeds);
            let ask = async |address: &String| {
                let mut client = AdminClient::new(self.env.channel(address));
                let status = client.status(StatusRequest { local: false });
                Some(
                    timeout(STATUS_TIMEOUT, status)
                        .await
                        .ok()?
                        .ok()?
                        .into_inner(),
                )
            };
            let mut reports = join_all(others.iter().map(ask)).await.into_iter().flatten();
            if let Some(report) = reports.find(|it| goes_on_without(it, self.id(), &self.address)) {
                return Some(report);
            }
            let is_alone = self.contacts(seeds).is_empty();
            if began.elapsed() > if is_alone { CALLER_WAIT } else { MAJORITY_WAIT } {
                return None;
            }
            sleep(ASK_PAUSE).await;
        }
    }
}

/// A leader shows a member as unreachable only after more than a lease, so the quorum that
/// confirmed such a report did not include it. The id may be unknown, or another server's.
fn goes_on_without(report: &StatusResponse, id: u64, address: &str) -> bool {
    let is_this = |it: &&MdsStatus| it.address == address || it.id == id && !it.reachable;
    let mut places = report.mds.iter().filter(is_this).peekable();
    let voters = || report.mds.iter().filter(|it| it.role() != MdsRole::Learner);
    report.leader.is_some()
        && places.peek().is_some()
        && places.all(|it| !it.reachable)
        && voters().filter(|it| it.reachable).count() * 2 > voters().count()
}

/// A crash part-way leaves a directory that is still damaged, or one that knows its cluster. It
/// never leaves a blank one, which might found another.
fn start_afresh(home: &Home, mark: Mark) -> io::Result<(Storage, Stored)> {
    let (disk, segments) = (&home.disk, segment::list(&*home.disk)?);
    disk.discard_aside();
    disk.set_aside(STORE)?;
    let storage = home.open()?;
    let stored = mark.write(&*storage.store, false, iter::empty())?;
    (segments.into_iter()).try_for_each(|number| disk.set_aside(&segment::name(number)))?;
    Ok((storage, stored))
}

#[test]
fn only_a_leader_with_a_majority_of_the_others_lets_a_server_start_afresh() {
    let allows = |leader: bool, reachable: &[bool], id, address| {
        let member = |(id, &reachable): (u64, &bool)| MdsStatus {
            id,
            address: format!("mds{id}"),
            reachable,
            ..MdsStatus::default()
        };
        let report = StatusResponse {
            leader: leader.then(String::new),
            mds: (1..).zip(reachable).map(member).collect(),
            ..StatusResponse::default()
        };
        goes_on_without(&report, id, address)
    };
    assert!(allows(true, &[false, true, true], 1, "mds1"));
    assert!(allows(true, &[false, true, true], 0, "mds1"));
    assert!(allows(true, &[false, true, true], 2, "mds1"));
    assert!(allows(true, &[false, true, true], 1, "moved"));
    assert!(!allows(true, &[false, true, true], 9, "removed"));
    assert!(!allows(false, &[false, true, true], 1, "mds1"));
    assert!(!allows(true, &[true, true, true], 1, "mds1"));
    assert!(!allows(true, &[false, true, false], 1, "mds1"));
    assert!(!allows(true, &[false, true], 1, "mds1"));
}
