//! The data servers, as the metadata leader sees them: who they are, who holds a lease, which
//! replica groups they form, and where new files go.
//!
//! Invariants:
//! - A lease is renewed only inside a transaction, so a transaction that finds a lease ended
//!   comes before any reply that renews it, and that reply carries what the transaction did.
//! - A group's primary is always in sync. It changes only once the old one has yielded, lost its
//!   lease or begun a new incarnation, and the write verifier rises with it.
//! - Locks are taken in this order: the transaction, `menus`, `topology`, `roster`.

mod admin;
mod admission;
mod directory;
mod findings;
mod fsck;
mod heartbeat;
mod lanes;
mod members;
mod orphans;
mod placement;
mod plan;
mod rebalance;
mod removal;
mod restore;
mod roster;
mod scrub;
mod service;
mod status;
#[cfg(test)]
mod tests;
mod topology;

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};
use weft_proto::{
    control::v1::layout_reply,
    control::{Channel, v1::file_data_client::FileDataClient},
    env::Env,
    format::Format,
    id::{DsId, Epoch, GroupId},
};

pub(crate) use self::{lanes::Privacy, service::add_services};
use self::{
    lanes::Way,
    placement::Menus,
    roster::Roster,
    topology::{Edit, GROUPS, SERVERS, Topology},
};
use crate::{
    replica::{Deposed, Leader},
    store::Txn,
};

/// The most copies that a file can have.
pub(crate) const COPIES_MAX: u32 = 3;
/// How often the leader looks for work when nothing prompts it.
const TEND_INTERVAL: Duration = Duration::from_millis(500);
/// The least time between two such looks.
const TEND_GAP: Duration = Duration::from_millis(10);

/// How a cluster keeps its data.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Copies of a new file, unless its directory says otherwise: 1 to 3.
    pub copies: u32,
    /// Writes wait while a group has fewer copies in sync than this, and than it is meant to have.
    pub min_copies: u32,
    /// How long a data server may be away, or faulty, before its copies are made again elsewhere.
    pub replace_after: Duration,
    /// The most that one data server sends for repair, drain and rebalance.
    pub repair_bytes_per_second: u64,
    /// How often every byte is read and checked. Zero means never.
    pub scrub_interval: Duration,
    /// Replica groups that a data server is given to lead, for each number of copies in use. A
    /// group is the unit of rebalancing, so this sets how even the disks can get.
    pub groups_per_server: usize,
}

