//! Getting delegations and layouts back: by asking, and from a client that does not, by force.

use std::time::Duration;

use tokio::time::timeout;
use weft_proto::{
    id::FileId,
    nfs4::{CbLayoutRecallArgs, CbOp, CbRecallArgs, LAYOUT_FILES, RecallScope, Status, iomode},
};

use super::{Service, Step, stateid};
use crate::{
    replica::Deposed,
    state::{REVOKED, STATES, State, StateId},
};

/// How soon a recall that did not get through is sent again.
const RESEND_INTERVAL: Duration = Duration::from_millis(250);

/// How soon a client that agreed to return a layout is asked again. Linux forgets a layout when a
/// data server refuses it, and then never returns it.
const REMINDER_INTERVAL: Duration = Duration::from_secs(1);

impl Step<'_, '_> {
    /// Releases a state that its client has no say in any more, if it is still there.
    pub(super) fn discard(&mut self, state: Option<State>) {
        let Some(state) = state else {
            return;
        };
        if let Err(error) = self.attempt(|step| step.release(&state)) {
            tracing::error!(file = %state.file, "a state outlived its file: {error}");
            state.delete(self.txn);
        }
    }
}

impl Service {
    pub(super) fn start_recall(&self, file: FileId, id: StateId) {
        if self.with_memory(|memory| memory.recalling.insert(id)) {
            self.spawn(async move |service| {
                service.recall(file, id).await?;
                service.with_memory(|memory| memory.recalling.remove(&id));
                Ok(())
            });
        }
    }

    /// A client has one lease period to hear of the recall. Once it has, it gets a second one, in
    /// which to write back what it has cached.
    async fn recall(&self, file: FileId, id: StateId) -> Result<(), Deposed> {
        let began = self.env.uptime();
        let mut released = self.released.subscribe();
        let (mut heard, mut counted, mut asked) = (false, false, began);
        loop {
            let look = |step: &mut Step<'_, '_>| {
                let state = STATES.get(step.txn, &(file, id))?;
                let deadline = began + step.lease_period(state.client) * (1 + u32::from(heard));
                let is_late = step.uptime >= deadline && !step.is_spared(state.client);
                Some((is_late || !step.has_lease(state.client), state))
            };
            let Some((is_forfeit, state)) = self.run(look).await? else {
                return Ok(());
            };
            if !std::mem::replace(&mut counted, true) {
                self.metrics.recalls.count(&state);
            }
            if state.revoked || is_forfeit {
                return self.revoke(&state).await;
            }
            let reminds =
                state.as_layout().is_some() && self.env.uptime() >= asked + REMINDER_INTERVAL;
            if heard && !reminds {
                let _ = timeout(RESEND_INTERVAL, released.changed()).await;
                continue;
            }
            let answer = self.call_back(state.client, self.recall_op(&state)).await;
            asked = self.env.uptime();
            let is_first = !heard;
            match answer.map(|response| response.status) {
                Some(Status::Ok) => heard = true,
                Some(Status::NoMatchingLayout) => {
                    self.run(|step| step.discard(STATES.get(step.txn, &(file, id))))
                        .await?;
                    self.fence(file).await?;
                }
                // The reply that gave the state may still be on its way, so a refusal is not final.
                _ => {
                    tokio::time::sleep(RESEND_INTERVAL).await;
                    continue;
                }
            }
            if is_first && state.as_layout().is_some() {
                tracing::info!(client = %state.client, %file, "a client answered a layout recall");
            }
        }
    }

    fn recall_op(&self, state: &State) -> CbOp {
        let (fh, stateid) = (
            self.handle(state.file),
            stateid(state.client, state.reference()),
        );
        if state.as_layout().is_none() {
            return CbOp::Recall(CbRecallArgs {
                stateid,
                truncate: false,
                fh,
            });
        }
        CbOp::LayoutRecall(CbLayoutRecallArgs {
            layout_type: LAYOUT_FILES,
            iomode: iomode::ANY,
            changed: true,
            scope: RecallScope::File {
                fh,
                offset: 0,
                length: u64::MAX,
                stateid,
            },
        })
    }

    async fn revoke(&self, state: &State) -> Result<(), Deposed> {
        self.metrics.revocations.count(state);
        let key = (state.file, state.id);
        let what = if state.as_layout().is_some() {
            "layout"
        } else {
            "delegation"
        };
        tracing::warn!(client = %state.client, file = %state.file, "revoking a {what} that was not returned");
        self.run(|step| {
            if let Some(state) = STATES.get(step.txn, &key) {
                State {
                    revoked: true,
                    ..state
                }
                .save(step.txn);
            }
        })
        .await?;
        self.fence(state.file).await?;
        self.run(|step| {
            let state = STATES.get(step.txn, &key);
            // Linux never frees a layout's stateid, so only delegations wait to be acknowledged.
            if let Some(state) = state
                .as_ref()
                .filter(|state| state.as_delegation().is_some())
                && let Some(lease) = step.memory.leases.get_mut(&state.client)
            {
                lease.has_revoked = true;
                REVOKED.put(step.txn, &(state.client, state.id), &());
            }
            step.discard(state);
        })
        .await
    }
}
