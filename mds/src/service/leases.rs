//! When a client's silence is its own fault.
//!
//! A client cannot renew while the leader is stalled, or while the server that it is connected to
//! is gone without a reset, which Linux takes about a lease period to notice. After either, no
//! lease ends and nothing is revoked until every client has had time to be heard.

use std::time::Duration;

use tokio::time::sleep;

use super::{Service, Step};
use crate::{
    replica::{self, Deposed},
    state::ClientId,
};

const TICK: Duration = Duration::from_secs(1);

/// A leader that has not ticked for this long was stalled.
const STALL: Duration = Duration::from_secs(3);

/// How many lease periods clients are spared for.
const SPARED_PERIODS: u32 = 2;

impl Step<'_, '_> {
    /// How long a client may take to renew. It keeps to the longest period that it may have read.
    pub(super) fn lease_period(&self, client: ClientId) -> Duration {
        let lease = self.memory.leases.get(&client);
        let promised = lease.map_or(Duration::ZERO, |lease| lease.promised);
        promised.max(self.service.settings.lease)
    }

    pub(crate) fn has_lease(&self, client: ClientId) -> bool {
        self.memory.leases.get(&client).is_some_and(|lease| {
            lease.endless
                || self.uptime <= lease.renewed + self.lease_period(client)
                || self.is_spared(client)
        })
    }

    /// Whether the client may be silent through a fault of the cluster.
    pub(super) fn is_spared(&self, client: ClientId) -> bool {
        let spared_until = |at| at + self.lease_period(client) * SPARED_PERIODS;
        self.is_stalled()
            || (self.memory.disturbed).is_some_and(|at| self.uptime <= spared_until(at))
    }

    fn is_stalled(&self) -> bool {
        self.uptime > self.memory.ticked + STALL
    }
}

impl Service {
    pub(super) async fn watch_for_disturbance(&self) -> Result<(), Deposed> {
        // A term begins because another server was lost, unless there is no other.
        let has_peers = |step: &mut Step<'_, '_>| replica::addresses(step.txn).len() > 1;
        let mut absences = (!self.step(has_peers)?.0).then(|| self.leader.absences());
        loop {
            self.leader.room().await;
            let now = self.leader.absences();
            let has_lost_a_peer = absences.replace(now) != Some(now);
            let tick = |step: &mut Step<'_, '_>| {
                if has_lost_a_peer || step.is_stalled() {
                    step.memory.disturbed = Some(step.uptime);
                }
                step.memory.ticked = step.uptime;
            };
            drop(self.step(tick)?);
            sleep(TICK).await;
        }
    }
}
