//! Forgetting a data server, and giving up what only it had.

use std::collections::{BTreeMap, BTreeSet};

use tokio::time::timeout;
use tonic::Status;
use weft_proto::{
    control::v1::{RemoveDsRequest, ReplicaGroup, finding::Kind},
    format::Format,
    id::{DsId, Epoch, FileId, GroupId},
};

use super::{
    Fleet,
    admin::find,
    directory,
    findings::Findings,
    fsck::FILES_PER_STEP,
    members,
    roster::LEASE,
    scrub,
    topology::{Edit, Server},
};
use crate::{
    data::{self, Remnant},
    store::Txn,
};

/// The groups that lose their last current copy, each with the member that is to lead in its place.
type Heirs = BTreeMap<GroupId, (Option<DsId>, Remnant)>;

/// The files that may lose data.
#[derive(Default)]
struct Toll {
    count: usize,
    unsettled: Vec<FileId>,
}

impl Fleet {
    pub(super) async fn remove_ds(
        &self,
        request: RemoveDsRequest,
        findings: &Findings,
    ) -> Result<(), Status> {
        let host = &request.server;
        let is_meant = |server: &Server| {
            if request.lost {
                !server.up
            } else {
                server.draining
            }
        };
        let id = self.commit(|edit| find(edit, host, is_meant)).await?;
        if request.lost {
            // It may have died only a moment ago.
            let _ = timeout(2 * LEASE, self.lease_ended(id)).await;
        }
        let survey = |txn: &mut Txn<'_>| {
            let lease_end = self.roster.lock().lease_end(id);
            match self.topology(txn).groups_of(id).next() {
                Some(_) if !request.lost => Err(Status::failed_precondition(format!(
                    "data server {host} still holds data; run `weft drain {host}` first, or pass \
                     --lost if its disk is gone"
                ))),
                Some(_) if self.has_lease(id) => Err(Status::failed_precondition(format!(
                    "data server {host} is running; `weft drain {host}` moves its data safely, \
                     and --lost is for one that is down for good"
                ))),
                _ => Ok((self.heirs(txn, id), lease_end)),
            }
        };
        let (heirs, lease_end) = self.leader.run(survey).await??;
        let toll = self.give_up(&heirs, request.force, findings).await?;
        if toll.count > 0 && !request.force {
            return Err(Status::failed_precondition(format!(
                "data server {host} has the only current copy of part of {} file(s); start it \
                 again, or pass --force to give that data up",
                toll.count
            )));
        }
        let conclude = |txn: &mut Txn<'_>| match survey(txn)? {
            (now, _) if now.iter().any(|(id, heir)| heirs.get(id) != Some(heir)) => Err(
                Status::aborted("another data server failed meanwhile; run this again"),
            ),
            (now, end) if !now.is_empty() && end != lease_end => Err(Status::aborted(format!(
                "data server {host} was up meanwhile; run this again"
            ))),
            (now, _) => {
                self.forget(txn, id, &now, &toll.unsettled);
                Ok(())
            }
        };
        self.leader.run(conclude).await?
    }

    /// A copy that is behind can take over only where recorded versions tell its stale files from
    /// the rest: if it left sync in format 2, or every component's version has been recorded.
    fn heirs(&self, txn: &Txn<'_>, id: DsId) -> Heirs {
        let topology = self.topology(txn);
        let heir = |group: &ReplicaGroup| {
            let is_converted = scrub::is_converted(txn, GroupId(group.id));
            let others = group.members.iter().filter(|it| it.ds != id.0);
            let heir = others
                .filter(|it| !group.restored && (it.behind_since != 0 || is_converted))
                .max_by_key(|it| (it.behind_since, self.has_lease(DsId(it.ds))));
            heir.map_or((None, Remnant::Nothing), |it| {
                (Some(DsId(it.ds)), Remnant::Behind(Epoch(it.behind_since)))
            })
        };
        (topology.groups_of(id))
            .filter(|group| members::current_ids(group).eq([id]))
            .map(|group| (GroupId(group.id), heir(group)))
            .collect()
    }

    /// Names the files that may lose data. With `for_good`, that data is an error to read from then
    /// on, even if no report of it ever reached the leader.
    async fn give_up(
        &self,
        heirs: &Heirs,
        for_good: bool,
        findings: &Findings,
    ) -> Result<Toll, Status> {
        let remnants = heirs.iter().map(|(&id, heir)| (id, heir.1)).collect();
        let mut toll = Toll::default();
        let mut after = Some(FileId(0)).filter(|_| !heirs.is_empty());
        while let Some(start) = after {
            let step = self.leader.run(|txn| {
                let (files, next) = data::files(txn, start, FILES_PER_STEP);
                let mut affected = Vec::new();
                for file in files.iter().map(|facts| FileId(facts.file)) {
                    let loss = data::lose(txn, file, &remnants, self.leader.generation(), for_good);
                    affected.extend(loss.is_possible.then_some(file));
                    toll.unsettled.extend(loss.is_unsettled.then_some(file));
                }
                (affected, next)
            });
            let (affected, next) = step.await?;
            self.name(Kind::Damaged.into(), &affected, findings).await?;
            (toll.count, after) = (toll.count + affected.len(), next);
            tokio::task::yield_now().await;
        }
        Ok(toll)
    }

    /// Takes a server that cannot be serving out of the tables. A group that is left with neither
    /// a current copy nor an heir has no primary, until the plan finds it an empty one.
    fn forget(&self, txn: &mut Txn<'_>, id: DsId, heirs: &Heirs, unsettled: &[FileId]) {
        let heir_of = |group| heirs.get(&group).and_then(|heir| heir.0);
        self.edit(txn, |edit| {
            for group in edit.snapshot().groups_of(id) {
                let mut group = group.clone();
                members::disown(&mut group, id);
                group.members.retain(|member| member.ds != id.0);
                if let Some(heir) = heir_of(GroupId(group.id)) {
                    members::appoint(&mut group, Some(heir));
                }
                edit.put_group(group);
            }
            note_size(edit);
            edit.remove_server(id);
        });
        directory::forget(txn, id);
        let inherited = heirs.keys().copied().filter(|&it| heir_of(it).is_some());
        let inherited = BTreeSet::from_iter(inherited);
        data::outdate(txn, unsettled, &inherited);
        // A grant that an heir has for another stripe holds the versions of an earlier day.
        for heir in BTreeSet::from_iter(heirs.values().filter_map(|heir| heir.0)) {
            self.cut_off(heir);
        }
        if !heirs.is_empty() && crate::replica::format(txn) >= Format::CHECKED {
            scrub::suspect(txn, inherited.into_iter().chain([scrub::WHOLE_CHECK]));
        }
    }
}

/// Remembers how many servers were meant to hold copies. One that took another's address took its
/// place, so the two count once.
fn note_size(edit: &mut Edit) {
    let able = edit.servers.values().filter(|server| !server.draining);
    let count = BTreeSet::from_iter(able.map(|server| &server.control_address)).len() as u32;
    edit.header_mut().servers_expected = edit.header.servers_expected.max(count);
}
