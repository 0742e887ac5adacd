//! A data server's heartbeat: admission, its lease, and what its primaries have to say.

use std::{collections::BTreeSet, net::SocketAddr, time::Duration};

use tonic::Status;
use weft_proto::{
    control::v1::{
        GrantEra, HeartbeatReply, HeartbeatRequest, ReplicaGroup,
        heartbeat_reply::{Assignment, Peer},
    },
    format::Format,
    id::{DsId, GroupId},
};

use super::{
    Fleet, plan,
    roster::{LEASE, Roster},
    topology::{Edit, Server, Topology},
};

/// The most data servers in one cluster.
const SERVERS_MAX: usize = 4096;

impl Fleet {
    pub(crate) async fn heartbeat(
        &self,
        request: HeartbeatRequest,
    ) -> Result<HeartbeatReply, Status> {
        let (id, known_revision) = (DsId(request.ds), request.revision);
        let ((reply, topology, mds, format), ticket) = self.leader.transact(|txn| {
            let reply = self.edit(txn, |edit| self.hear(edit, request));
            let (mds, format) = (crate::replica::addresses(txn), crate::replica::format(txn));
            (reply, self.topology(txn), mds, format)
        })?;
        self.heard.send_replace(());
        ticket.await?;
        let revision = topology.header.revision;
        Ok(HeartbeatReply {
            revision,
            mds,
            format: format.number(),
            assignment: (revision != known_revision).then(|| assignment(&topology, id)),
            ..reply?
        })
    }

    fn hear(&self, edit: &mut Edit, request: HeartbeatRequest) -> Result<HeartbeatReply, Status> {
        let (id, now) = (DsId(request.ds), self.env.uptime());
        let mut roster = self.roster.lock();
        if request.cluster != 0 && request.cluster != self.leader.cluster().0 {
            return Err(Status::failed_precondition(
                "the directory belongs to another cluster; check --mds, or give an empty --dir",
            ));
        }
        admit(edit, &roster, &request, now)?;
        register(edit, &request);
        let discard = (request.stored.iter())
            .filter(|stored| may_discard(edit, id, stored))
            .map(|stored| stored.id)
            .collect();
        edit.announce |= !roster.is_live(id, now);
        roster.hear(request, now);
        plan::take_reports(edit, &roster, id, now);
        Ok(HeartbeatReply {
            cluster: self.leader.cluster().0,
            era: Some(GrantEra {
                term: self.leader.term().0,
                cuts: roster.cuts(id),
            }),
            lease_milliseconds: LEASE.as_millis() as u32,
            discard,
            restoring: edit.groups.values().any(|group| group.restored),
            repair_bytes_per_second: self.settings.repair_bytes_per_second,
            ..HeartbeatReply::default()
        })
    }
}

fn admit(
    edit: &Edit,
    roster: &Roster,
    request: &HeartbeatRequest,
    now: Duration,
) -> Result<(), Status> {
    let id = DsId(request.ds);
    if edit.removed.contains(&id) {
        return Err(Status::failed_precondition(
            "this data server was removed from the cluster; give an empty --dir to add it anew",
        ));
    }
    if id.0 == 0 || request.nfs_address.parse::<SocketAddr>().is_err() {
        return Err(Status::invalid_argument("no id or no NFS address"));
    }
    let Some(known) = edit.servers.get(&id) else {
        return match edit.servers.len() {
            ..SERVERS_MAX => Ok(()),
            _ => Err(Status::failed_precondition(format!(
                "the cluster has its limit of {SERVERS_MAX} data servers; remove one first"
            ))),
        };
    };
    if known.incarnation == request.incarnation {
        return Ok(());
    }
    if request.stopping {
        return Err(Status::aborted("a later incarnation has registered"));
    }
    if known.control_address != request.control_address && roster.is_live(id, now) {
        return Err(Status::already_exists(format!(
            "data server {id} still has a lease at {}; if that one is running, this directory \
             is a copy of its own and must not be used",
            known.control_address
        )));
    }
    Ok(())
}

fn register(edit: &mut Edit, request: &HeartbeatRequest) {
    let id = DsId(request.ds);
    let old = edit.servers.get(&id).cloned();
    let new = Server {
        control_address: request.control_address.clone(),
        nfs_address: request.nfs_address.clone(),
        zone: request.zone.clone(),
        incarnation: request.incarnation,
        up: true,
        draining: old.as_ref().is_some_and(|old| old.draining),
    };
    if old.as_ref() == Some(&new) {
        return;
    }
    if (old.as_ref()).is_none_or(|old| !old.up || old.control_address != new.control_address) {
        tracing::info!(%id, host = new.control_address, "a data server is up");
    }
    match old {
        None if !edit.groups.is_empty() => edit.header_mut().rebalancing = true,
        Some(old) if old.incarnation != new.incarnation => {
            // What another member has lost, it gets back from the primary.
            if edit.groups_of(id).any(|group| group.primary == id.0) {
                edit.raise_verifier();
            }
            // New epochs void whatever was reported by, or about, the incarnation before. They
            // also keep versions rising, since a process counts them from the start.
            for group in edit.snapshot().groups_of(id) {
                if group.members.len() > 1 || edit.format >= Format::CHECKED {
                    edit.put_group(group.clone());
                }
            }
        }
        _ => {}
    }
    edit.put_server(id, new);
    edit.announce = true;
}

/// Whether the data that a server holds for a group is needed no more. What it held before a
/// restore may be newer than anything that the tables know of, so that stays.
fn may_discard(edit: &Edit, id: DsId, stored: &ReplicaGroup) -> bool {
    edit.groups.get(&GroupId(stored.id)).is_some_and(|group| {
        group.member(id).is_none() && group.primary != 0 && stored.epoch > edit.generation.floor()
    })
}

fn assignment(topology: &Topology, id: DsId) -> Assignment {
    let groups: Vec<_> = topology.groups_of(id).cloned().collect();
    let members: BTreeSet<_> = groups.iter().flat_map(ReplicaGroup::member_ids).collect();
    let peer = |id: DsId| {
        topology.servers.get(&id).map(|server| Peer {
            ds: id.0,
            control_address: server.control_address.clone(),
            incarnation: server.incarnation,
            up: server.up,
            rollbacks: 0,
        })
    };
    Assignment {
        peers: members.into_iter().filter_map(peer).collect(),
        groups,
    }
}
