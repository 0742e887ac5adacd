//! Data that belongs to no file: single components, and whole groups that a restore has forgotten.

use std::time::Duration;

use tokio::time::timeout;
use tonic::Status;
use weft_proto::{
    control::v1::{ComponentName, RemoveRequest, ReplicaGroup, finding::Kind, remove_request},
    id::{DsId, FileId, Generation, GroupId},
};

use super::{Fleet, Primary, fsck::Check, roster::Roster, topology::Topology};
use crate::data::removal::REMOVALS;

/// How long data servers have to measure their forgotten groups, and to delete them.
const MEASURE_PATIENCE: Duration = Duration::from_secs(10);
const DELETE_PATIENCE: Duration = Duration::from_secs(60);

/// Whether the group was founded after the backup from which the tables were restored. Its id is of
/// an earlier generation, so no group will have it again.
pub(super) fn is_forgotten(topology: &Topology, generation: Generation, id: GroupId) -> bool {
    id.0 <= generation.floor() && !topology.groups.contains_key(&id)
}

/// One server's copy of a forgotten group.
struct Stray {
    server: DsId,
    group: GroupId,
    used_bytes: Option<u64>,
}

impl Fleet {
    fn strays(&self, topology: &Topology, roster: &Roster) -> Vec<Stray> {
        let (generation, now) = (self.leader.generation(), self.env.uptime());
        let live = (topology.servers.keys()).filter(|&&id| roster.is_live(id, now));
        let of_server = |&server: &DsId| {
            let stored = roster.report(server).into_iter().flat_map(|it| &it.stored);
            let stray = move |record: &ReplicaGroup| Stray {
                server,
                group: GroupId(record.id),
                used_bytes: (roster.group_report(server, record)).and_then(|it| it.used_bytes),
            };
            stored.map(stray)
        };
        (live.flat_map(of_server))
            .filter(|stray| is_forgotten(topology, generation, stray.group))
            .collect()
    }

    /// The strays, once `is_done` holds of them all or the time is up.
    async fn await_strays(
        &self,
        topology: &Topology,
        patience: Duration,
        is_done: impl Fn(&Stray) -> bool,
    ) -> Vec<Stray> {
        let mut heard = self.heard.subscribe();
        let strays = || self.strays(topology, &self.roster.lock());
        let _ = timeout(patience, heard.wait_for(|()| strays().iter().all(&is_done))).await;
        strays()
    }
}

impl Check<'_> {
    /// No primary serves a forgotten group, so each server that holds one is told to discard it.
    pub(super) async fn forgotten_groups(&self) -> Result<(), Status> {
        let fleet = self.fleet;
        let topology = fleet.leader.run(|txn| fleet.topology(txn)).await?;
        let is_measured = |stray: &Stray| stray.used_bytes.is_some();
        let strays = (fleet.await_strays(&topology, MEASURE_PATIENCE, is_measured)).await;
        let key = |stray: &Stray| (stray.server, stray.group);
        let mut left: Vec<_> = strays.iter().map(key).collect();
        if self.request.remove_orphans {
            fleet.roster.lock().condemn(left.iter().copied());
            let still = fleet.await_strays(&topology, DELETE_PATIENCE, |_| false);
            left = still.await.iter().map(key).collect();
        }
        for stray in strays.iter().filter(|stray| stray.used_bytes != Some(0)) {
            let is_up = fleet.has_lease(stray.server);
            let kind = match left.contains(&key(stray)) || !is_up {
                true => Kind::Orphan,
                false => Kind::OrphanRemoved,
            };
            let host = &topology.servers[&stray.server].control_address;
            let detail = format!("groups/{} on {host}", stray.group);
            self.findings.note(kind, 0, detail).await?;
        }
        Ok(())
    }

    pub(super) async fn orphans(
        &self,
        group: GroupId,
        server: &Primary,
        mut names: Vec<ComponentName>,
    ) -> Result<(), Status> {
        let fleet = self.fleet;
        // The components of a file that was just deleted are on their way out.
        let ((), ticket) = fleet.leader.transact(|txn| {
            let queued =
                |it: &ComponentName| REMOVALS.get(txn, &(group, FileId(it.file), it.stripe));
            names.retain(|name| queued(name) != Some(fleet.leader.generation()));
        })?;
        let stamp = ticket.await?;
        // Or they have gone since the primary saw them.
        let components = names.iter().map(|&name| (group, name));
        let gone = self.missing(server, components).await.unwrap_or_default();
        names.retain(|name| !gone.contains(&name.file));
        let mut kind = Kind::Orphan;
        if self.request.remove_orphans {
            let component = |name: &ComponentName| remove_request::Component {
                file: name.file,
                stripe: name.stripe,
                group: group.0,
            };
            let request = RemoveRequest {
                stamp: Some(stamp.into()),
                components: names.iter().map(component).collect(),
            };
            if fleet.file_data(server).remove(request).await.is_ok() {
                kind = Kind::OrphanRemoved;
            }
        }
        for ComponentName { file, stripe } in names {
            let detail = format!(
                "groups/{group}/{file}.{stripe} on {}",
                server.control_address
            );
            self.findings.note(kind, file, detail).await?;
        }
        Ok(())
    }
}
