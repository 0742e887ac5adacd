//! Clients' leases, from their arrival to their eviction.
//!
//! A client whose lease has run out keeps its state, as a courtesy, until another needs it.

use std::{collections::BTreeSet, time::Duration};

use futures_util::future::try_join_all;
use tokio::time::sleep;

use super::{Service, Step, step::Effect};
use crate::{
    error::{Error, Result},
    fs::volume::Volume,
    replica::Deposed,
    state::{
        self, Client, ClientId, RECALLS, REVOKED, STATES, StateId,
        client::{self, CLIENTS, EXPIRED, Totals},
    },
};

const MAX_CLIENTS: usize = 65_536;
/// High, since all that come through one load balancer have its address.
const MAX_CLIENTS_PER_HOST: usize = 16_384;

/// How long a silent client's state is kept if nobody needs it.
const COURTESY: Duration = Duration::from_secs(24 * 3600);

/// How long a silent client with no state keeps its sessions, and so its right to resend.
const STATELESS_COURTESY: Duration = Duration::from_secs(3600);

/// How many clients, or states, one step deals with.
const BATCH: usize = 64;

impl Step<'_, '_> {
    /// The record for a client that gives its name: cases 1 to 5 of RFC 5661, 18.35.4.
    pub(crate) fn introduce(&mut self, mut newcomer: Client) -> Result<Client> {
        let known = client::confirmed(self.txn, &newcomer.owner);
        let usurped = match known {
            Some(known) if known.principal != newcomer.principal => Some(known),
            Some(known)
                if known.verifier == newcomer.verifier
                    && known.is_v40() == (newcomer.minor_version == 0 && !newcomer.lock_host) =>
            {
                return Ok(known);
            }
            // Under AUTH_SYS anybody can claim a name. Only its own host may restart a client,
            // and only root there if the client is root's.
            Some(known)
                if (known.address != newcomer.address
                    || known.privileged_port && !newcomer.privileged_port)
                    && !known.is_authenticated() =>
            {
                Some(known)
            }
            _ => None,
        };
        if let Some(known) = &usurped
            && known.is_busy(self.txn)
            && self.has_lease(known.id)
        {
            if known.address != newcomer.address {
                self.note_clash(known, &newcomer);
            }
            return Err(Error::ClientInUse);
        }
        let host = newcomer.address.parse().ok();
        let of_host = self.memory.clients_at(host);
        if self.memory.leases.len() >= MAX_CLIENTS || of_host >= MAX_CLIENTS_PER_HOST {
            if host.is_some_and(|host| self.service.is_refusal_news(host)) {
                tracing::warn!(
                    "refused a new client at {}: the limit is {MAX_CLIENTS_PER_HOST} for a host and \
                     {MAX_CLIENTS} in all; `weft clients` lists them",
                    newcomer.address
                );
            }
            return Err(Error::Delay);
        }
        if let Some(known) = usurped {
            self.evict(known, "another user took its name");
        }
        newcomer.id = self.new_client_id();
        newcomer.lease_seconds = self.service.settings.lease.as_secs();
        if let Some(replaced) = client::introduce(self.txn, &newcomer) {
            self.memory.forget_client(replaced);
        }
        self.memory.enrol(&newcomer, self.uptime);
        Ok(newcomer)
    }

    /// An id whose high half alone names the client, since a stateid holds no more of it.
    fn new_client_id(&self) -> ClientId {
        loop {
            let id = self.service.env.random();
            let prefix = (id >> 32) as u32;
            if !CLIENTS.any(self.txn, &prefix) && !EXPIRED.any(self.txn, &prefix) {
                return ClientId(id);
            }
        }
    }

    /// Forgets the clients that were evicted long ago, and any beyond the limit.
    fn prune_expired(&mut self) {
        let horizon = self.now.time.seconds - STATELESS_COURTESY.as_secs().cast_signed();
        for (count, (id, at)) in EXPIRED.all(self.txn, &()).into_iter().enumerate() {
            if at.seconds < horizon || count >= MAX_CLIENTS {
                EXPIRED.delete(self.txn, &id);
            }
        }
    }

    /// Makes a client its owner's current incarnation. The caller saves it.
    pub(crate) fn confirm(&mut self, client: &mut Client) {
        if let Some(earlier) = client::confirmed(self.txn, &client.owner) {
            self.evict(earlier, "it has restarted");
        }
        self.end_clash(client);
        client::confirm(self.txn, client);
    }

