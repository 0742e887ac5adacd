//! Which data servers may have a lease, and what the tables record of them.

use std::{net::SocketAddr, time::Duration};

use tonic::Status;
use weft_proto::{
    control::{DS_REMOVED, v1::HeartbeatRequest},
    format::Format,
    id::DsId,
};

use super::{
    directory::Age,
    roster::{Claim, Roster},
    topology::{Edit, Server},
};

/// The most data servers in one cluster.
const SERVERS_MAX: usize = 4096;

/// The metadata servers may be new ones, started where those of the directory's cluster were.
pub(super) fn of_another_cluster(request: &HeartbeatRequest) -> Status {
    let remedy = match request.groups.is_empty() {
        true => "it holds no files, so check --mds, or move it aside to join this cluster",
        false => {
            "it may hold the only copy of that cluster's files, so keep it: check --mds and the \
             metadata servers' --dir, or see `weft restore --help` if their metadata is lost"
        }
    };
    Status::failed_precondition(format!(
        "the directory belongs to another cluster, {:016x}; {remedy}",
        request.cluster
    ))
}

pub(super) fn admit(
    edit: &Edit,
    roster: &mut Roster,
    request: &HeartbeatRequest,
    age: Age,
    now: Duration,
) -> Result<(), Status> {
    let id = DsId(request.ds);
    if edit.removed.contains(&id) {
        return Err(Status::failed_precondition(format!(
            "{DS_REMOVED}, and its directory cannot join again; a new server needs a --dir of its own"
        )));
    }
    if Format::new(request.format) < edit.format {
        return Err(Status::failed_precondition(format!(
            "the cluster has format {}, and this data server's release supports only format {}; \
             start it with the release that the metadata servers run",
            edit.format,
            Format::new(request.format)
        )));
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
        let has_stopped = roster.report(id).is_some_and(|last| last.stopping);
        return match has_stopped && !request.stopping {
            true => Err(Status::aborted("this incarnation has said farewell")),
            false => Ok(()),
        };
    }
    if request.stopping {
        return Err(Status::aborted("a later incarnation has registered"));
    }
    if known.control_address == request.control_address && age != Age::Older {
        return Ok(());
    }
    let host = &known.control_address;
    match roster.claim(id, request.incarnation, known.up, now) {
        Claim::Vacant => Ok(()),
        // One late heartbeat of an incarnation that is gone must not pass for an old directory.
        Claim::First if age == Age::Older => Err(Status::already_exists(format!(
            "this directory is older than the one that data server {id} last had at {host}"
        ))),
        Claim::First => Ok(()),
        Claim::Leased => Err(Status::already_exists(format!(
            "data server {id} still has a lease at {host}; if that one is running, this directory \
             is a copy of its own and must not be used"
        ))),
        Claim::Refuted => Err(Status::failed_precondition(format!(
            "data server {id} is running at {host}, and this directory is a copy of its own; \
             a further data server needs a --dir of its own"
        ))),
    }
}

pub(super) fn register(edit: &mut Edit, request: &HeartbeatRequest) {
    let id = DsId(request.ds);
    let old = edit.servers.get(&id).cloned();
    let is_checked = edit.format >= Format::CHECKED;
    let new = Server {
        control_address: request.control_address.clone(),
        nfs_address: request.nfs_address.clone(),
        zone: request.zone.clone(),
        incarnation: request.incarnation,
        // A server whose disk hangs may say farewell only after its lease has ended.
        up: !request.stopping || old.as_ref().is_none_or(|old| old.up),
        last_words: match request.stopping && is_checked {
            true => request.trouble.clone(),
            false => String::new(),
        },
        ..old.clone().unwrap_or_default()
    };
    if old.as_ref() == Some(&new) {
        return;
    }
    if (old.as_ref())
        .is_none_or(|old| new.up && !old.up || old.control_address != new.control_address)
    {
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
            // also keep versions rising, since a process counts them from the start. A
            // directory that has a version draws them even for metadata from an older backup.
            let draws_versions = is_checked || request.directory_version.is_some();
            for group in edit.snapshot().groups_of(id) {
                if group.members.len() > 1 || draws_versions {
                    edit.put_group(group.clone());
                }
            }
        }
        _ => {}
    }
    edit.put_server(id, new);
    edit.announce = true;
}
