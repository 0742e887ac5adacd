//! Lock hosts: clients that lock through NLM, which has no leases and no opens.
//!
//! A host is a client whose lease never runs out. Its locks go when it says that it has restarted,
//! or when an administrator evicts it.

use std::{collections::BTreeSet, net::IpAddr};

use bytes::Bytes;
use weft_proto::{id::FileId, rpc::Security};

use super::{Caller, Outcome, Service, Step, Target, Wish};
use crate::{
    error::{Error, Result},
    exports::{Access, Origin},
    fs::{Inode, User},
    state::{
        Client, ClientId, Holdings, STATES, Share, State, StateRef,
        blocked::{BLOCKED, Blocked},
        client,
        lock::Range,
        open::Reservation,
    },
};

/// No NFSv4 client has this principal, so none can take over a host's record.
const PRINCIPAL: &str = "nlm";

/// How many hosts behind one address a notice of a restart is compared with.
const MAX_HOSTS_PER_ADDRESS: usize = 1024;

/// A host is known by its address and by the name that it gives. Neither alone tells hosts apart.
#[derive(Clone, Copy)]
pub(crate) struct Host<'a> {
    pub(crate) address: IpAddr,
    pub(crate) name: &'a [u8],
}

impl Host<'_> {
    fn owner(&self) -> Bytes {
        let prefix = format!("{PRINCIPAL}/{}/", self.address);
        [prefix.as_bytes(), &self.name.to_ascii_lowercase()]
            .concat()
            .into()
    }
}

/// Whether two names are the same, but for a domain that only one of them has.
fn same_name(a: &[u8], b: &[u8]) -> bool {
    let extends = |long: &[u8], short| {
        long.strip_prefix(short)
            .is_some_and(|rest: &[u8]| matches!(rest, [] | [b'.', ..]))
    };
    extends(a, b) || extends(b, a)
}

impl Caller {
    /// A host for which the server acts by itself. It has no user, and has entered no export.
    pub(crate) fn for_host(client: ClientId, address: IpAddr) -> Self {
        let origin = Origin::new((address, 0).into(), Security::default());
        Self {
            client: Some(client),
            ..Self::new(User::NOBODY, origin)
        }
    }
}

/// A lock that a waiting request has been given, with what it takes to undo that.
pub(crate) struct Grant {
    state: StateRef,
    /// What the owner held before.
    before: Vec<Range>,
}

impl Step<'_, '_> {
    pub(crate) fn is_host(&self, client: ClientId) -> bool {
        self.memory
            .leases
            .get(&client)
            .is_some_and(|lease| lease.endless)
    }

    pub(crate) fn find_host(&self, host: Host<'_>) -> Option<Client> {
        client::confirmed(self.txn, &host.owner()).filter(|client| client.lock_host)
    }

    /// The record of a host that is about to lock a file. With a new `state` the host has
    /// restarted, and its earlier locks go.
    pub(crate) fn enrol_host(
        &mut self,
        caller: &mut Caller,
        file: FileId,
        host: Host<'_>,
        state: Option<u32>,
    ) -> Outcome<ClientId> {
        let known = self.find_host(host);
        let earlier = known.as_ref().map_or(0, |known| known.verifier);
        let verifier = state.map_or(earlier, u64::from);
        if let Some(known) = known.filter(|_| verifier != earlier) {
            self.require_host_restart(caller, &known)?;
        }
        let mut client = self.introduce(Client {
            owner: host.owner(),
            verifier,
            principal: PRINCIPAL.into(),
            address: host.address.to_string(),
            lock_host: true,
            ..Client::default()
        })?;
        let stored = client.clone();
        self.note_needs(caller, file, &mut client)?;
        if !client.confirmed {
            self.confirm(&mut client);
        }
        if client != stored {
            client.save(self.txn);
        }
        let lease = self.memory.leases.entry(client.id).or_default();
        (lease.renewed, lease.endless) = (self.uptime, true);
        self.keep();
        caller.client = Some(client.id);
        Ok(client.id)
    }

    /// Frees what a host held before it came to `state`, or with no state all that it holds.
    pub(crate) fn host_restarted(
        &mut self,
        caller: &mut Caller,
        host: Host<'_>,
        state: Option<u32>,
    ) -> Outcome<()> {
        let (prefix, owner) = (Host { name: b"", ..host }.owner(), host.owner());
        let mut clients = client::confirmed_under(self.txn, &prefix, MAX_HOSTS_PER_ADDRESS);
        clients.retain(|client| {
            let named =
                client.owner == owner || state.is_some() && same_name(&client.owner, &owner);
            named && client.lock_host && state.map(u64::from) != Some(client.verifier)
        });
        for client in &clients {
            self.require_host_restart(caller, client)?;
        }
        for client in clients {
            self.evict(client, "it has restarted");
        }
        Ok(())
    }

    /// With no open to show, a user may lock a file for the I/O that NFSv3 would let it do.
    pub(crate) fn require_lockable(
        &self,
        caller: &mut Caller,
        inode: &Inode,
        exclusive: bool,
    ) -> Outcome<()> {
        self.enter(caller, inode.id)?;
        inode.require_file()?;
        if exclusive {
            caller.require_writable()?;
            return Ok(self.require_user(caller, inode, Share::WRITE)?);
        }
        let permitted = |io| self.require_user(caller, inode, io);
        Ok(permitted(Share::WRITE).or_else(|_| permitted(Share::READ))?)
    }