    /// Cuts a client off. Its state goes once the data servers have been fenced. This changes the
    /// memory, so the operation must not fail afterwards without [`Self::keep`].
    pub(crate) fn evict(&mut self, client: Client, reason: &str) {
        let (id, states) = (client.id, Totals::of(self.txn, client.id).states());
        if !client.evicted {
            if states > 0 {
                tracing::warn!(client = %id, address = client.address, states, "evicting a client: {reason}");
            }
            if states > 0 && client.is_v40() {
                EXPIRED.put(self.txn, &id, &self.now.time);
            }
            client::evict(self.txn, client);
        }
        self.memory.forget_client(id);
        if states == 0 {
            client::forget(self.txn, id);
        } else {
            self.effects.push(Effect::Evict(id));
        }
    }

    fn evict_if_abandoned(&mut self, id: ClientId) {
        let (Some(lease), Some(client)) = (self.memory.leases.get(&id), CLIENTS.get(self.txn, &id))
        else {
            return;
        };
        let crowded = self.memory.leases.len() > MAX_CLIENTS / 2
            || self.memory.clients_at(lease.host) > MAX_CLIENTS_PER_HOST / 2;
        let courtesy = match Totals::of(self.txn, id).states() {
            1.. if client.lock_host => return,
            _ if !client.confirmed || crowded => Duration::ZERO,
            0 => STATELESS_COURTESY,
            _ => COURTESY,
        };
        if self.uptime > lease.renewed + self.lease_period(id) + courtesy && !self.is_spared(id) {
            self.evict(client, "it has been silent for too long");
        }
    }
}

impl Service {
    /// Starts every client's lease afresh, and takes up the evictions and recalls that were under
    /// way. After a restore, the clients in the tables are from the past, and all are evicted.
    pub(super) async fn inherit_clients(&self, mut volume: Volume) -> Result<(), Deposed> {
        let restored = volume.generation != self.leader.generation();
        let mut after = None;
        loop {
            let inherit = |step: &mut Step<'_, '_>| {
                let clients = CLIENTS.scan(step.txn, &(), after.as_ref(), BATCH);
                let last = clients.last().map(|(id, _)| *id);
                for (id, mut client) in clients {
                    if restored || client.evicted {
                        step.evict(client, "the cluster was restored from a backup");
                    } else {
                        if client.lease_seconds < self.settings.lease.as_secs() {
                            client.lease_seconds = self.settings.lease.as_secs();
                            CLIENTS.put(step.txn, &id, &client);
                        }
                        let lease = step.memory.enrol(&client, step.uptime);
                        (lease.endless, lease.has_revoked) =
                            (client.lock_host, REVOKED.any(step.txn, &id));
                        lease.promised = Duration::from_secs(client.lease_seconds);
                    }
                }
                last
            };
            after = self.run(inherit).await?;
            if after.is_none() {
                break;
            }
        }
        self.run(|step| {
            let recalls = RECALLS.all(step.txn, &());
            step.effects.extend(
                recalls
                    .into_iter()
                    .map(|((file, id), ())| Effect::Recall(file, id)),
            );
            if restored {
                volume.generation = step.now.generation;
                volume.save(step.txn);
            }
        })
        .await
    }

    /// Evicts the clients that have been silent beyond all courtesy.
    pub(super) async fn sweep_clients(&self) -> Result<(), Deposed> {
        loop {
            sleep(self.settings.lease).await;
            self.run(|step| step.prune_expired()).await?;
            let horizon = self.env.uptime().saturating_sub(self.settings.lease);
            let silent: Vec<ClientId> = self.with_memory(|memory| {
                let silent = memory
                    .leases
                    .iter()
                    .filter(|(_, lease)| lease.renewed < horizon);
                silent.map(|(id, _)| *id).collect()
            });
            for batch in silent.chunks(BATCH) {
                self.run(|step| batch.iter().for_each(|id| step.evict_if_abandoned(*id)))
                    .await?;
            }
        }
    }

    pub(super) fn start_eviction(&self, client: ClientId) {
        if self.with_memory(|memory| memory.evicting.insert(client)) {
            self.spawn(async move |service| service.finish_eviction(client).await);
        }
    }

    async fn finish_eviction(&self, client: ClientId) -> Result<(), Deposed> {
        loop {
            let states = self
                .run(|step| state::held_by(step.txn, client, StateId(0), BATCH))
                .await?;
            if states.is_empty() {
                break;
            }
            // An evicted client gets no new grant, so this fence is its last.
            let files: BTreeSet<_> = states.iter().map(|state| state.file).collect();
            try_join_all(files.iter().map(|file| self.fence(*file))).await?;
            self.run(|step| {
                for state in &states {
                    step.discard(STATES.get(step.txn, &(state.file, state.id)));
                }
            })
            .await?;
        }
        self.run(|step| {
            client::forget(step.txn, client);
            step.memory.evicting.remove(&client);
        })
        .await
    }
}
