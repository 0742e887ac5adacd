//! The procedures that test, take and free locks and share reservations.

use bytes::Bytes;
use weft_proto::{
    nfs3::nlm::{
        CancelArgs, Holder, Lock, LockArgs, Party, Res, ShareArgs, Status, TestArgs, UnlockArgs,
    },
    nfs4::OPAQUE_BYTES_MAX,
    rpc::Call,
    xdr::{Encoder, Xdr},
};

use super::{Answer, LockManager, PATIENCE, host};
use crate::{
    error::{Error, Result},
    fs::Inode,
    replica::Deposed,
    service::{Caller, Outcome, Patience, Step},
    state::{
        ClientId, Share,
        blocked::Blocked,
        lock::{Conflict, Range},
        open::Reservation,
    },
};

/// Stands for a host that holds nothing, and so has no record.
const STRANGER: ClientId = ClientId(0);

/// A lock's owner is its process number, then its owner handle. NFSv4 clients are shown it too.
fn owner(lock: &Lock) -> Result<Bytes> {
    let owner = [&lock.process.to_be_bytes()[..], &lock.party.owner].concat();
    (owner.len() <= OPAQUE_BYTES_MAX)
        .then(|| owner.into())
        .ok_or(Error::TooMuchState)
}

fn range(lock: &Lock, exclusive: bool) -> Result<Range> {
    let length = if lock.length == 0 {
        u64::MAX
    } else {
        lock.length
    };
    Range::new(lock.offset, length, exclusive).map_err(|_| Error::TooBig)
}

fn holder(
    step: &Step<'_, '_>,
    Conflict {
        client,
        owner,
        range,
    }: Conflict,
) -> Holder {
    let (process, owner) = match owner.first_chunk().filter(|_| step.is_host(client)) {
        Some(process) => (u32::from_be_bytes(*process), owner.slice(4..)),
        // An NFSv4 owner's name is no business of another client.
        None => (0, Bytes::new()),
    };
    let length = if range.last == u64::MAX {
        0
    } else {
        range.length()
    };
    Holder {
        exclusive: range.exclusive,
        process,
        owner,
        offset: range.first,
        length,
    }
}

fn request(call: &Call, client: ClientId, args: &CancelArgs) -> Result<Blocked> {
    let grant = TestArgs {
        cookie: args.cookie.clone(),
        exclusive: args.exclusive,
        lock: args.lock.clone(),
    };
    Ok(Blocked {
        client,
        owner: owner(&args.lock)?,
        range: range(&args.lock, args.exclusive)?,
        server: call.connection.local().ip().to_string(),
        grant: grant.to_bytes(),
    })
}

fn status_of(error: Error) -> Status {
    match error {
        Error::Stale => Status::Stale,
        Error::ReadOnly => Status::ReadOnly,
        Error::TooBig => Status::TooBig,
        Error::ShareDenied => Status::Denied,
        Error::TooMuchState | Error::ClientInUse => Status::NoLocks,
        // The one status after which a host tries again by itself.
        Error::Delay => Status::GracePeriod,
        _ => Status::Failed,
    }
}

fn reply(cookie: &Bytes, result: Result<Status>) -> Encoder {
    let mut reply = Encoder::new();
    reply.put(&Res {
        cookie: cookie.clone(),
        status: result.unwrap_or_else(status_of),
    });
    reply
}

impl LockManager {
    /// Runs an operation on the file that a call names, as its host if that has a record.
    async fn on_file<T>(
        &self,
        call: &Call,
        party: &Party,
        mut operation: impl FnMut(&mut Step<'_, '_>, &mut Caller, Inode) -> Outcome<T>,
    ) -> Result<Result<T>, Deposed> {
        let run = |step: &mut Step<'_, '_>, caller: &mut Caller| {
            let file = step
                .service
                .file_of(&party.file)
                .map_err(|_| Error::Stale)?;
            caller.client = step.find_host(host(call, &party.host)).map(|host| host.id);
            let inode = step.inode(file)?;
            operation(step, caller, inode)
        };
        self.service
            .perform(&mut Caller::of(call), Patience::of(PATIENCE), run)
            .await
    }

