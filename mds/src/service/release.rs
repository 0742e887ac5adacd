//! Who may give up a client's opens and locks.
//!
//! Releasing needs the port and the security that locking needed, or any user of a host could free
//! what its kernel holds. It needs no more than that, so that a client which has lost its export,
//! or a user who has lost its permission, leaves nothing in others' way.

use weft_proto::{format::Format, id::FileId, rpc::Security};

use super::{Caller, Need, Outcome, STEP_ROWS_MAX, Step, Stop};
use crate::{
    error::{Error, Result},
    exports::Origin,
    state::{self, Client, StateId, client::CLIENTS},
};

/// Whether a call has all that any of a lock host's locks needed.
fn speaks_for(origin: &Origin, host: &Client) -> bool {
    let needed = Security::from_bits(host.lock_security).unwrap_or_default();
    origin.privileged_port >= host.privileged_port
        && origin.security.flavor >= needed.flavor
        && origin.security.transport >= needed.transport
}

impl Step<'_, '_> {
    /// Whether the rule at a file turns a call away for its port.
    fn lacks_port(&self, origin: &Origin, file: FileId) -> Result<bool> {
        if origin.privileged_port {
            return Ok(false);
        }
        let ruling = self.ruling(origin, file)?;
        Ok(ruling.is_some_and(|it| it.rule.privileged_ports))
    }

    fn refuse_release(&self, origin: &Origin) -> Stop {
        let host = origin.host;
        if self.service.is_refusal_news(host) {
            tracing::warn!(
                "refused the client at {host}: releasing its state needs the privileged port or \
                 the security that taking it did; `weft clients --evict` frees it"
            );
        }
        Error::Access.into()
    }

    /// Checks an NFSv4 client's release of a state on a file. PUTFH has checked its security.
    pub(crate) fn require_client_release(&self, caller: &Caller, file: FileId) -> Outcome<()> {
        let origin = &caller.entry.origin;
        let client = || CLIENTS.get(self.txn, &caller.client?);
        if self.lacks_port(origin, file)? && client().is_some_and(|it| it.privileged_port) {
            return Err(self.refuse_release(origin));
        }
        Ok(())
    }

    /// Checks a lock host's release of a lock, a request or a reservation on a file.
    pub(crate) fn require_host_release(&self, caller: &Caller, file: FileId) -> Outcome<()> {
        let origin = &caller.entry.origin;
        let could_lock =
            (self.ruling(origin, file)?).is_some_and(|it| it.rule.check(origin).is_ok());
        let host = caller.client.and_then(|id| CLIENTS.get(self.txn, &id));
        let is_host = host.is_none_or(|host| speaks_for(origin, &host));
        if could_lock || is_host && !self.lacks_port(origin, file)? {
            return Ok(());
        }
        Err(self.refuse_release(origin))
    }

    /// Checks a call that frees all that a lock host holds. That takes a step for each page of it.
    pub(super) fn require_host_restart(&self, caller: &mut Caller, host: &Client) -> Outcome<()> {
        let origin = &caller.entry.origin;
        if !speaks_for(origin, host) {
            return Err(self.refuse_release(origin));
        }
        if origin.privileged_port {
            return Ok(());
        }
        // A rule may have come to need the port since the lock was taken.
        let after = caller.releasable.entry(host.id).or_insert(StateId(0));
        let states = state::held_by(self.txn, host.id, *after, STEP_ROWS_MAX);
        for state in &states {
            if self.lacks_port(origin, state.file)? {
                return Err(self.refuse_release(origin));
            }
            *after = state.id;
        }
        match states.len() {
            STEP_ROWS_MAX => Err(Stop::Blocked(Need::Respite)),
            _ => Ok(()),
        }
    }

    /// Adds what a lock on a file needs to a host's record. The caller saves it.
    pub(super) fn note_needs(
        &self,
        caller: &Caller,
        file: FileId,
        host: &mut Client,
    ) -> Result<()> {
        let ruling = self.ruling(&caller.entry.origin, file)?;
        let rule = ruling.ok_or(Error::Access)?.rule;
        host.privileged_port |= rule.privileged_ports;
        if crate::replica::format(self.txn) >= Format::CHECKED {
            let before = Security::from_bits(host.lock_security).unwrap_or_default();
            let least = rule.least_security();
            let needed = Security {
                flavor: before.flavor.max(least.flavor),
                transport: before.transport.max(least.transport),
            };
            host.lock_security = needed.to_bits();
        }
        Ok(())
    }
}