    /// Gives whether the lock was taken. If not, a request that `waits` is queued.
    pub(crate) fn host_lock(
        &mut self,
        caller: &Caller,
        file: FileId,
        request: &Blocked,
        waits: bool,
    ) -> Outcome<bool> {
        let owner = (request.client, &request.owner);
        let taken = self
            .lock(caller, (file, None), owner, request.range, false)?
            .is_ok();
        if taken {
            request.dequeue(self.txn, file);
        } else if waits {
            request.enqueue(self.txn, file)?;
        }
        Ok(taken)
    }

    pub(crate) fn host_unlock(
        &mut self,
        file: FileId,
        owner: (ClientId, &Bytes),
        range: &Range,
    ) -> Result<()> {
        let Some(state) = self.locks_of(file, owner) else {
            return Ok(());
        };
        self.unlock(state, range)?;
        let is_empty = |state: &State| {
            state
                .as_locks()
                .is_some_and(|locks| locks.ranges.is_empty())
        };
        self.locks_of(file, owner)
            .filter(is_empty)
            .map_or(Ok(()), |state| self.release(&state))
    }

    fn locks_of(&self, file: FileId, (client, owner): (ClientId, &Bytes)) -> Option<State> {
        let owned = |state: &&State| state.as_locks().is_some_and(|locks| locks.owner == owner);
        Holdings::load(self.txn, file)
            .of(client)
            .find(owned)
            .cloned()
    }

    /// Sets an owner's share reservation, or with none removes it.
    pub(crate) fn host_share(
        &mut self,
        caller: &Caller,
        inode: Inode,
        owner: &Bytes,
        wanted: Option<Reservation>,
    ) -> Outcome<()> {
        let client = caller.client.ok_or(Error::BadState)?;
        let holdings = Holdings::load(self.txn, inode.id);
        if let Some(earlier) = holdings.open_of(client, owner) {
            self.release(earlier)?;
        }
        if let Some(wanted) = wanted {
            let target = Target::existing(self.inode(inode.id)?);
            self.open(caller, &target, (owner, wanted), None, Wish::default())?;
        }
        Ok(())
    }

    /// Whether the rules, which may have changed, let a host have the lock that it waits for.
    fn may_still_lock(&self, host: &Client, file: FileId, request: &Blocked) -> bool {
        let origin = |address: IpAddr| Origin::new((address, 0).into(), Security::default());
        let ruling = (host.address.parse().ok())
            .and_then(|address| self.ruling(&origin(address), file).ok()?);
        match ruling.map_or(Access::Denied, |it| it.rule.access) {
            Access::Denied => false,
            Access::ReadOnly => !request.range.exclusive,
            Access::ReadWrite => true,
        }
    }

    /// The first waiting request that no lock is in the way of, and its host. Requests of hosts
    /// that are gone, or have lost their export, are dropped on the way.
    pub(crate) fn next_grantable(&mut self, file: FileId) -> Option<(Blocked, Client)> {
        let holdings = Holdings::load(self.txn, file);
        BLOCKED
            .all(self.txn, &file)
            .into_iter()
            .find_map(|(key, request)| {
                let host = Client::load(self.txn, request.client).ok();
                let Some(host) = host.filter(|host| self.may_still_lock(host, file, &request))
                else {
                    BLOCKED.delete(self.txn, &key);
                    return None;
                };
                let conflicts = holdings.locks_against((host.id, &request.owner), &request.range);
                conflicts.is_empty().then_some((request, host))
            })
    }

    /// Gives a request its lock, if it still waits and nothing has come in its way again.
    pub(crate) fn grant_blocked(
        &mut self,
        caller: &Caller,
        file: FileId,
        request: &Blocked,
    ) -> Outcome<Option<Grant>> {
        Client::load(self.txn, request.client)?;
        if !request.is_queued(self.txn, file) {
            return Ok(None);
        }
        let owner = (request.client, &request.owner);
        let before = self.locks_of(file, owner);
        let before = before
            .as_ref()
            .and_then(State::as_locks)
            .map(|locks| locks.ranges.clone());
        let taken = self.host_lock(caller, file, request, false)?;
        Ok(self
            .locks_of(file, owner)
            .filter(|_| taken)
            .map(|state| Grant {
                state: state.reference(),
                before: before.unwrap_or_default(),
            }))
    }

    /// Takes back a lock that its host refused. If the owner has locked or unlocked since, it may
    /// have got this one by asking again, and keeps it.
    pub(crate) fn revoke_grant(
        &mut self,
        caller: &Caller,
        file: FileId,
        request: &Blocked,
        grant: &Grant,
    ) -> Outcome<()> {
        if STATES
            .get(self.txn, &(file, grant.state.id))
            .is_none_or(|state| state.reference() != grant.state)
        {
            return Ok(());
        }
        let owner = (request.client, &request.owner);
        self.host_unlock(file, owner, &request.range)?;
        for range in grant
            .before
            .iter()
            .filter(|range| range.overlaps(&request.range))
        {
            // Another may have taken what a downgrade let go of.
            drop(self.lock(caller, (file, None), owner, *range, false)?);
        }
        Ok(())
    }
}

impl Service {
    pub(super) fn note_unlocked(&self, file: FileId) {
        self.with_memory(|memory| memory.unlocked.insert(file));
        self.unlocked.notify_one();
    }

    /// Waits for files in which a waiting request may have become grantable. Safe to cancel.
    pub(crate) async fn unlocked_files(&self) -> BTreeSet<FileId> {
        self.unlocked.notified().await;
        self.with_memory(|memory| std::mem::take(&mut memory.unlocked))
    }
}
