//! How an NFSv4.0 client gets its id (RFC 7530, 16.33 and 16.34), and how a request names it.

use weft_proto::nfs4::{ClientConfirm, Locker, Op, Res, SetClientIdArgs, Stateid, Status};

use crate::{
    nfs4::{
        compound::Compound,
        status::{Outcome, require},
    },
    service::{self, Step},
    state::{Client, ClientId, client},
};

impl Compound {
    pub(super) fn set_client_id(&self, step: &mut Step<'_, '_>, args: &SetClientIdArgs) -> Outcome {
        let mut client = step.introduce(self.newcomer(&args.owner))?;
        // For a client that is confirmed already, this would change the callback, which is unused.
        let verifier = step.service.env.random();
        client.offered_confirmation = Some(verifier);
        client.save(step.txn);
        Ok(Res::SetClientId(ClientConfirm {
            client: client.id.0,
            verifier: verifier.to_be_bytes(),
        })
        .into())
    }

    pub(super) fn set_client_id_confirm(
        &self,
        step: &mut Step<'_, '_>,
        args: &ClientConfirm,
    ) -> Outcome {
        let mut client = Client::load(step.txn, ClientId(args.client))?;
        let verifier = Some(u64::from_be_bytes(args.verifier));
        let known = [client.offered_confirmation, client.confirmation].contains(&verifier);
        require(
            known && (client.confirmed || step.has_lease(client.id)),
            Status::StaleClientId,
        )?;
        require(client.principal == self.principal(), Status::ClidInUse)?;
        if client.offered_confirmation == verifier {
            if !client.confirmed {
                step.confirm(&mut client);
            }
            // NFSv4.0 has no RECLAIM_COMPLETE to wait for.
            (client.confirmation, client.reclaim_complete) =
                (client.offered_confirmation.take(), true);
            client.save(step.txn);
        }
        Ok(Res::SetClientIdConfirm.into())
    }

    /// Finds the client that an operation names, if it names one, and renews its lease (9.5).
    pub(super) fn identify(&mut self, step: &mut Step<'_, '_>, op: &Op) -> Outcome<()> {
        let client = match op {
            Op::Renew(client) => known_by_id(step, *client)?,
            Op::ReleaseLockOwner(owner) => known_by_id(step, owner.client)?,
            Op::Open(args) => self
                .file()
                .and_then(|_| known_by_id(step, args.owner.client))?,
            Op::LockT(args) => self
                .file()
                .and_then(|_| known_by_id(step, args.owner.client))?,
            _ => match stateid_of(op).filter(|stateid| !stateid.is_special()) {
                Some(stateid) => self.file().and_then(|_| known_by_stateid(step, stateid))?,
                None => return Ok(()),
            },
        };
        if let Op::Lock(args) = op
            && let Locker::New { owner, .. } = &args.locker
        {
            require(
                known_by_id(step, owner.client)? == client,
                Status::BadStateid,
            )?;
        }
        self.require_address(step, client, stateid_of(op).is_none())?;
        step.memory.renew(client, step.uptime);
        self.caller.client = Some(client);
        Ok(())
    }

    /// A stateid is short enough to guess, so it is good only from its client's address. A client
    /// that has moved shows that by giving its `whole_id`, as it does to recover from the refusal.
    fn require_address(
        &self,
        step: &mut Step<'_, '_>,
        id: ClientId,
        whole_id: bool,
    ) -> Outcome<()> {
        let client = Client::load(step.txn, id)?;
        let address = self.call.connection.peer().ip().to_canonical().to_string();
        if client.address != address {
            require(whole_id, Status::StaleStateid)?;
            Client { address, ..client }.save(step.txn);
        }
        Ok(())
    }
}

pub(super) fn stateid_of(op: &Op) -> Option<&Stateid> {
    match op {
        Op::Close(args) => Some(&args.stateid),
        Op::DelegReturn(stateid) => Some(stateid),
        Op::Lock(args) => match &args.locker {
            Locker::New { open_stateid, .. } => Some(open_stateid),
            Locker::Existing { lock_stateid, .. } => Some(lock_stateid),
        },
        Op::LockU(args) => Some(&args.stateid),
        Op::OpenConfirm(args) => Some(&args.stateid),
        Op::OpenDowngrade(args) => Some(&args.stateid),
        Op::Read(args) => Some(&args.stateid),
        Op::SetAttr(args) => Some(&args.stateid),
        Op::Write(args) => Some(&args.stateid),
        _ => None,
    }
}

fn is_usable(client: &Client) -> bool {
    client.confirmed && !client.evicted && client.is_v40()
}

fn known_by_id(step: &Step<'_, '_>, id: u64) -> Outcome<ClientId> {
    let id = ClientId(id);
    require(!client::EXPIRED.contains(step.txn, &id), Status::Expired)?;
    Ok(Client::load(step.txn, id)
        .ok()
        .filter(is_usable)
        .ok_or(Status::StaleClientId)?
        .id)
}

fn known_by_stateid(step: &Step<'_, '_>, stateid: &Stateid) -> Outcome<ClientId> {
    let prefix = service::client_prefix(stateid);
    let mut candidates = client::CLIENTS.all(step.txn, &prefix).into_iter();
    match candidates.find(|(_, client)| is_usable(client)) {
        Some((id, _)) => Ok(id),
        None if client::EXPIRED.any(step.txn, &prefix) => Err(Status::Expired.into()),
        None => Err(Status::StaleStateid.into()),
    }
}
