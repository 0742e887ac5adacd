//! A data server's heartbeat: admission, its lease, and what its primaries have to say.

use std::collections::BTreeSet;

use tonic::Status;
use weft_proto::{
    control::v1::{
        GrantEra, GroupReport, HeartbeatReply, HeartbeatRequest, ReplicaGroup,
        heartbeat_reply::{Assignment, Peer},
    },
    format::Format,
    id::{DsId, GroupId},
};

use super::{
    Fleet, admission,
    directory::{self, Age},
    orphans, plan,
    roster::{LEASE, Roster},
    scrub,
    topology::{Edit, Topology},
};
use crate::store::Txn;

/// The most of a data server's own words about its disk that the leader keeps.
const TROUBLE_BYTES_MAX: usize = 512;

impl Fleet {
    pub(crate) async fn heartbeat(
        &self,
        request: HeartbeatRequest,
    ) -> Result<HeartbeatReply, Status> {
        let witness = crate::witness::exchange(&self.env, &self.leader, &request).await?;
        let (id, known_revision) = (DsId(request.ds), request.revision);
        let ((reply, topology, mds, format), ticket) = self.leader.transact(|txn| {
            let reply = self.hear(txn, request);
            let (mds, format) = (crate::replica::addresses(txn), crate::replica::format(txn));
            (reply, self.topology(txn), mds, format)
        })?;
        self.heard.send_replace(());
        ticket.await?;
        let revision = topology.header.revision;
        Ok(HeartbeatReply {
            revision,
            mds,
            witness,
            format: format.number(),
            clock: self.env.wall_nanoseconds(),
            assignment: (revision != known_revision).then(|| assignment(&topology, id)),
            ..reply?
        })
    }

    fn hear(
        &self,
        txn: &mut Txn<'_>,
        mut request: HeartbeatRequest,
    ) -> Result<HeartbeatReply, Status> {
        if request.cluster != 0 && request.cluster != self.leader.cluster().0 {
            return Err(admission::of_another_cluster(&request));
        }
        let (id, now) = (DsId(request.ds), self.env.uptime());
        let (version, age) = (request.directory_version, directory::age(txn, &request));
        (request.trouble).truncate(request.trouble.floor_char_boundary(TROUBLE_BYTES_MAX));
        let news = damage_news(&request);
        let (reply, alone) = self.edit(txn, |edit| {
            let mut roster = self.roster.lock();
            admission::admit(edit, &mut roster, &request, age, now)?;
            admission::register(edit, &request);
            let alone = (age != Age::Current).then(|| directory::distrust(edit, id, age));
            edit.announce |= !roster.is_live(id, now);
            roster.hear(request, now);
            plan::take_reports(edit, &roster, id, now);
            Ok::<_, Status>((self.reply(edit, &roster, id), alone))
        })?;
        if let Some(alone) = alone {
            directory::doubt(txn, &alone, age);
        }
        if crate::replica::format(txn) >= Format::CHECKED {
            for report in news {
                record_damage(txn, report);
            }
        }
        Ok(HeartbeatReply {
            directory_version: directory::record(txn, id, version, age),
            ..reply
        })
    }

    fn reply(&self, edit: &Edit, roster: &Roster, id: DsId) -> HeartbeatReply {
        let stored = roster.report(id).into_iter().flat_map(|it| &it.stored);
        let is_condemned = |group| {
            roster.is_condemned(id, group) && orphans::is_forgotten(edit, edit.generation, group)
        };
        let discard = stored
            .filter(|stored| may_discard(edit, id, stored) || is_condemned(GroupId(stored.id)))
            .map(|stored| stored.id);
        HeartbeatReply {
            cluster: self.leader.cluster().0,
            era: Some(GrantEra {
                term: self.leader.term().0,
                cuts: roster.cuts(id),
            }),
            lease_milliseconds: LEASE.as_millis() as u32,
            discard: discard.collect(),
            restoring: edit.groups.values().any(|group| group.restored),
            repair_bytes_per_second: self.settings.repair_bytes_per_second,
            min_copies: self.settings.min_copies_in(edit.format),
            ..HeartbeatReply::default()
        }
    }
}

/// The reports that change what is recorded of damage.
fn damage_news(request: &HeartbeatRequest) -> Vec<GroupReport> {
    let has_news = |it: &&GroupReport| {
        it.yielded && !it.damaged_files.is_empty() || !it.mended_files.is_empty()
    };
    request.groups.iter().filter(has_news).cloned().collect()
}

/// A primary that gives up a group leaves a record of its damage. Its successor may not know of it,
/// and the status must not forget it because a drain has ended.
fn record_damage(txn: &mut Txn<'_>, report: GroupReport) {
    scrub::amend(txn, GroupId(report.group), |record| {
        for files in [&mut record.damaged_files, &mut record.stale_files] {
            files.retain(|file| !report.mended_files.contains(file));
        }
        if report.yielded {
            record.damaged_files.extend(report.damaged_files);
        }
    });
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
            rollbacks: server.rollbacks,
        })
    };
    Assignment {
        peers: members.into_iter().filter_map(peer).collect(),
        groups,
    }
}