impl Settings {
    /// Data servers of format 1 cannot make writes wait.
    fn min_copies_in(&self, format: Format) -> u32 {
        if format < Format::CHECKED {
            1
        } else {
            self.min_copies
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            copies: 2,
            min_copies: 1,
            replace_after: Duration::from_secs(10 * 60),
            repair_bytes_per_second: 100 << 20,
            scrub_interval: Duration::from_secs(14 * 24 * 3600),
            groups_per_server: 32,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Primary {
    pub(crate) id: DsId,
    /// What clients dial.
    pub(crate) nfs_address: SocketAddr,
    pub(crate) control_address: String,
}

/// Room for files, in bytes, allowing for their copies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Space {
    pub(crate) total: u64,
    pub(crate) free: u64,
    pub(crate) available: u64,
}

/// The group's primary, up or not. `None` means that every copy was lost for good, and that no
/// server has started the group anew yet.
pub(crate) fn primary(txn: &Txn<'_>, group: GroupId) -> Option<Primary> {
    let id = DsId(GROUPS.get(txn, &group)?.primary);
    SERVERS.get(txn, &id)?.as_primary(id)
}

/// The group's epoch, or 0 if there is no such group.
pub(crate) fn epoch(txn: &Txn<'_>, group: GroupId) -> Epoch {
    Epoch(GROUPS.get(txn, &group).map_or(0, |group| group.epoch))
}

/// Who holds a group's copies, for showing to an operator.
pub(crate) fn copies(txn: &Txn<'_>, group: GroupId) -> Vec<layout_reply::Copy> {
    let group = GROUPS.get(txn, &group).unwrap_or_default();
    let copies = group.members.iter().map(|member| layout_reply::Copy {
        ds: member.ds,
        address: SERVERS
            .get(txn, &DsId(member.ds))
            .unwrap_or_default()
            .control_address,
        primary: member.ds == group.primary,
        in_sync: member.in_sync,
    });
    copies.collect()
}

/// Every registered data server.
pub(crate) fn nfs_addresses(txn: &Txn<'_>) -> Vec<(DsId, SocketAddr)> {
    let servers = SERVERS.all(txn, &()).into_iter();
    servers
        .filter_map(|(id, server)| Some((id, server.as_primary(id)?.nfs_address)))
        .collect()
}

/// A counter that rises before a data server that may have lost unstable data serves again.
pub(crate) fn write_verifier(txn: &Txn<'_>) -> u64 {
    topology::header(txn).write_verifier
}

/// One leader's dealings with the data servers. It lasts for one term.
pub(crate) struct Fleet {
    env: Env,
    leader: Leader,
    settings: Settings,
    /// The tables, as of the last transaction that looked.
    topology: Mutex<Arc<Topology>>,
    menus: Mutex<Menus>,
    roster: Mutex<Roster>,
    channels: Mutex<BTreeMap<DsId, (String, Channel)>>,
    ways: Mutex<BTreeMap<DsId, Arc<tokio::sync::Mutex<Way>>>>,
    /// Sent after every heartbeat.
    heard: watch::Sender<()>,
    changes: watch::Sender<u64>,
    /// A transaction did something that `changes` has yet to announce.
    unannounced: AtomicBool,
    tend_now: Notify,
}

impl Fleet {
    /// `env` must stop with the term.
    pub(crate) fn start(env: Env, leader: Leader, settings: Settings) -> Arc<Self> {
        let fleet = Arc::new(Self {
            roster: Mutex::new(Roster::new(env.uptime())),
            env,
            leader,
            settings,
            topology: Mutex::default(),
            menus: Mutex::default(),
            channels: Mutex::default(),
            ways: Mutex::default(),
            heard: watch::Sender::new(()),
            changes: watch::Sender::new(0),
            unannounced: AtomicBool::new(false),
            tend_now: Notify::new(),
        });
        // This comes before any other use of the tables. If it fails, so will they all.
        let _ = (fleet.leader).transact(|txn| {
            let restored = fleet.edit(txn, restore::notice);
            // Files that were deleted after the backup are back, and have no data.
            if crate::replica::format(txn) >= weft_proto::format::Format::CHECKED {
                scrub::suspect(txn, restored.into_iter());
            }
            fleet.notice_format(txn);
        });
        fleet.env.spawn(fleet.clone().tend().map(drop));
        fleet.env.spawn(fleet.clone().scrub().map(drop));
        fleet.env.spawn(fleet.clone().pay_debts().map(drop));
        fleet
    }

    pub(crate) fn space(&self) -> Space {
        let topology = self.topology.lock().clone();
        let roster = self.roster.lock();
        let disks: BTreeMap<_, _> = (topology.servers.keys())
            .filter_map(|&id| roster.report(id)?.space)
            .map(|space| (space.file_system, space))
            .collect();
        let copies = topology.servers.len().min(self.settings.copies as usize);
        let add = |sum: u64, bytes: u64| sum.saturating_add(bytes / copies.max(1) as u64);
        disks.values().fold(Space::default(), |sum, disk| Space {
            total: add(sum.total, disk.total_bytes),
            free: add(sum.free, disk.free_bytes),
            available: add(sum.available, disk.available_bytes),
        })
    }

    /// Whether it may still be serving I/O.
    pub(crate) fn has_lease(&self, id: DsId) -> bool {
        self.env.uptime() < self.roster.lock().lease_end(id)
    }

    /// Whether it is known to hold no grant of an earlier term, and to accept none.
    pub(crate) fn in_term(&self, id: DsId) -> bool {
        let roster = self.roster.lock();
        let era = roster.report(id).and_then(|report| report.era);
        era.is_some_and(|era| era.term == self.leader.term().0)
    }

    pub(crate) fn file_data(&self, primary: &Primary) -> FileDataClient<Channel> {
        FileDataClient::new(self.channel(primary))
    }

    pub(crate) async fn lease_ended(&self, id: DsId) {
        self.outwait(id, |_| false).await;
    }

    /// From now on, no renewal of its lease reaches it without making it drop all its grants.
    pub(crate) fn cut_off(&self, id: DsId) {
        self.roster.lock().cut_off(id);
    }

    /// Resolves once it has dropped the grants that it had at the last [`Self::cut_off`], or its
    /// lease has ended.
    pub(crate) async fn grants_dropped(&self, id: DsId) {
        let (term, cuts) = (self.leader.term().0, self.roster.lock().cuts(id));
        self.outwait(id, |roster| {
            let era = roster.report(id).and_then(|report| report.era);
            era.is_some_and(|era| era.term == term && era.cuts >= cuts)
        })
        .await;
    }

    /// Rises after a committed change of any primary or NFS address, and when a server comes up.
    pub(crate) fn changes(&self) -> watch::Receiver<u64> {
        self.changes.subscribe()
    }

    /// Waits until the server's lease has ended, or a heartbeat makes `done` true.
    async fn outwait(&self, id: DsId, done: impl Fn(&Roster) -> bool) {
        let mut heard = self.heard.subscribe();
        loop {
            let left = match self.roster.lock() {
                roster if done(&roster) => return,
                roster => roster.lease_end(id).saturating_sub(self.env.uptime()),
            };
            if left.is_zero() {
                return;
            }
            let _ = timeout(left, heard.changed()).await;
        }
    }

    fn channel(&self, server: &Primary) -> Channel {
        let mut channels = self.channels.lock();
        match channels.get(&server.id) {
            Some((address, channel)) if *address == server.control_address => channel.clone(),
            _ => {
                let channel = self.env.channel(&server.control_address);
                channels.insert(server.id, (server.control_address.clone(), channel.clone()));
                channel
            }
        }
    }

    /// The tables as `txn` sees them.
    fn topology(&self, txn: &Txn<'_>) -> Arc<Topology> {
        let mut cached = self.topology.lock();
        if cached.header.revision != topology::header(txn).revision {
            *cached = Arc::new(Topology::load(txn));
        }
        cached.clone()
    }

    /// Changes the tables inside `txn`.
    fn edit<R>(&self, txn: &mut Txn<'_>, work: impl FnOnce(&mut Edit) -> R) -> R {
        let format = crate::replica::format(txn);
        let mut edit = Edit::new(self.topology(txn), self.leader.generation(), format);
        let result = work(&mut edit);
        if edit.announce {
            self.unannounced.store(true, Ordering::Relaxed);
        }
        if edit.announce || edit.is_changed() {
            self.tend_now.notify_one();
        }
        *self.topology.lock() = edit.save(txn, &self.env);
        result
    }

    /// Keeps moving the groups towards what they should be, and announces changes.
    async fn tend(self: Arc<Self>) -> Result<(), Deposed> {
        loop {
            let (announce, ticket) = self.leader.transact(|txn| {
                self.notice_format(txn);
                self.edit(txn, |edit| {
                    plan::tend(edit, &self.roster.lock(), &self.settings, self.env.uptime());
                });
                self.menus.lock().expire();
                self.unannounced.swap(false, Ordering::Relaxed)
            })?;
            if announce {
                ticket.await?;
                self.changes.send_modify(|count| *count += 1);
            }
            sleep(TEND_GAP).await;
            let _ = timeout(TEND_INTERVAL, self.tend_now.notified()).await;
        }
    }
}
