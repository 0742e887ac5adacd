//! Giving locks to the requests that wait for them, in order within each file.
//!
//! A lock is taken only once its host has been reached, and taken back only if the host refuses
//! it. A host that is not reached, or whose answer is lost, learns how things stand when it asks
//! again, as Linux does every 30 seconds.

use std::collections::BTreeSet;

use futures_util::{StreamExt, stream::FuturesUnordered};
use weft_proto::{
    id::FileId,
    nfs3::nlm::{Procedure, Res, Status},
    xdr::Decoder,
};

use super::{LockManager, PATIENCE};
use crate::{
    replica::Deposed,
    service::{Caller, Patience},
    state::{
        Client,
        blocked::{BLOCKED, Blocked},
    },
};

/// How many files have their waiters called back at a time.
const FILES_AT_ONCE: usize = 256;

impl LockManager {
    pub(super) async fn grant_locks(&self) -> Result<(), Deposed> {
        let mut due = self.files_with_waiters().await?;
        let (mut busy, mut work) = (BTreeSet::new(), FuturesUnordered::new());
        loop {
            due.retain(|&file| {
                let starts = busy.len() < FILES_AT_ONCE && busy.insert(file);
                if starts {
                    work.push(self.grant_in(file));
                }
                !starts
            });
            tokio::select! {
                biased;
                Some(file) = work.next() => drop(busy.remove(&file?)),
                files = self.service.unlocked_files() => due.extend(files),
            }
        }
    }

    /// An earlier leader may have freed a lock and not passed it on.
    async fn files_with_waiters(&self) -> Result<BTreeSet<FileId>, Deposed> {
        let mut files = BTreeSet::new();
        loop {
            let after = files.last().map(|file| (*file, u64::MAX));
            let next = self
                .service
                .leader
                .run(|txn| BLOCKED.scan(txn, &(), after.as_ref(), 1).pop());
            match next.await? {
                Some(((file, _), _)) => files.insert(file),
                None => return Ok(files),
            };
        }
    }

    async fn grant_in(&self, file: FileId) -> Result<FileId, Deposed> {
        while let Some((request, host)) = self.service.run(|step| step.next_grantable(file)).await?
        {
            if self.offer(file, &request, &host).await?.is_none() {
                self.service
                    .run(|step| request.dequeue(step.txn, file))
                    .await?;
            }
        }
        Ok(file)
    }

    /// Gives nothing if the request cannot be served, and so must not hold up the next.
    async fn offer(
        &self,
        file: FileId,
        request: &Blocked,
        host: &Client,
    ) -> Result<Option<()>, Deposed> {
        let (Ok(address), Ok(server)) = (host.address.parse(), request.server.parse()) else {
            return Ok(None);
        };
        let Some(line) = self.reach(address, server).await else {
            return Ok(None);
        };
        // The user's permissions were checked when the request came.
        let mut caller = Caller::for_host(host.id, address);
        let granted = self
            .service
            .perform(&mut caller, Patience::of(PATIENCE), |step, caller| {
                step.grant_blocked(caller, file, request)
            });
        let grant = match granted.await? {
            Ok(Some(grant)) => grant,
            other => return Ok(other.ok().map(drop)),
        };
        let answer = line
            .send(Procedure::Granted, request.grant.clone().into())
            .await;
        let answer = answer.and_then(|answer| Decoder::new(answer).get::<Res>().ok());
        if answer.is_some_and(|answer| answer.status != Status::Granted) {
            let revoked =
                self.service
                    .perform(&mut caller, Patience::of(PATIENCE), |step, caller| {
                        step.revoke_grant(caller, file, request, &grant)
                    });
            if let Err(error) = revoked.await? {
                tracing::warn!(client = %host.id, %file, "a lock that its host refused stays until it asks again: {error}");
            }
        }
        Ok(Some(()))
    }
}
