//! READ, WRITE and COMMIT from a client with a layout (RFC 5661, chapter 13).

use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use weft_proto::{
    handle::Handle,
    id::GroupId,
    net,
    nfs4::{Fh, ReadArgs, ReadRes, Stable, Stateid, Status, Verifier, WriteArgs, WriteRes},
    rpc::{Call, IO_BYTES_MAX},
};

use super::clients::Session;
use crate::{
    disk,
    error::{Error, Result},
    grants::{Claim, Holder, Permit},
    node::Core,
};

/// One client's access to the current file.
pub(super) struct Access<'a> {
    pub core: &'a Core,
    pub call: &'a Call,
    pub session: &'a Session,
    pub handle: &'a Fh,
}

impl Access<'_> {
    async fn permit(&self, stateid: Option<Stateid>, write_end: Option<u64>) -> Result<Permit> {
        // Section 13.9.1. It also has clients send seqid 0, but some do not, and no harm follows.
        if stateid.is_some_and(|it| it.is_special()) {
            return Err(Error::Refused(Status::BadStateid));
        }
        let holder = Holder {
            client: self.session.client,
            address: self.call.connection.peer().ip(),
            privileged_port: net::is_privileged(self.call.connection.peer()),
            security: self.call.security,
            uid: self.call.credential.uid(),
            handle: (self.handle[..].try_into()).map_err(|_| Error::Refused(Status::BadHandle))?,
            stateid: stateid.map(|it| it.other),
        };
        let claim = Claim {
            file: Handle::parse(self.handle).map_err(Error::Refused)?.file,
            holder,
            owner: &self.session.owner,
            verifier: self.session.verifier,
            user: self.call.credential.user(),
            write_end,
        };
        self.core.permit(&claim).await
    }

    pub async fn read(&self, args: &ReadArgs, room: usize) -> Result<ReadRes> {
        let count = (args.count.min(IO_BYTES_MAX) as usize).min(room);
        let result = self.core.persist(|| self.try_read(args, count)).await?;
        (self.core.counters.direct_read).fetch_add(result.data.len() as u64, Relaxed);
        Ok(result)
    }

    async fn try_read(&self, args: &ReadArgs, count: usize) -> Result<ReadRes> {
        let permit = self.permit(Some(args.stateid), None).await?;
        let grant = &*permit.grant;
        if grant.write_only {
            return Err(Error::Refused(Status::OpenMode));
        }
        let extent = grant.facts.extent(args.offset, count);
        let end = args.offset.saturating_add(extent.length as u64);
        let stripe = self.core.stripe(&grant.facts, extent.stripe).await?;
        // Only the leader knows where the file ends: other servers hold the rest of it.
        let is_past_known = end > grant.size().max(stripe.end());
        if is_past_known {
            Box::pin(self.core.refresh_size(grant)).await?;
        }
        let _pass = self.core.grants.enter(&permit).await?;
        let size = grant.size().max(stripe.end());
        let length = end.min(size).saturating_sub(args.offset) as usize;
        let for_socket = !self.call.security.reads_reply();
        let mut data = stripe.read(extent.offset, length, for_socket).await?;
        stripe.note_read();
        if data.is_empty() {
            data = disk::zeros(length);
        }
        let eof = is_past_known && args.offset.saturating_add(data.len() as u64) >= size;
        Ok(ReadRes { eof, data })
    }

    pub async fn write(&self, args: &WriteArgs) -> Result<WriteRes> {
        let end = args.offset.checked_add(args.data.len() as u64);
        end.filter(|&end| end <= i64::MAX as u64)
            .ok_or(Error::TooBig)?;
        let result = self.core.persist(|| self.try_write(args)).await?;
        (self.core.counters.direct_write).fetch_add(result.count.into(), Relaxed);
        Ok(result)
    }

    async fn try_write(&self, args: &WriteArgs) -> Result<WriteRes> {
        let verifier = self.core.write_verifier();
        let end = args.offset + args.data.len() as u64;
        let permit = self.permit(Some(args.stateid), Some(end)).await?;
        let facts = &permit.grant.facts;
        let extent = facts.extent(args.offset, args.data.len());
        let stripe = self.core.stripe(facts, extent.stripe).await?;
        let _pass = self.core.grants.enter(&permit).await?;
        // A client that has gone may have sent these bytes another way, and later ones too.
        if self.call.connection.is_closed() {
            return Err(Error::Refused(Status::PnfsNoLayout));
        }
        let is_stable = args.stable != Stable::Unstable;
        let data = args.data.slice(..extent.length);
        stripe.write(extent.offset, data, is_stable).await?;
        Ok(WriteRes {
            count: extent.length as u32,
            committed: if is_stable {
                Stable::FileSync
            } else {
                Stable::Unstable
            },
            verifier,
        })
    }

    /// Covers every stripe index of the file that this server leads.
    pub async fn commit(&self) -> Result<Verifier> {
        self.core.persist(|| self.try_commit()).await?;
        Ok(self.core.write_verifier())
    }

    async fn try_commit(&self) -> Result<()> {
        let permit = self.permit(None, None).await?;
        let (core, permit) = (self.core, &permit);
        let facts = &permit.grant.facts;
        let is_led = |&index: &u32| core.leads(GroupId(facts.groups[index as usize]));
        let commit = |index| async move {
            let stripe = core.stripe(facts, index).await?;
            stripe.commit().await
        };
        let results = join_all(facts.stripes(u64::MAX).filter(is_led).map(commit)).await;
        if results.is_empty() {
            return Err(Error::NotPrimary);
        }
        results.into_iter().collect()
    }
}