    pub(super) async fn test(&self, call: &Call, args: TestArgs) -> Answer {
        let lock = &args.lock;
        let tested = self.on_file(call, &lock.party, |step, caller, inode| {
            step.require_lockable(caller, &inode, false)?;
            let asker = (caller.client.unwrap_or(STRANGER), &owner(lock)?);
            let conflict =
                step.test_lock(caller, inode.id, asker, &range(lock, args.exclusive)?)?;
            Ok(conflict.map(|conflict| holder(step, conflict)))
        });
        Ok(match tested.await? {
            Ok(Some(holder)) => {
                let mut reply = reply(&args.cookie, Ok(Status::Denied));
                reply.put(&holder);
                reply
            }
            other => reply(&args.cookie, other.map(|_| Status::Granted)),
        })
    }

    /// A host that is not `monitored` has no state number, and cannot be called back.
    pub(super) async fn lock(&self, call: &Call, args: LockArgs, monitored: bool) -> Answer {
        let (asked, party) = (&args.request, &args.request.lock.party);
        let waits = asked.block && monitored;
        let locked = self.on_file(call, party, |step, caller, inode| {
            if args.reclaim {
                return Ok(Status::GracePeriod);
            }
            step.require_lockable(caller, &inode, asked.exclusive)?;
            let state = monitored.then_some(args.state);
            let client = step.enrol_host(caller, inode.id, host(call, &party.host), state)?;
            Ok(
                match step.host_lock(caller, inode.id, &request(call, client, asked)?, waits)? {
                    true => Status::Granted,
                    false if waits => Status::Blocked,
                    false => Status::Denied,
                },
            )
        });
        Ok(reply(&asked.cookie, locked.await?))
    }

    /// A request that no longer waits may have been granted. The denial makes its host unlock.
    pub(super) async fn cancel(&self, call: &Call, args: CancelArgs) -> Answer {
        let cancelled = self.on_file(call, &args.lock.party, |step, caller, inode| {
            step.require_host_release(caller, inode.id)?;
            let request = request(call, caller.client.unwrap_or(STRANGER), &args)?;
            Ok(if request.dequeue(step.txn, inode.id) {
                Status::Granted
            } else {
                Status::Denied
            })
        });
        Ok(reply(&args.cookie, cancelled.await?))
    }

    pub(super) async fn unlock(&self, call: &Call, args: UnlockArgs) -> Answer {
        let lock = &args.lock;
        let unlocked = self.on_file(call, &lock.party, |step, caller, inode| {
            step.require_host_release(caller, inode.id)?;
            let asker = (caller.client.unwrap_or(STRANGER), &owner(lock)?);
            step.host_unlock(inode.id, asker, &range(lock, false)?)?;
            Ok(Status::Granted)
        });
        Ok(reply(&args.cookie, unlocked.await?))
    }

    /// SHARE if the reservation is `wanted`, else UNSHARE.
    pub(super) async fn share(&self, call: &Call, args: ShareArgs, wanted: bool) -> Answer {
        let party = &args.party;
        let shared = self.on_file(call, party, |step, caller, inode| {
            let modes = Share::from_bits(args.access).zip(Share::from_bits(args.deny));
            let (access, deny) = modes.ok_or(Error::Invalid)?;
            if wanted {
                step.require_lockable(caller, &inode, false)?;
                step.enrol_host(caller, inode.id, host(call, &party.host), None)?;
            } else {
                step.require_host_release(caller, inode.id)?;
            }
            if caller.client.is_some() {
                let reservation = wanted.then_some(Reservation { access, deny });
                step.host_share(caller, inode, &party.owner, reservation)?;
            }
            Ok(Status::Granted)
        });
        let mut reply = reply(&args.cookie, shared.await?);
        reply.put(&0u32);
        Ok(reply)
    }
}
