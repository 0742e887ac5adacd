//! The replicated tables of data servers and replica groups, and a copy of them in memory.
//!
//! Every change goes through an [`Edit`], which draws a new random revision. So equal revisions
//! mean equal tables, even if a transaction was rolled back or the store restored.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Deref,
    sync::Arc,
};

use weft_proto::{
    control::v1::ReplicaGroup,
    env::Env,
    format::Format,
    id::{DsId, Generation, GroupId},
};

use super::Primary;
use crate::store::{Table, TableId, Txn};

const HEADER: Table<(), Header> = Table::new(TableId::Fleet);
pub(super) const SERVERS: Table<DsId, Server> = Table::new(TableId::DataServers);
pub(super) const GROUPS: Table<GroupId, ReplicaGroup> = Table::new(TableId::ReplicaGroups);
/// Data servers that were removed, and may not come back.
const REMOVED: Table<DsId, ()> = Table::new(TableId::RemovedDataServers);

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Header {
    #[prost(fixed64, tag = "1")]
    pub(super) revision: u64,
    /// The cluster's generation when these tables were last written.
    #[prost(uint64, tag = "2")]
    pub(super) generation: u64,
    #[prost(uint64, tag = "3")]
    pub(super) write_verifier: u64,
    #[prost(uint64, tag = "4")]
    last_group: u64,
    /// Groups are being moved to even out the use of the disks.
    #[prost(bool, tag = "5")]
    pub(super) rebalancing: bool,
    /// The newest format for which the groups have been marked for conversion.
    #[prost(uint32, tag = "6")]
    pub(super) format: u32,
    /// How many servers were meant to hold copies when one was last removed, less those that were
    /// drained since. Format 1 does not store it, so there it lasts for one term.
    #[prost(uint32, tag = "7")]
    pub(super) servers_expected: u32,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Server {
    #[prost(string, tag = "1")]
    pub(super) control_address: String,
    #[prost(string, tag = "2")]
    pub(super) nfs_address: String,
    #[prost(string, tag = "3")]
    pub(super) zone: String,
    #[prost(fixed64, tag = "4")]
    pub(super) incarnation: u64,
    /// False once a leader has seen its lease end.
    #[prost(bool, tag = "5")]
    pub(super) up: bool,
    #[prost(bool, tag = "6")]
    pub(super) draining: bool,
    /// How often its directory was found to have been put back.
    #[prost(uint64, tag = "7")]
    pub(super) rollbacks: u64,
    /// What it said of its disk in a farewell, for later leaders to show.
    #[prost(string, tag = "8")]
    pub(super) last_words: String,
}

impl Server {
    pub(super) fn as_primary(&self, id: DsId) -> Option<Primary> {
        Some(Primary {
            id,
            nfs_address: self.nfs_address.parse().ok()?,
            control_address: self.control_address.clone(),
        })
    }

    /// The control address without its port.
    fn machine(&self) -> &str {
        (self.control_address.rsplit_once(':')).map_or(&self.control_address, |(host, _)| host)
    }

    /// How likely the two are to fail together: 0 if apart, 1 in one zone, 4 on one machine.
    pub(super) fn closeness(&self, other: &Self) -> u32 {
        if self.machine() == other.machine() {
            4
        } else {
            u32::from(!self.zone.is_empty() && self.zone == other.zone)
        }
    }
}

pub(super) fn header(txn: &Txn<'_>) -> Header {
    HEADER.get(txn, &()).unwrap_or_default()
}

#[derive(Clone, Default)]
pub(super) struct Topology {
    pub(super) header: Header,
    pub(super) servers: BTreeMap<DsId, Server>,
    pub(super) groups: BTreeMap<GroupId, ReplicaGroup>,
    pub(super) removed: BTreeSet<DsId>,
}

impl Topology {
    pub(super) fn load(txn: &Txn<'_>) -> Self {
        let removed = REMOVED.all(txn, &()).into_iter();
        Self {
            header: header(txn),
            servers: SERVERS.all(txn, &()).into_iter().collect(),
            groups: GROUPS.all(txn, &()).into_iter().collect(),
            removed: removed.map(|(id, ())| id).collect(),
        }
    }

    pub(super) fn primary(&self, group: GroupId) -> Option<Primary> {
        let id = DsId(self.groups.get(&group)?.primary);
        self.servers.get(&id)?.as_primary(id)
    }

    /// How many servers, up or not, are meant to hold copies.
    pub(super) fn able_servers(&self) -> usize {
        self.servers.values().filter(|it| !it.draining).count()
    }

    /// How many of `wanted` copies there should be. A cluster that never had the servers for them
    /// all, or that was shrunk on purpose, has not lost the rest.
    pub(super) fn copies_expected(&self, wanted: u32) -> usize {
        let servers = self.able_servers();
        (wanted as usize).min(servers.max(self.header.servers_expected as usize))
    }

    pub(super) fn groups_of(&self, id: DsId) -> impl Iterator<Item = &ReplicaGroup> {
        (self.groups.values()).filter(move |group| group.member(id).is_some())
    }

    /// The sum of a server's closeness to each of `others`.
    pub(super) fn closeness(&self, id: DsId, others: impl Iterator<Item = DsId>) -> u32 {
        others
            .filter(|&other| other != id)
            .filter_map(|other| Some(self.servers.get(&id)?.closeness(self.servers.get(&other)?)))
            .sum()
    }
}

/// Changes to a [`Topology`], which it shows at once and stores together.
pub(super) struct Edit {
    topology: Arc<Topology>,
    pub(super) generation: Generation,
    /// The cluster's, which says what may be stored.
    pub(super) format: Format,
    servers: BTreeSet<DsId>,
    groups: BTreeSet<GroupId>,
    changed: bool,
    /// Layouts, devices or intents may be affected.
    pub(super) announce: bool,
}

impl Deref for Edit {
    type Target = Topology;

    fn deref(&self) -> &Topology {
        &self.topology
    }
}

impl Edit {
    pub(super) fn new(topology: Arc<Topology>, generation: Generation, format: Format) -> Self {
        Self {
            topology,
            generation,
            format,
            servers: BTreeSet::new(),
            groups: BTreeSet::new(),
            changed: false,
            announce: false,
        }
    }

    /// The tables as they are now, which later changes leave alone.
    pub(super) fn snapshot(&self) -> Arc<Topology> {
        self.topology.clone()
    }

    pub(super) fn is_changed(&self) -> bool {
        self.changed
    }

    fn tables(&mut self) -> &mut Topology {
        self.changed = true;
        Arc::make_mut(&mut self.topology)
    }

    pub(super) fn header_mut(&mut self) -> &mut Header {
        &mut self.tables().header
    }

    pub(super) fn raise_verifier(&mut self) {
        self.header_mut().write_verifier = self.generation.next(self.header.write_verifier);
    }

    pub(super) fn put_server(&mut self, id: DsId, server: Server) {
        if self.topology.servers.get(&id) != Some(&server) {
            self.tables().servers.insert(id, server);
            self.servers.insert(id);
        }
    }

    pub(super) fn remove_server(&mut self, id: DsId) {
        self.tables().servers.remove(&id);
        self.tables().removed.insert(id);
        self.servers.insert(id);
        self.announce = true;
    }

    pub(super) fn new_group_id(&mut self) -> GroupId {
        let id = self.generation.next(self.header.last_group);
        self.header_mut().last_group = id;
        GroupId(id)
    }

    /// Stores the group under a new epoch. A new primary starts a tenure.
    pub(super) fn put_group(&mut self, mut group: ReplicaGroup) {
        let id = GroupId(group.id);
        group.epoch = self.generation.next(group.epoch);
        let before = self.topology.groups.get(&id);
        match before.map(|old| old.primary == group.primary && old.restored == group.restored) {
            Some(true) => {}
            Some(false) => {
                group.tenure = group.epoch;
                self.raise_verifier();
                self.announce = true;
            }
            None => group.tenure = group.epoch,
        }
        self.tables().groups.insert(id, group);
        self.groups.insert(id);
    }

    pub(super) fn save(mut self, txn: &mut Txn<'_>, env: &Env) -> Arc<Topology> {
        if !self.changed {
            return self.topology;
        }
        self.header_mut().revision = env.random() | 1;
        let mut header = self.header.clone();
        if self.format < Format::CHECKED {
            header.servers_expected = 0;
        }
        HEADER.put(txn, &(), &header);
        for id in &self.servers {
            if let Some(server) = self.topology.servers.get(id) {
                SERVERS.put(txn, id, server);
            } else {
                SERVERS.delete(txn, id);
                REMOVED.put(txn, id, &());
            }
        }
        for id in &self.groups {
            GROUPS.put(txn, id, &self.topology.groups[id]);
        }
        self.topology
    }
}
