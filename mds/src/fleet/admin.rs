//! What an operator can do to the data servers: drain, remove and rebalance.

use std::collections::BTreeSet;

use tokio::time::timeout;
use tonic::Status;
use weft_proto::{
    control::v1::{DrainRequest, RemoveDsRequest, ReplicaGroup, finding::Kind},
    id::{DsId, FileId, GroupId},
    net::Address,
};

use super::{
    Fleet,
    fsck::{FILES_PER_STEP, Findings},
    roster::LEASE,
    topology::{Edit, Server, Topology},
};
use crate::data;

impl Fleet {
    /// Changes the tables, and waits until that is committed.
    async fn commit<T>(
        &self,
        work: impl FnOnce(&mut Edit) -> Result<T, Status>,
    ) -> Result<T, Status> {
        self.leader.run(|txn| self.edit(txn, work)).await?
    }

    pub(super) async fn drain(&self, request: DrainRequest) -> Result<DsId, Status> {
        self.commit(|edit| {
            let id = find(edit, &request.server, |server| server.up)?;
            let server = edit
                .servers
                .get(&id)
                .ok_or_else(|| unknown(&request.server))?;
            if !request.cancel && !server.draining {
                check_room_without(edit, id, request.force)?;
            }
            let server = Server {
                draining: !request.cancel,
                ..server.clone()
            };
            edit.put_server(id, server);
            Ok(id)
        })
        .await
    }

    pub(super) async fn rebalance(&self, cancel: bool) -> Result<(), Status> {
        self.commit(|edit| {
            edit.header_mut().rebalancing = !cancel;
            Ok(())
        })
        .await
    }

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
        let check = |edit: &Edit| match edit.groups_of(id).next() {
            Some(_) if !request.lost => Err(Status::failed_precondition(format!(
                "data server {host} still holds data; run `weft drain {host}` first, or pass \
                 --lost if its disk is gone"
            ))),
            Some(_) if self.has_lease(id) => Err(Status::failed_precondition(format!(
                "data server {host} is running; `weft drain {host}` moves its data safely, and \
                 --lost is for one that is down for good"
            ))),
            _ => Ok(only_copies(edit, id)),
        };
        let lost = self.commit(|edit| check(edit)).await?;
        let count = self.give_up(&lost, request.force, findings).await?;
        if count > 0 && !request.force {
            return Err(Status::failed_precondition(format!(
                "data server {host} has the only current copy of part of {count} file(s); start \
                 it again, or pass --force to give that data up"
            )));
        }
        self.commit(|edit| {
            if !check(edit)?.is_subset(&lost) {
                return Err(Status::aborted(
                    "another data server failed meanwhile; run this again",
                ));
            }
            forget(edit, id);
            Ok(())
        })
        .await
    }

    /// Names the files that may have data in `groups`, and counts them. With `for_good`, that data
    /// is an error to read from then on, even if no report of it ever reached the leader.
    async fn give_up(
        &self,
        groups: &BTreeSet<GroupId>,
        for_good: bool,
        findings: &Findings,
    ) -> Result<usize, Status> {
        let (mut count, mut after) = (0, Some(FileId(0)).filter(|_| !groups.is_empty()));
        while let Some(start) = after {
            let step = self.leader.run(|txn| {
                let (files, next) = data::files(txn, start, FILES_PER_STEP);
                let generation = self.leader.generation();
                let affected = (files.iter().map(|facts| FileId(facts.file)))
                    .filter(|&file| data::lose(txn, file, groups, generation, for_good));
                (affected.collect::<Vec<_>>(), next)
            });
            let (affected, next) = step.await?;
            self.name(Kind::Damaged, &affected, findings).await?;
            (count, after) = (count + affected.len(), next);
            tokio::task::yield_now().await;
        }
        Ok(count)
    }
}

fn unknown(text: &str) -> Status {
    Status::not_found(format!(
        "there is no data server {text}; `weft status` lists them"
    ))
}

/// The data server that an operator means. Of several at one address, `is_meant` picks.
fn find(
    topology: &Topology,
    text: &str,
    is_meant: impl Fn(&Server) -> bool,
) -> Result<DsId, Status> {
    // After a restore, a group may be waiting for a server that never registers.
    let is_restoring = topology.groups.values().any(|group| group.restored);
    let is_known = |id: &DsId| topology.servers.contains_key(id) || is_restoring;
    if let Some(id) = text.parse().ok().map(DsId).filter(is_known) {
        return Ok(id);
    }
    let wanted = Address::parse(text, 1).map_err(|it| Status::invalid_argument(it.to_string()))?;
    let matches = |address: &String| {
        let address = Address::parse(address, 1);
        address.is_ok_and(|it| it.host == wanted.host && [1, it.port].contains(&wanted.port))
    };
    let mut found: Vec<_> = (topology.servers.iter())
        .filter(|(_, server)| matches(&server.control_address) || matches(&server.nfs_address))
        .collect();
    if found
        .windows(2)
        .all(|it| it[0].1.control_address == it[1].1.control_address)
        && found.iter().any(|(_, server)| is_meant(server))
    {
        found.retain(|(_, server)| is_meant(server));
    }
    match found[..] {
        [] => Err(unknown(text)),
        [(&id, _)] => Ok(id),
        _ => {
            let describe = |(id, it): &(&DsId, &Server)| format!("{id} at {}", it.control_address);
            let choices: Vec<_> = found.iter().map(describe).collect();
            Err(Status::invalid_argument(format!(
                "{text} could be any of the data servers {}; give HOST:PORT or the id",
                choices.join(", ")
            )))
        }
    }
}

fn check_room_without(topology: &Topology, id: DsId, force: bool) -> Result<(), Status> {
    let left = topology.able_servers() - 1;
    let wanted = topology.groups_of(id).map(|group| group.copies).max();
    match wanted {
        Some(_) if left == 0 => Err(Status::failed_precondition(
            "no other data server could take its data; add one first",
        )),
        Some(wanted) if left < wanted as usize && !force => {
            Err(Status::failed_precondition(format!(
                "{wanted} copies are wanted and only {left} data server(s) would be left; add one \
             first, or pass --force to keep fewer copies"
            )))
        }
        _ => Ok(()),
    }
}

fn only_copies(topology: &Topology, id: DsId) -> BTreeSet<GroupId> {
    let groups = topology
        .groups_of(id)
        .filter(|it| it.in_sync_ids().eq([id]));
    groups.map(|group| GroupId(group.id)).collect()
}

/// Takes a server that cannot be serving out of the tables. A group that is left with no copy in
/// sync has no primary, until the plan finds it an empty one.
fn forget(edit: &mut Edit, id: DsId) {
    for group in edit.snapshot().groups_of(id) {
        let mut group: ReplicaGroup = group.clone();
        group.members.retain(|member| member.ds != id.0);
        if group.primary == id.0 {
            let heir = group.in_sync_ids().next();
            (group.primary, group.handover) = (heir.map_or(0, |heir| heir.0), false);
        }
        edit.put_group(group);
    }
    edit.remove_server(id);
}
